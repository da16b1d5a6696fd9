"""Layers that lie along facets, where no degree of a coarse cell shows them.

Each stands on a random level, so that the solution has a variance without it. The closed forms are
those of boundary-layer theory (Carslaw and Jaeger, "Conduction of Heat in Solids"; Lévêque).
"""

from collections.abc import Callable
from dataclasses import dataclass

import dolfinx
import numpy as np
import pytest
from scipy.special import erfc, gamma, gammaincc

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.laws import chaospy
from tests.fixed_mesh import COMM

pytestmark = pytest.mark.filterwarnings("error::sdg_dolfinx.ConvergenceWarning")
RTOL = 0.01
ALLOWED = 1.25 * RTOL
NU = 1e-8
WIDTH = NU**0.5
LEVEL_REACH = 0.02
FACTORS, WEIGHTS = np.polynomial.legendre.leggauss(20) * np.array([[0.5], [0.5]]) + [[1], [0]]


@dataclass(frozen=True)
class Case:
    """u = level + profile(x, y - line, z), with a layer of some width along y = line."""

    data: Callable
    profile: Callable
    width: float = WIDTH
    line: float = 0.0


def inlet(x):
    return np.isclose(x[0], 0)


def bottom(x):
    return np.isclose(x[1], 0)


def upper(x):
    return 1.0 * (x[1] > 0.5)


def spread(x, z):
    return 2 * np.sqrt(NU * x / z)


def heated(x, y, z):
    t = y / spread(x, z)
    return spread(x, z) / WIDTH * (np.exp(-(t**2)) / np.sqrt(np.pi) - t * erfc(t))


def sheared(x, y, z):
    width = np.cbrt(9 * NU * x / z)
    t = y / width
    return width / np.cbrt(NU) * (np.exp(-(t**3)) / gamma(2 / 3) - t * gammaincc(2 / 3, t**3))


def in_clay(_, y, z):
    weak, strong = np.sqrt(NU * z), np.sqrt(z)
    stiffness = strong * np.tanh(0.5 / strong)
    between = stiffness / (stiffness + weak)
    above = 1 - (1 - between) * np.cosh((0.5 - y) / strong) / np.cosh(0.5 / strong)
    return np.where(y < 0, between * np.exp(-abs(y) / weak), above)


def along(level, velocity, *bcs):
    return {"diffusion": NU, "velocity": (velocity, 0), "bcs": [sdg.Dirichlet(level, inlet), *bcs]}


def reacting(source, diffusion, *bcs):
    return {"diffusion": diffusion, "reaction": 1, "source": source, "bcs": bcs}


def exchanging(alpha):
    """A Robin wall under reaction, whose surroundings are 1 above the level."""
    return Case(
        lambda q, z: reacting(q, NU * z, sdg.Robin(alpha, alpha * (q + 1), bottom)),
        lambda x, y, z: alpha / (alpha + np.sqrt(NU * z)) * np.exp(-y / np.sqrt(NU * z)),
    )


