"""Whole runs with data that are not affine, against closed forms and published values."""

from itertools import product

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np
import pytest
from scipy import special

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.laws import Law
from sdg_dolfinx.chaos.triple_products import TripleProducts

from ..generated.nonaffine import exponential
from ..generated.problems import left, right, strip_mesh
from ..generated.trials import USUAL, trial, true_error

COMM = MPI.COMM_WORLD
pytestmark = pytest.mark.parallel


def test_triple_products_agree_with_quadrature():
    laws = [Law(chaospy.Normal(0, 1)), Law(chaospy.Gamma(3))]
    rules = [special.roots_hermitenorm(20), special.roots_genlaguerre(20, 2)]

    def expectation(*indices):
        result = 1.0
        for variable, (law, (xi, weights)) in enumerate(zip(laws, rules, strict=True)):
            psi = law.polynomials(xi, 8)[[index.count(variable) for index in indices]]
            result *= np.average(psi.prod(axis=0), weights=weights)
        return result

    rows = [(), (1,), (0, 0, 0), (0, 1, 1)]
    columns = [(0,), (), (0, 0, 1), (1, 1, 1)]
    products = TripleProducts(laws.__getitem__, rows, columns)
    for first, second in product(range(8), repeat=2):
        gamma = (0,) * first + (1,) * second
        G = products(gamma)
        exact = [[expectation(gamma, mu, nu) for nu in columns] for mu in rows]
        np.testing.assert_allclose(0 if G is None else G.toarray(), exact, atol=1e-8)


@pytest.mark.parametrize("seed", [0, 1, 2, 8])
def test_generated_problems(seed):
    found = trial(seed, "nonaffine")
    assert found.converged
    assert found.true <= USUAL


@pytest.mark.parametrize("method", ["auto", "galerkin"])
@pytest.mark.parametrize(
    ("count", "sigma"), [(1, 1.0), (3, 0.5), pytest.param(8, 1.0, marks=pytest.mark.slow)]
)
def test_lognormal_diffusion_in_one_dimension(count, sigma, method):
    case = exponential(np.random.default_rng(count), "diffusion", count, sigma)
    solution = sdg.solve(case.problem, rtol=0.02, method=method, progress=False)
    assert solution.converged
    assert true_error(solution, case.moments) <= 0.02


def rod(sigma=0.5):
    """u = g + x / a, where a is affine in a wide variable that g holds too."""
    a = sdg.parameter(chaospy.LogNormal(0, sigma))
    bcs = [sdg.Dirichlet(a**0.5, left), sdg.Neumann(1.0, right)]
    return sdg.ConvectionDiffusion(strip_mesh(2), diffusion=a, bcs=bcs)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "sampling"}, pytest.param({"estimator": "residual"}, marks=pytest.mark.slow)],
)
def test_a_wide_variable_in_an_affine_datum_and_another(options):
    t, weights = special.roots_hermitenorm(40)
    u = np.exp(t / 4) + np.exp(-t / 2)
    mean = np.average(u, weights=weights)
    std = np.average((u - mean) ** 2, weights=weights) ** 0.5
    found = sdg.solve(rod(), rtol=0.02, progress=False, **options).at([1, 0.5])
    np.testing.assert_allclose([found.mean, found.std], [mean, std], rtol=0.03)


def test_the_printed_estimator_refuses():
    with pytest.raises(ValueError, match=r"printed.*not affine"):
        sdg.solve(rod(), estimator="printed", progress=False)


def test_a_run_is_saved_and_resumed_but_not_with_another_formula(tmp_path):
    def problem(power):
        z = sdg.parameter(chaospy.Uniform(0.3, 2))
        inlet = sdg.Dirichlet(0.0, left)
        return sdg.ConvectionDiffusion(strip_mesh(2), diffusion=z**power, source=1, bcs=[inlet])

    folder = COMM.bcast(tmp_path)
    options = {"checkpoint": folder / "run.h5", "progress": False}
    first = sdg.solve(problem(2), rtol=0.2, **options)
    second = sdg.solve(problem(2), rtol=0.003, **options)
    assert second.history[0].seconds == first.history[0].seconds
    second.save(folder / "result.h5")
    mean = sdg.load(folder / "result.h5", COMM).at([1, 0.5]).mean
    assert mean == pytest.approx(0.5 / (0.3 * 2), rel=0.003)
    with pytest.raises(ValueError, match="diffusion"):
        sdg.solve(problem(3), rtol=0.003, **options)


def test_a_diffusion_that_is_often_negative_is_refused():
    z = sdg.parameter(chaospy.Normal(0, 1))
    w = sdg.parameter(chaospy.Normal(0, 1))
    inlet = sdg.Dirichlet(0.0, left)
    problem = sdg.ConvectionDiffusion(strip_mesh(2), diffusion=1 + z * w, source=1, bcs=[inlet])
    with pytest.warns(sdg.PositivityWarning), pytest.raises(ValueError, match="not positive"):
        sdg.solve(problem, progress=False)


