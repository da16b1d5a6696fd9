"""The error estimate against true errors, and the checks of those (docs/verification.md)."""

from dataclasses import astuple
from itertools import combinations_with_replacement

import numpy as np
import pytest

import sdg_dolfinx as sdg
from tests.verification import cases
from tests.verification.cases import CASES
from tests.verification.elements import Data, by_collocation, by_perturbation, eigenpairs
from tests.verification.measure import true_error
from tests.verification.quadrature import on_edges, on_triangles
from tests.verification.runs import TARGETS, TOLERANCES, run, tightening, truth_of
from tests.verification.truth import Axis, graded


def test_an_interior_layer_is_solved_to_the_tolerance_with_a_sharp_estimate():
    result = run("interior_layer", "moments", 3e-2)
    assert result.converged
    assert not result.stopped_falsely, result
    assert not result.steps[-1].misses, result


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    ("rtol", "max_dofs"),
    [(1e-1, 5000), *(pytest.param(rtol, 20_000, marks=pytest.mark.slow) for rtol in TOLERANCES)],
)
def test_a_layer_that_the_budget_cannot_resolve_is_not_called_converged(target, rtol, max_dofs):
    result = run("unresolved_layer", target, rtol, max_dofs=max_dofs, refinement="isotropic")
    assert result.achieved > 2
    assert not result.converged
    assert "max_dofs" in result.reason


@pytest.mark.slow
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("name", CASES)
def test_no_false_stop_and_a_sharp_estimate_at_the_final_step(name, target):
    """The two share their runs, which a second test on another worker would have to repeat."""
    results = tightening(name, target)
    for result in results:
        assert not result.stopped_falsely, result
        assert result.converged or "max_dofs" in result.reason
    assert results[0].converged or target == "energy"
    assert not results[-1].steps[-1].misses, results[-1]
    if target == "moments":
        assert results[-1].converged
        assert results[-1].steps[-1].dofs <= 60_000 or not name.startswith("turned")


@pytest.mark.parametrize(
    "viscosity", [1e-8, *(pytest.param(nu, marks=pytest.mark.slow) for nu in (1e-2, 1e-4, 1e-6))]
)
def test_the_cost_of_example_2_does_not_grow_as_the_viscosity_falls(viscosity):
    problem = sdg.examples.convectivity(viscosity=viscosity, terms=3)
    solution = sdg.solve(problem, target="energy", rtol=0.05)
    assert solution.converged
    assert solution.num_dofs <= 20_000
    # The layer is u (1 - exp(-z d / ν)) with u = (y + 1) / 2z, and z is 1 within a few per cent.
    assert solution.at([1 - viscosity, 0]).mean == pytest.approx(-np.expm1(-1) / 2, rel=0.02)


def test_quadrature_finds_a_thin_layer_in_any_triangle():
    """The divergence theorem for (0, x exp((y - 1) / ν)), on triangles that reach the layer."""
    nu, lines = 1e-4, [graded(0.5), graded(0.5, {1: 1e-4 / 4}, ratio=1.6)]
    vertices = np.random.default_rng(0).uniform(0, 1, (40, 3, 2))
    vertices[:, 0, 1] = vertices[:20, 1, 1] = 1
    vertices[::4, 2, 0] = vertices[::4, 0, 0]
    cell, (x, y), dx = (q.T for q in on_triangles(vertices, lines, 6))
    found = np.bincount(cell, dx * x * np.exp((y - 1) / nu) / nu)

    ends = vertices[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2, 2)
    edge, (x, y), ds = (q.T for q in on_edges(ends, lines, 6))
    along = ends[:, 1] - ends[:, 0]
    normal = -(along[:, 0] / np.linalg.norm(along, axis=1))[edge]
    determinants = np.linalg.det(vertices[:, 1:] - vertices[:, :1])
    flux = np.sign(determinants) * np.bincount(edge // 3, ds * normal * x * np.exp((y - 1) / nu))
    assert found == pytest.approx(flux, rel=1e-6)
    assert np.bincount(cell, dx) == pytest.approx(abs(determinants) / 2)


def test_true_errors_of_a_constant_beside_an_unresolved_layer():
    """u_h = 1 misses all of u = 1 - exp(b (y - 1) / ν), whose errors have closed forms."""
    case, nu, reach = CASES["unresolved_layer"], 1e-4, cases.SMALL
    problem = case.problem()
    u = sdg.discretise(problem, degree=2)
    u.coefficients[0, :, 0] = 1 / np.sqrt(2)
    found = true_error(problem, sdg.Solution.of(u), truth_of("unresolved_layer"), case.mean)

    xi, weights = np.polynomial.legendre.leggauss(12)
    b, weights = 1 + reach * xi, weights / 2
    mean = 2 * nu * weights @ (1 / np.add.outer(b, b)) @ weights
    square = 4 - 3 * nu * weights @ (1 / b)
    penalty = u.space.scheme["facet_penalty"][u.space.scheme["facet_is_dirichlet"] > 0].mean()
    # The error has the layer and the top. The norm has the layer and the ends, where u − k = ±½.
    energy = (1 + 2 * (penalty * nu + 1 / 2)) / (1 + 1 / 4 + 1 / 4)
    assert astuple(found) == pytest.approx(np.sqrt([mean / square, 1, energy]), rel=1e-4)


def test_perturbation_agrees_with_collocation():
    """At κ = 0.1, where first order alone would miss the deviation by 0.3 % and more."""
    axes = (Axis(graded(0.5, {1: 0.05}), 3),) * 2
    mean = Data(0.1, (1, 1), source=0.5)
    modes = cases.field_modes(lambda z: Data(lambda x: z(x) / 10, (z, z)), 0.1, 3)
    pairs = list(combinations_with_replacement(range(3), 2))
    points = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    found = by_perturbation(axes, mean, modes, pairs).moments(points)
    expected = by_collocation(axes, mean, modes, 0, [4] * 3).moments(points)
    assert found[0] == pytest.approx(expected[0], rel=3e-5)
    assert found[1] == pytest.approx(expected[1], rel=2e-4)


def test_the_references_number_and_sign_the_kl_terms_as_the_package_does():
    z = sdg.karhunen_loeve(cases.square(), sdg.SeparableExponential(1.0), mean=0, std=1)
    eigenvalues, modes = eigenpairs(400)
    points = np.random.default_rng(0).uniform(-1, 1, (5, 2))
    expected = np.sqrt(z.eigenvalues(400))[:, None] * z.spectrum.modes(points, np.arange(400))
    assert eigenvalues == pytest.approx(z.eigenvalues(400))
    assert np.array([mode(points.T) for mode in modes]) == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "points", "mean", "std"),
    [
        ("example_1", [[0.6, 0.985], [-0.3, 0.97]], [0.466139, -0.285055], [37.400e-4, 8.876e-4]),
        ("example_3", [[0.1, -0.3], [0.985, 0.3]], [-0.598810, -0.028022], [1.7308e-4, 2.4246e-4]),
    ],
)
def test_references_agree_with_another_program(name, points, mean, std):
    """Its values are from degree-5 quadrilaterals on a graded mesh, with 5 × 5 × 5 Gauss points."""
    found = truth_of(name).moments(points)
    assert found[0] == pytest.approx(mean, abs=2e-5)
    assert found[1] == pytest.approx(std, rel=5e-4)
