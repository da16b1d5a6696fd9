"""Steps that only add indices keep the estimate in space, and look at more candidates."""

import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.estimators.budget import Part, Tolerance
from sdg_dolfinx.estimators.hierarchical import estimator
from sdg_dolfinx.estimators.hierarchical.estimator import hierarchical
from tests.fixed_mesh import square

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def problem():
    mesh = square(8)
    z = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(0.5), mean=1.0, std=0.03)
    return sdg.ConvectionDiffusion(mesh, diffusion=z, source=1.0, bcs=[sdg.Dirichlet(0.0)])


@pytest.fixture(scope="module")
def with_terms(problem):
    """Galerkin solutions on one mesh, by their number of KL terms."""
    first = sdg.discretise(problem)
    guesses = {n: sdg.refine(first, _marking(first, n)) for n in (1, 4, 10, 40)}
    return {n: sdg.solve_galerkin(guess) for n, guess in guesses.items()}


def _marking(u, terms):
    return sdg.Marking([False] * u.space.mesh.num_owned, [(v,) for v in range(terms)])


def estimated(u, rtol, last=None):
    return hierarchical(u, "moments", Tolerance(rtol), room=0, last=last)


def test_a_provisional_estimate_is_near_the_full_one(with_terms):
    last = estimated(with_terms[4], 0.003)
    found = estimated(with_terms[10], 0.003, last)
    full = estimated(with_terms[10], 0.003)
    assert found.is_provisional
    assert found.in_space is last.in_space
    assert found.error.mean == pytest.approx(full.error.mean, rel=0.2)
    assert found.error.std == pytest.approx(full.error.std, rel=0.2)
    assert found.eta_h == pytest.approx(full.eta_h, rel=0.05)
    assert max(found.candidates) > max(full.candidates)


def test_one_that_meets_the_tolerance_is_made_in_full(with_terms):
    rtol = 1.2 * estimated(with_terms[10], 0.01).error.std
    found = estimated(with_terms[10], rtol, estimated(with_terms[4], rtol))
    full = estimated(with_terms[10], rtol)
    assert found.is_met
    assert not found.is_provisional
    assert found.budget.of(Part.SPACE) == pytest.approx(full.budget.of(Part.SPACE))


def test_an_estimate_in_space_of_few_modes_does_not_stand_for_many(with_terms):
    found = estimated(with_terms[40], 1e-4, estimated(with_terms[1], 1e-4))
    assert len(found.in_space.better.values) == len(with_terms[40].indices)


@pytest.fixture
def counts(monkeypatch):
    """The number of indices in each estimate in space."""
    counts = []
    one_degree_higher = estimator._one_degree_higher

    def counted(u):
        counts.append(len(u.indices))
        return one_degree_higher(u)

    monkeypatch.setattr(estimator, "_one_degree_higher", counted)
    return counts


def test_a_run_that_stops_short_ends_with_a_full_estimate(problem, counts):
    with pytest.warns(sdg.ConvergenceWarning):
        solution = sdg.solve(problem, rtol=0.005, method="galerkin", max_dofs=15_000)
    assert counts[-1] == len(solution.indices)


def test_a_run_spares_some_estimates_in_space_but_not_the_last(problem, counts):
    solution = sdg.solve(problem, rtol=0.005, method="galerkin")
    assert solution.converged
    assert len(counts) < len(solution.history)
    assert counts[-1] > solution.history.num_indices[-2]
