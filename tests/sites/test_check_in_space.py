"""A run on a site with walls, corners, fronts or offsets is right if it says that it converged."""

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np
import pytest
import ufl
from scipy.special import erfc

import sdg_dolfinx as sdg

from ..generated.site_trials import SiteCase


def uniform(low, high):
    return sdg.parameter(chaospy.Uniform(low, high))


def square(n, **options):
    return dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n, **options)


def side(axis, value):
    return lambda x: np.isclose(x[axis], value)


def across(mesh, diffusion, axis=0, low=0.0, high=1.0):
    bcs = [sdg.Dirichlet(high, side(axis, 0)), sdg.Dirichlet(low, side(axis, 1))]
    return sdg.ConvectionDiffusion(mesh, diffusion=diffusion, bcs=bcs)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "profile",
    [
        lambda y: np.where(abs(y - 0.71) < 0.004, 0.002, 1.0),
        lambda y: np.where(y > 0.29, 300.0, 1.0),
        lambda y: np.exp(-4 * np.exp(-(((y - 0.58) / 0.03) ** 2))),
    ],
    ids=["wall", "interface", "smooth wall"],
)
def test_layers_in_series_have_the_harmonic_mean(profile):
    exact = 1 / np.mean(1 / profile((np.arange(10**6) + 0.5) / 10**6))
    problem = across(square(4), uniform(0.5, 1.5) * (lambda x: profile(x[1])), axis=1)
    solution = sdg.solve(problem, target=sdg.Flux(side(1, 1)), rtol=0.02)
    assert solution.converged
    assert solution.goals[0].mean == pytest.approx(exact, rel=0.02)


def checkerboard(contrast):
    """Its effective conductivity is √contrast (Keller, 1964; Dykhne, 1971)."""
    tiles = lambda x: np.where((x[0] < 0.5) == (x[1] < 0.5), contrast, 1.0)  # noqa: E731
    return across(square(6), uniform(0.8, 1.2) * tiles)


@pytest.mark.parallel
def test_four_materials_that_meet():
    solution = sdg.solve(checkerboard(30.0), target=sdg.Flux(side(0, 1)), rtol=0.03)
    assert solution.converged
    assert solution.goals[0].mean == pytest.approx(30**0.5, rel=0.03)


@pytest.mark.slow
def test_a_singularity_too_strong_for_any_mesh_is_named():
    with pytest.warns(sdg.ConvergenceWarning, match=r"\(0\.5, 0\.5\)"):
        solution = sdg.solve(checkerboard(5000.0), target=sdg.Flux(side(0, 1)), rtol=0.05)
    assert not solution.converged


@pytest.mark.slow
def test_an_infinite_flux_never_converges():
    bcs = [sdg.Dirichlet(2.0, side(1, 1)), sdg.Dirichlet(0.0, side(0, 1))]
    problem = sdg.ConvectionDiffusion(square(3), diffusion=uniform(1, 2), bcs=bcs)
    with pytest.warns(sdg.ConvergenceWarning, match="infinite"):
        assert not sdg.solve(problem, target=sdg.Flux(side(0, 1)), rtol=0.2).converged


@pytest.mark.slow
def test_a_front_of_random_direction():
    """The shear layer behind a step is an erfc in parabolic coordinates."""
    a, x, y = 1e-5, 0.7, -0.2
    t, weights = np.polynomial.legendre.leggauss(400)
    v = -0.3 + 0.03 * t
    speed = np.hypot(1, v)
    lag = speed * np.hypot(x, y) - (x + v * y)
    u = erfc(-np.sign(y - v * x) * np.sqrt(lag.clip(0) / (2 * a))) / 2
    mean = weights @ u / 2
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, -1], [1, 1]], [4, 8])
    inflow = sdg.Dirichlet(lambda x: 1.0 * (x[1] > 0), lambda x: side(0, 0)(x) | side(1, 1)(x))
    velocity = (1, uniform(-0.33, -0.27))
    problem = sdg.ConvectionDiffusion(mesh, diffusion=a, velocity=velocity, bcs=[inflow])
    solution = sdg.solve(problem, target=sdg.PointValue([x, y]), rtol=0.1)
    assert solution.converged
    assert solution.goals[0].mean == pytest.approx(mean, rel=0.1)
    assert solution.goals[0].std == pytest.approx((weights @ (u - mean) ** 2 / 2) ** 0.5, rel=0.1)


