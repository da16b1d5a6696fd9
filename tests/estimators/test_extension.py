"""A solution that takes the estimator's candidates, in place of a further step."""

from dataclasses import replace

import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.adapt.methods import galerkin_method
from sdg_dolfinx.adapt.step import Stopped
from sdg_dolfinx.estimators.budget import Part, Tolerance
from sdg_dolfinx.estimators.hierarchical.estimator import hierarchical
from tests.fixed_mesh import square

pytestmark = pytest.mark.parallel

FIRST = sdg.IndexSet.total_degree(8, 1)


@pytest.fixture(scope="module")
def problem():
    mesh = square(8)
    z = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(0.5), mean=1.0, std=0.03)
    return sdg.ConvectionDiffusion(mesh, diffusion=z, source=1.0, bcs=[sdg.Dirichlet(0.0)])


@pytest.fixture(scope="module")
def u(problem):
    return sdg.solve_galerkin(sdg.discretise(problem, FIRST))


@pytest.fixture(scope="module")
def rtol(u):
    """A tolerance that `u` misses for want of KL terms."""
    return 0.8 * sdg.estimate(u).error.std


def test_its_error_is_near_that_from_a_solution_with_many_more_terms(problem, u, rtol):
    found = hierarchical(u, "moments", Tolerance(rtol), room=1000)
    assert len(FIRST) < len(found.approximation.indices) <= 2 * len(FIRST)
    assert not set(found.indicators.candidates) & set(found.approximation.indices.sparse)
    assert found.error.std <= rtol

    rich = sdg.IndexSet.total_degree(4, 2).enriched((v,) for v in range(256))
    points = np.random.default_rng(0).random((4000, 2))
    true, std = (
        sdg.Solution.of(sdg.solve_galerkin(guess)).at(points).std
        for guess in (sdg.discretise(problem, rich, degree=3), found.approximation)
    )
    error = np.linalg.norm(std - true) / np.linalg.norm(true)
    assert 0.7 < found.error.std / error < 1.5
    assert error < 1.25 * rtol


def test_it_keeps_the_solution_if_it_lacks_room_or_is_not_enough(u, rtol):
    assert hierarchical(u, "moments", Tolerance(rtol), room=0).approximation is u
    estimate = hierarchical(u, "moments", Tolerance(rtol / 3), room=1000)
    assert estimate.approximation is u
    assert estimate.extended.error.std < estimate.error.std


def test_a_set_of_higher_order_gets_none(problem, rtol):
    u = sdg.solve_galerkin(sdg.discretise(problem, sdg.IndexSet.total_degree(3, 2)))
    estimate = hierarchical(u, "moments", Tolerance(rtol), room=1000)
    assert estimate.approximation is u
    assert not estimate.is_met
    assert estimate.extended is None


def test_a_run_ends_with_it_in_the_galerkin_solution(problem, rtol):
    solution = sdg.solve(problem, rtol=rtol, indices=FIRST)
    assert solution.converged
    (step,) = solution.history
    assert step.num_indices > len(FIRST)
    assert step.solves > 0
    exact = sdg.solve_galerkin(sdg.discretise(problem, solution.indices))
    np.testing.assert_allclose(solution.coefficients, exact.coefficients, atol=1e-10)


def test_a_failed_check_is_what_the_next_step_is_planned_by(problem, rtol, monkeypatch):
    planned = []

    def plan(estimate, *_):
        planned.append(estimate.error.std)
        return Stopped("enough")

    def check(estimate, *_):
        seen = np.array([0, 2 * rtol * estimate.norm.std, 0])
        return replace(estimate, budget=estimate.budget.raised(Part.STOCHASTIC, seen))

    monkeypatch.setattr(galerkin_method, "checked_in_xi", check)
    monkeypatch.setattr(galerkin_method, "plan", plan)
    with pytest.warns(sdg.ConvergenceWarning):
        solution = sdg.solve(problem, rtol=rtol, indices=FIRST, method="galerkin")
    assert planned == [solution.error.std]
    assert planned[0] >= 2 * rtol