CASES = {
    "flow along a value": Case(
        lambda q, z: along(q, z, sdg.Dirichlet(q + 1, bottom)),
        lambda x, y, z: erfc(y / spread(x, z)),
    ),
    "flow along a flux": Case(lambda q, z: along(q, z, sdg.Neumann(WIDTH, bottom)), heated),
    "shear along a flux": Case(
        lambda q, z: along(q, z * (lambda x: x[1]), sdg.Neumann(NU ** (2 / 3), bottom)),
        sheared,
        width=np.cbrt(NU),
    ),
    "outflow through a Robin wall": Case(
        lambda q, z: {
            "diffusion": NU,
            "velocity": (0, -z),
            "bcs": [sdg.Dirichlet(q, lambda x: x[1] > 0.99), sdg.Robin(2, 2 * q + 1, bottom)],
        },
        lambda x, y, z: np.exp(-z * y / NU) / (z + 2),
        width=NU,
    ),
    "diffusion along a value": Case(
        lambda q, z: {
            "diffusion": [[z, 0], [0, NU]],
            "bcs": [sdg.Dirichlet(q + (lambda x: np.sin(np.pi * x[0])), bottom), sdg.Dirichlet(q)],
        },
        lambda x, y, z: np.sin(np.pi * x) * np.exp(-np.pi * y * np.sqrt(z / NU)),
    ),
    "slow exchange": exchanging(WIDTH / 3),
    "quick exchange": exchanging(1000 * WIDTH),
    "two streams": Case(
        lambda q, z: along(q + upper, z),
        lambda x, y, z: erfc(-y / spread(x, z)) / 2,
        line=0.5,
    ),
    "a step in the source": Case(
        lambda q, z: reacting(q + upper, NU * z),
        lambda x, y, z: (1 - np.sign(y) * np.expm1(-abs(y) / np.sqrt(NU * z))) / 2,
        line=0.5,
    ),
    "clay under sand": Case(
        lambda q, z: reacting(q + upper, z * (lambda x: np.where(upper(x), 1, NU))),
        in_clay,
        width=-WIDTH,
        line=0.5,
    ),
}


def problem_of(case, mesh=None):
    mesh = mesh or dolfinx.mesh.create_unit_square(COMM, 4, 4)
    data = case.data(sdg.expansion(1.0, [LEVEL_REACH]), sdg.expansion(1.0, [0.5]))
    if "velocity" in data and mesh.geometry.dim == 3:
        data["velocity"] = (*data["velocity"], 0)
    return sdg.ConvectionDiffusion(mesh, **data)


def moments(values, of_level=1.0):
    """Those of a multiple of the level plus values (..., factors)."""
    mean = values @ WEIGHTS
    variance = (values - mean[..., None]) ** 2 @ WEIGHTS + (of_level * LEVEL_REACH) ** 2 / 3
    return of_level + mean, np.sqrt(variance)


def gauss(ends):
    nodes, weights = np.polynomial.legendre.leggauss(4)
    halves = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def check_point(case, mesh=None, **options):
    point = [0.6, case.line + case.width / 2, 0.4 if mesh else 0]
    solution = sdg.solve(problem_of(case, mesh), target=sdg.PointValue(point), **options)
    (goal,) = solution.goals
    true = moments(case.profile(0.6, case.width / 2, FACTORS))
    assert (goal.mean, goal.std) == pytest.approx(true, rel=ALLOWED)
    return solution


@pytest.mark.parallel
@pytest.mark.parametrize("name", CASES)
def test_a_point_within_the_layer(name):
    assert check_point(CASES[name]).num_dofs < 20_000


@pytest.mark.parametrize("name", CASES)
def test_the_fields(name):
    case = CASES[name]
    solution = sdg.solve(problem_of(case))
    depths = np.geomspace(abs(case.width) / 10, 0.5, 30)
    heights = np.unique(np.r_[0, 1, case.line + np.r_[-depths, 0, depths]].clip(0, 1))
    (x, along_x), (y, along_y) = gauss(np.array([0, 0.01, 0.1, 0.5, 1])), gauss(heights)
    x, y = (each.ravel() for each in np.meshgrid(x, y))
    weights = np.outer(along_y, along_x).ravel()
    mean, std = moments(case.profile(x[:, None], y[:, None] - case.line, FACTORS))
    found = solution.at(np.column_stack([x, y]))
    assert weights @ (found.mean - mean) ** 2 < ALLOWED**2 * weights @ (mean**2 + std**2)
    assert weights @ (found.std - std) ** 2 < ALLOWED**2 * weights @ std**2


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["slow exchange", "two streams"])
def test_samples_show_the_layer_too(name):
    check_point(CASES[name], method="sampling")


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("name", ["slow exchange", "two streams"])
def test_in_a_cube(name):
    check_point(CASES[name], dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2))