@pytest.mark.slow
def test_a_plume_with_dispersion_in_an_oblique_flow():
    """The plume of a point source upstream of the square, which decays at the rate 1."""
    along = np.array([0.8, 0.6])
    across = np.array([-0.6, 0.8])
    longitudinal = 0.2
    transverse = 0.04

    def plume(x):
        s = along @ (x[:2] + 0.2)
        t = across @ (x[:2] + 0.2)
        r = np.sqrt(s**2 / longitudinal + t**2 / transverse)
        return np.exp(s / (2 * longitudinal)) * special.k0(r * np.sqrt(1 / (4 * longitudinal) + 1))

    # With the rate and the flow in proportion to one speed, u is the plume times its strength.
    speed = sdg.exp(sdg.parameter(chaospy.Normal(0, 0.4)))
    velocity = speed * tuple(along)
    problem = sdg.ConvectionDiffusion(
        dolfinx.mesh.create_unit_square(COMM, 6, 6),
        diffusion=sdg.dispersion(velocity, longitudinal=longitudinal, transverse=transverse),
        velocity=velocity,
        reaction=speed,
        bcs=[sdg.Dirichlet(1 / speed * plume)],
    )
    solution = sdg.solve(problem, rtol=0.01, method="galerkin", progress=False)
    points = np.random.default_rng(0).random((2000, 2))
    found = solution.at(points)
    mean = np.exp(0.4**2 / 2) * plume(points.T)
    std = mean * np.expm1(0.4**2) ** 0.5
    assert solution.converged
    assert np.linalg.norm(found.mean - mean) <= 0.01 * np.linalg.norm(mean)
    assert np.linalg.norm(found.std - std) <= 0.01 * np.linalg.norm(std)


@pytest.mark.slow
def test_the_exponential_l_shape():
    """A logged run of Adaptive ML-SCFEM (Bespalov, Silvester and Xu), good to 0.5 %."""
    box = dolfinx.mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [8, 8])
    cells = dolfinx.mesh.locate_entities(box, 2, lambda x: np.maximum(x[0], x[1]) > -1e-9)
    middles = dolfinx.mesh.compute_midpoints(box, 2, cells)
    mesh, *_ = dolfinx.mesh.create_submesh(box, 2, cells[middles[:, :2].max(axis=1) > 0])

    def wave(k):
        """√λ φ for exp(-|x - y|) on (-1, 1), from the roots of ω tan ω = 1 and tan ω = -ω."""
        omega = (0.8603335890, 2.0287578381, 3.4256184595)[k]
        square = 1 + (-1) ** k * np.sin(2 * omega) / (2 * omega)
        scale = np.sqrt(2 / (1 + omega**2) / square)
        return lambda t: scale * (np.cos, np.sin)[k % 2](omega * t)

    pairs = [(0, 0), (0, 1), (1, 0), (0, 2)]
    modes = [lambda x, i=i, j=j: 0.5 * wave(i)(x[0]) * wave(j)(x[1]) for i, j in pairs]
    a = sdg.exp(sdg.expansion(1.0, modes))
    problem = sdg.ConvectionDiffusion(mesh, diffusion=a, source=1, bcs=[sdg.Dirichlet(0.0)])
    solution = sdg.solve(problem, rtol=0.001, method="galerkin", progress=False)
    grid = np.linspace(-0.6, 0.6, 121)
    points = np.array([point for point in product(grid, grid) if max(point) > 0])
    found = solution.at(points)
    assert found.mean.max() == pytest.approx(0.055829, rel=0.005)
    assert found.std.max() == pytest.approx(0.010663, rel=0.005)


@pytest.mark.slow
def test_the_flow_cell():
    """The problem of Cliffe, Giles, Scheichl and Teckentrup; the value is from finite volumes."""
    mesh = strip_mesh(8, 8)
    K = sdg.lognormal_field(mesh, sdg.SeparableExponential(1.0), median=1, log_std=1)
    bcs = [sdg.Dirichlet(1, left), sdg.Dirichlet(0, right)]
    problem = sdg.ConvectionDiffusion(mesh, diffusion=K, bcs=bcs)
    rtol = 0.0035  # Of the root mean square, which is 1.3 times the mean.
    solution = sdg.solve(problem, target=sdg.Flux(right), rtol=rtol, method="sampling")
    assert solution.converged
    assert solution.goals[0].mean == pytest.approx(1.3156, rel=0.005)
    assert solution.goals[0].quantile(0.5) == pytest.approx(1, abs=0.015)  # By duality.
