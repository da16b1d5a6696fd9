"""The problems, each stated twice: for the package, and for its true solution.

All are on [-1, 1]² and start from the 8 × 8 mesh, or from a turned, unstructured one of as many
cells. Every ξ is uniform on [-1, 1].
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from mpi4py import MPI

import dolfinx
import numpy as np
from scipy.special import erf

import sdg_dolfinx as sdg
from sdg_dolfinx import examples
from tests.irregular_meshes import rotation, unstructured, wall

from .elements import Data, by_collocation, by_perturbation, eigenpairs
from .truth import Axis, Truth, collocate, graded

SMALL, LARGE = 0.03 * np.sqrt(3), 0.3 * np.sqrt(3)  # Factors of ξ for deviations of 3 % and 30 %.
KAPPA, VISCOSITY = 0.05, 1e-2  # The paper's values.
SINGULAR = 1e-5  # The cells of a reference beside a singular point.
ANGLE = 0.5  # Of the turned meshes.


@dataclass(frozen=True)
class Case:
    """A problem with a known solution.

    Attributes:
        degree: The degree to solve it with.
        problem: Makes the problem.
        mean: The mean of its data, for the energy norm.
        truth: Computes the solution. `truth(1)` is finer in every way than `truth(0)`.
        angle: By which the problem is turned against `mean` and `truth`.
    """

    degree: int
    problem: Callable[[], sdg.ConvectionDiffusion]
    mean: Data
    truth: Callable[[int], Truth]
    angle: float = 0.0


def square():
    return dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [8, 8])


def uniform(mean, reach):
    return sdg.expansion(mean, [reach])


def bottom(x):
    return np.isclose(x[1], -1)


def top(x):
    return np.isclose(x[1], 1)


def profile(formula, lines, counts):
    """Return the truth u = formula(y, ξ), which has no flux through the side walls."""

    def truth(finer):
        axes = Axis(np.array([-1.0, 1.0]), 1), Axis(lines, 7 + finer)
        return collocate(axes, partial(formula, axes[1].nodes), [n + 4 * finer for n in counts])

    return truth


def boundary_layer(degree, viscosity, random, reach):
    """-a u'' + b u' = 0 from u = 1 to u = 0, where `random` names the one that is."""
    spread = {"diffusion": 0, "velocity": 0} | {random: reach}

    def problem():
        z = {"diffusion": 1, "velocity": 1} | {random: uniform(1, reach)}
        bcs = [sdg.Dirichlet(1.0, bottom), sdg.Dirichlet(0.0, top)]
        a, b = viscosity * z["diffusion"], (0, z["velocity"])
        return sdg.ConvectionDiffusion(square(), diffusion=a, velocity=b, bcs=bcs)

    def formula(y, xi):
        rate = (1 + spread["velocity"] * xi[0]) / (viscosity * (1 + spread["diffusion"] * xi[0]))
        return np.expm1(rate * (y - 1)) / np.expm1(-2 * rate)

    lines = graded(0.5, {1: viscosity / 4}, ratio=1.6)
    return Case(degree, problem, Data(viscosity, (0, 1)), profile(formula, lines, [12]))


def turned_outflow(degree, viscosity):
    """`boundary_layer` with a random speed on the turned mesh. The layer holds all the variance."""
    straight = boundary_layer(degree, viscosity, "velocity", LARGE)

    def problem():
        mesh = unstructured(MPI.COMM_SELF, 2, 8, angle=ANGLE)
        b = uniform(1, LARGE) * tuple(rotation(2, ANGLE)[1])
        bcs = [sdg.Dirichlet(1.0, wall(2, ANGLE, 1, -1)), sdg.Dirichlet(0.0, wall(2, ANGLE, 1, 1))]
        return sdg.ConvectionDiffusion(mesh, diffusion=viscosity, velocity=b, bcs=bcs)

    return replace(straight, problem=problem, angle=ANGLE)


def turned_reaction(degree, diffusion):
    """-a u'' + c u = c with u = 0 at the top, on the turned mesh. Only the layer is random."""

    def problem():
        mesh = unstructured(MPI.COMM_SELF, 2, 8, seed=1, angle=ANGLE)
        c = uniform(1, LARGE)
        bcs = [sdg.Dirichlet(0.0, wall(2, ANGLE, 1, 1))]
        return sdg.ConvectionDiffusion(mesh, diffusion=diffusion, reaction=c, source=c, bcs=bcs)

    def formula(y, xi):
        return -np.expm1(np.sqrt((1 + LARGE * xi[0]) / diffusion) * (y - 1))

    lines = graded(0.5, {1: np.sqrt(diffusion) / 4}, ratio=1.6)
    return Case(degree, problem, Data(diffusion, reaction=1), profile(formula, lines, [12]), ANGLE)