@pytest.mark.parallel
def test_a_datum_changes_neither_the_mesh_nor_the_flux_of_the_energy_target():
    def run(datum):
        river = sdg.Robin(20.0, 20.0 * datum, side(0, 1))
        well = sdg.Dirichlet(datum - 1.0, lambda x: side(1, 0)(x) & (x[0] < 0.51))
        problem = sdg.ConvectionDiffusion(square(4), diffusion=uniform(1, 2), bcs=[well, river])
        return sdg.solve(problem, target="energy", rtol=0.05)

    low, high = run(0.0), run(850.0)
    assert low.converged and high.converged
    assert list(high.history.cells) == list(low.history.cells)
    assert high.flux(side(0, 1)).mean == pytest.approx(low.flux(side(0, 1)).mean, rel=1e-3)


def test_samples_meet_the_energy_target():
    """With two alike layers in series, the mean is 1 − x by symmetry."""
    left, right = (sdg.parameter(chaospy.LogNormal(0, 0.7)) for _ in range(2))
    diffusion = left * (lambda x: 1.0 * (x[0] < 0.5)) + right * (lambda x: 1.0 * (x[0] >= 0.5))
    solution = sdg.solve(across(square(2), diffusion), target="energy", method="sampling")
    wrong = ufl.grad(solution.mean) + ufl.as_vector([1, 0])
    squared = dolfinx.fem.assemble_scalar(dolfinx.fem.form(ufl.dot(wrong, wrong) * ufl.dx))
    error = (np.exp(0.7**2 / 2) * squared) ** 0.5 / solution.norm.energy
    assert solution.converged
    assert error <= solution.error.energy <= 0.01


def leak_past_a_wall(turn=0.0, mirror=1, shift=0.0, length=1.0, divisions=4):
    """Return the flux and a deviation, in the units of the plain site, whatever it is seen as."""
    c, s = np.cos(turn), np.sin(turn)
    matrix = length * np.array([[c, -s], [s, c]]) * [mirror, 1]
    mesh = square(divisions)
    mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ matrix.T

    def plain(function):
        return lambda x: function(np.linalg.solve(matrix, x[:2]))

    wall = plain(lambda x: 1.0 * ((abs(x[0] - 0.2 * x[1] - 0.45) < 0.03) & (x[1] < 0.7)))
    outlet = plain(lambda x: side(0, 1)(x) & (x[1] < 0.501))
    diffusion = uniform(0.02, 0.1) * wall + uniform(0.8, 1.2) * (lambda x: 1 - wall(x))
    bcs = [sdg.Dirichlet(shift + 1, plain(side(0, 0))), sdg.Dirichlet(shift, outlet)]
    goals = [sdg.Flux(outlet), sdg.PointValue(matrix @ [0.8, 0.3])]
    problem = sdg.ConvectionDiffusion(mesh, diffusion=diffusion, bcs=bcs)
    solution = sdg.solve(problem, target=goals, rtol=0.02)
    assert solution.converged
    flux, value = solution.goals
    return flux.mean, flux.std, value.std


@pytest.fixture(scope="module")
def plain_leak():
    return leak_past_a_wall()


@pytest.mark.slow
@pytest.mark.parametrize(
    "view",
    [{"turn": 0.6}, {"mirror": -1}, {"shift": 300.0}, {"length": 1e3}, {"divisions": 6}],
    ids=lambda view: next(iter(view)),
)
def test_another_view_of_a_site_gives_the_same_answer(plain_leak, view):
    assert leak_past_a_wall(**view) == pytest.approx(plain_leak, rel=0.04)


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(k, marks=pytest.mark.slow) for k in (*range(3, 12), 30239))]
)
def test_generated_sites(seed):
    case, rtol = SiteCase.of(seed)
    solution = sdg.solve(case.problem, target=case.target, rtol=rtol)
    assert solution.converged
    assert case.errors(solution)[1] <= 1.25 * rtol