@pytest.mark.parametrize("alpha", [WIDTH / 3, 1000 * WIDTH])
def test_the_flux_through_a_robin_wall(alpha):
    (goal,) = sdg.solve(problem_of(exchanging(alpha)), target=sdg.Flux(bottom)).goals
    true = moments(-1 / (1 / alpha + 1 / np.sqrt(NU * FACTORS)), of_level=0)
    assert (goal.mean, goal.std) == pytest.approx(true, rel=ALLOWED)


def test_a_quick_exchange_does_not_swell_the_integral():
    case = exchanging(1000 * WIDTH)
    (goal,) = sdg.solve(problem_of(case), target=sdg.Integral(), rtol=RTOL / 2).goals
    true = moments(case.profile(0, 0, FACTORS) * np.sqrt(NU * FACTORS))
    assert (goal.mean, goal.std) == pytest.approx(true, rel=ALLOWED / 2)


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "share"), [("flow along a value", 1), ("two streams", 0.5)])
def test_what_the_layer_carries_to_the_outlet(name, share):
    background = 10 * WIDTH
    level = sdg.expansion(background, [1e-6 * background])
    z = sdg.expansion(1.0, [0.5])
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    problem = sdg.ConvectionDiffusion(mesh, **CASES[name].data(level, z))
    lower_outlet = sdg.Flux(lambda x: np.isclose(x[0], 1) & (x[1] < 0.51))
    (goal,) = sdg.solve(problem, target=lower_outlet).goals
    true = moments(FACTORS * (background / 2 + share * spread(1, FACTORS) / np.pi**0.5), of_level=0)
    assert (goal.mean, goal.std) == pytest.approx(true, rel=ALLOWED)


def test_a_front_that_drifts_off_a_mesh_line():
    angle = 1e-3
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    level = sdg.expansion(1.0, [LEVEL_REACH])
    inflow = sdg.Dirichlet(level + upper, lambda x: inlet(x) | bottom(x))
    problem = sdg.ConvectionDiffusion(mesh, diffusion=NU / 100, velocity=(1, angle), bcs=[inflow])
    (goal,) = sdg.solve(problem, target=sdg.PointValue([0.6, 0.5 + 0.3 * angle]), rtol=0.05).goals
    assert goal.mean == pytest.approx(1, rel=0.05)


def test_a_layer_that_is_seldom_wide_counts_far_from_its_wall():
    diffusion = NU * sdg.parameter(chaospy.LogNormal(0, 1.5))
    level = sdg.expansion(1.0, [1e-3])
    bcs = [sdg.Dirichlet(level, lambda x: x[1] > 0.99), sdg.Dirichlet(2, bottom)]
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    problem = sdg.ConvectionDiffusion(mesh, diffusion=diffusion, velocity=(0, -1), bcs=bcs)
    with pytest.warns(sdg.ConvergenceWarning):
        first = sdg.solve(problem, target=sdg.PointValue([0.6, 100 * NU]), callback=lambda _: True)
    (goal,) = first.goals
    true_std = 0.0228  # Of exp(-100 / lognormal), by quadrature.
    assert goal.std * (1 + goal.error.std) > true_std


@pytest.mark.parallel
def test_a_smooth_error_along_a_flow_is_no_layer():
    def wave(x):
        return np.sin(10 * (x[0] - x[1]))

    def true(x):
        return wave(x) * (x[0] + x[1]) / 2

    def source(x):
        return wave(x) + 200 * 1e-4 * true(x)

    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    bcs = [sdg.Dirichlet(true, lambda x: inlet(x) | bottom(x))]
    problem = sdg.ConvectionDiffusion(mesh, diffusion=1e-4, velocity=(1, 1), source=source, bcs=bcs)
    solution = sdg.solve(problem, rtol=2e-3)
    cells = solution.history.cells
    assert (cells[1:] < 4 * cells[:-1]).all()  # Cuts along the flow would make ten times as many.