def outflow_layer(degree, viscosity):
    """-a u'' + b u' = 1 with u = 0 at both ends. The layer is a small part of both moments."""

    def problem():
        b, bcs = (0, uniform(1, LARGE)), [sdg.Dirichlet(0.0, bottom), sdg.Dirichlet(0.0, top)]
        return sdg.ConvectionDiffusion(
            square(), diffusion=viscosity, velocity=b, source=1.0, bcs=bcs
        )

    def formula(y, xi):
        b = 1 + LARGE * xi[0]
        return (y - 1 + 2 * np.expm1(b * (y - 1) / viscosity) / np.expm1(-2 * b / viscosity)) / b

    lines = graded(0.5, {1: viscosity / 4}, ratio=1.6)
    return Case(degree, problem, Data(viscosity, (0, 1)), profile(formula, lines, [12]))


def interior_layer(degree, viscosity):
    """The flow b = q - p y meets itself at y = q / p, where u steps from -1 to 1."""
    place = 0.1

    def problem():
        p, q = uniform(1, LARGE), uniform(place, place * SMALL)
        bcs = [sdg.Dirichlet(-1.0, bottom), sdg.Dirichlet(1.0, top)]
        b = (0, q + p * (lambda x: -x[1]))
        return sdg.ConvectionDiffusion(square(), diffusion=viscosity, velocity=b, bcs=bcs)

    def formula(y, xi):
        p, q = 1 + LARGE * xi[0], place * (1 + SMALL * xi[1])
        step = erf((y - q / p) * np.sqrt(p / (2 * viscosity)))
        return 2 * (step - step[0]) / (step[-1] - step[0]) - 1

    mean = Data(viscosity, (0, lambda x: place - x[1]))
    width = np.sqrt(viscosity)  # The thinner the layer, the more widths it moves by.
    counts = [round(0.5 / width), round(0.1 / width) + 2]
    return Case(degree, problem, mean, profile(formula, graded(1.5 * width), counts))


def reaction(degree):
    """-a u'' + c u = 1 with u = 0 at the bottom and a u' + 2u = g at the top."""

    def problem():
        a, c, g = uniform(1, LARGE), uniform(4, 4 * LARGE), uniform(1, LARGE)
        bcs = [sdg.Dirichlet(0.0, bottom), sdg.Robin(2.0, g, top)]
        return sdg.ConvectionDiffusion(square(), diffusion=a, reaction=c, source=1.0, bcs=bcs)

    def formula(y, xi):
        a, c, g = (1 + LARGE * np.array(xi)) * [1, 4, 1]
        k = np.sqrt(c / a)
        decay = np.exp(-2 * k)
        rise = (g - (a * k * decay + 2 * (1 - decay)) / c) / (
            a * k * np.cosh(2 * k) + 2 * np.sinh(2 * k)
        )
        return (1 - np.exp(-k * (y + 1))) / c + rise * np.sinh(k * (y + 1))

    mean = Data(1, reaction=4, robin=lambda x: 2 * top(x))
    return Case(degree, problem, mean, profile(formula, graded(0.25), [9, 9, 2]))


def inclusion(degree):
    """-∇·(a∇u) = 1, where a is a hundred times as large in one quadrant, with its own variable."""

    def inside(x):
        return 100.0 * ((x[0] > 0) & (x[1] > 0))

    def outside(x):
        return 1.0 * (inside(x) == 0)

    def problem():
        a = uniform(1, LARGE) * inside + uniform(1, LARGE) * outside
        return sdg.ConvectionDiffusion(square(), diffusion=a, source=1.0, bcs=[sdg.Dirichlet(0.0)])

    def truth(finer):
        axis = Axis(graded(0.5, {-1: 0.1, 0: SINGULAR / 10**finer, 1: 0.1}, ratio=4), 5 + finer)
        modes = [Data(lambda x, part=part: LARGE * part(x)) for part in (inside, outside)]
        return by_collocation((axis, axis), mean, modes, 0, [4 + finer, 8 + finer])

    mean = Data(lambda x: inside(x) + outside(x), source=1)
    return Case(degree, problem, mean, truth)


def field_modes(mode, kappa, terms):
    """Return the data that `mode` makes of each term κ √λ φ of the field."""
    return [mode(lambda x, f=f: kappa * f(x)) for f in eigenpairs(terms)[1]]


def whole_field(mean, mode, kappa, towards, *, linear=False):
    """Return the truth for the untruncated field and g = 0."""

    def truth(finer):
        terms, products = 400 * 2**finer, 0 if linear else 150 * 2**finer
        axis = Axis(graded(1 / 12, towards, ratio=1.8), 4 + 2 * finer)
        eigenvalues = eigenpairs(terms)[0]
        sizes = np.triu(np.outer(eigenvalues, eigenvalues))
        pairs = [divmod(k, terms) for k in np.argsort(-sizes, axis=None)[:products].tolist()]
        tail = (4 - eigenvalues.sum()) / eigenvalues[terms // 2 :].sum()
        return by_perturbation((axis, axis), mean, field_modes(mode, kappa, terms), pairs, tail)

    return truth


def poisson(degree, random, kappa):
    """-∇·(a∇u) = f with u = 0, where `random` names the one that is an untruncated field."""

    def problem():
        mesh, covariance = square(), sdg.SeparableExponential(1.0)
        z = sdg.karhunen_loeve(mesh, covariance, mean=1.0, std=kappa / np.sqrt(3))
        data = {"diffusion": 1.0, "source": 1.0} | {random: z}
        return sdg.ConvectionDiffusion(mesh, **data, bcs=[sdg.Dirichlet(0.0)])

    mean, towards = Data(1, source=1), {-1: 0.02, 1: 0.02}
    truth = whole_field(
        mean, lambda z: Data(**{random: z}), kappa, towards, linear=random == "source"
    )
    return Case(degree, problem, mean, truth)


def convectivity(degree, kappa=KAPPA, terms=None):
    """The paper's example 2."""
    mean = Data(VISCOSITY, (1, 1), source=0.5)
    towards = {-1: VISCOSITY / 2, 1: VISCOSITY / 3}

    def mode(z):
        return Data(velocity=(z, z))

    def truncated(finer):
        axis = Axis(graded(0.25, towards), 5 + finer)
        counts = [n + finer for n in (7, 5, 5)]
        return by_collocation((axis, axis), mean, field_modes(mode, kappa, terms), 0, counts)

    problem = partial(examples.convectivity, kappa=kappa, terms=terms, comm=MPI.COMM_SELF)
    truth = truncated if terms else whole_field(mean, mode, kappa, towards)
    return Case(degree, problem, mean, truth)


def with_walls(degree, example, mean, *, convected=False, interface=False):
    """One of the paper's examples whose boundary values jump, with three terms of the field."""

    def mode(z):
        return Data(lambda x: VISCOSITY * z(x), (z, z) if convected else (0, 0))

    def walls(x):
        return np.where(x[1] < 1, x[0], 0.0)

    def truth(finer):
        width = SINGULAR / 10**finer
        across = {-1: width, 1: width} | ({0: 1e-3} if interface else {})
        lines = graded(0.25, across), graded(0.25, {-1: 2e-3, 1: width})
        axes = tuple(Axis(each, 5 + finer) for each in lines)
        return by_collocation(axes, mean, field_modes(mode, KAPPA, 3), walls, [3 + finer] * 3)

    return Case(degree, partial(example, terms=3, comm=MPI.COMM_SELF), mean, truth)


def _halves(x):
    return VISCOSITY * np.where(x[0] < 0, 1e4, 1)


CASES = {
    "layer": boundary_layer(1, 1e-2, "diffusion", LARGE),
    "thin_layer": boundary_layer(2, 1e-3, "velocity", SMALL),
    "interior_layer": interior_layer(2, 1e-3),
    "reaction": reaction(1),
    "inclusion": inclusion(2),
    "source_field": poisson(1, "source", LARGE),
    "diffusion_field": poisson(2, "diffusion", SMALL),
    "example_1": with_walls(1, examples.diffusivity, Data(VISCOSITY, (0, 1))),
    "example_2": convectivity(2),
    "example_2_strong": convectivity(2, LARGE, terms=3),
    "example_3": with_walls(2, examples.both, Data(VISCOSITY, (1, 1)), convected=True),
    "example_4": with_walls(2, examples.jump, Data(_halves, (0, 1)), interface=True),
    "unresolved_layer": boundary_layer(2, 1e-4, "velocity", SMALL),
    "unresolved_outflow": outflow_layer(2, 1e-4),
    "thin_interior_layer": interior_layer(2, 1e-4),
    "turned_outflow": turned_outflow(2, 1e-4),
    "turned_thin_outflow": turned_outflow(2, 1e-7),
    "turned_reaction": turned_reaction(2, 1e-10),
}
