"""A run takes the levels that pay, and refines its mesh only for a bias that is there."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.linalg.mean import mean_solver
from sdg_dolfinx.multilevel import multilevel_method
from sdg_dolfinx.multilevel.samples import continuous
from tests.in_time.closed_forms import at, misses
from tests.multilevel import aquifer
from tests.multilevel.test_chains import channel, over_sands


@pytest.fixture
def degrees(monkeypatch):
    """Those of the tiers' fine levels, in each step."""
    found = []
    estimate = multilevel_method.Multilevel.estimate

    def recorded(self, hierarchy):
        found.append([tier.fine.level.degree for tier in hierarchy.tiers])
        return estimate(self, hierarchy)

    monkeypatch.setattr(multilevel_method.Multilevel, "estimate", recorded)
    return found


@pytest.mark.filterwarnings("ignore::sdg_dolfinx.ConvergenceWarning")
@pytest.mark.parametrize("seed", [103, pytest.param(115, marks=pytest.mark.slow)])
def test_unlucky_first_samples_do_not_refine_the_aquifer(seed, degrees):
    _, plume = aquifer.flow_and_plume()
    solution = sdg.solve(
        plume,
        target=aquifer.receptor,
        rtol=0.02,
        seed=seed,
        callback=lambda step: bool(step.history.samples[-1] > 256),
    )
    assert set(solution.history.cells) == {600}
    assert degrees[-1] == [2, 3]  # Continuous elements, and straight to one more degree.


@pytest.mark.parallel
def test_a_level_that_was_left_out_returns_if_its_stand_in_is_biased(monkeypatch, degrees):
    monkeypatch.setattr(continuous, "PENALTY", 3)
    monkeypatch.setattr(multilevel_method, "is_detour", lambda *_: True)
    monkeypatch.setattr(multilevel_method, "pays", lambda _, tier: tier.coarse.level.degree == 2)
    problem = channel(reaction=1.0, bcs=[sdg.Dirichlet(1.0, at(0))])
    solution = sdg.solve(problem, target=sdg.PointValue([0.9, 0.1]), method="sampling")
    exact = over_sands(lambda q: np.exp(0.9 * (1 - np.sqrt(1 + 4 * 0.03 / q)) / 0.06))
    assert solution.converged and misses(solution.goals[0], *exact) < 0.0125
    assert degrees[-1] == [2, 2, 3]
    (sampled,) = np.nonzero(solution.history.samples > 256)
    assert degrees[sampled[0]] == [2, 3]
    assert len(set(solution.history.cells[sampled])) == 1


@pytest.mark.slow
def test_samples_in_3d_that_iterate_give_what_factors_give(monkeypatch):
    mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), (2, 1, 1)], [4, 2, 2])
    K = sdg.lognormal_field(mesh, sdg.Exponential(0.3), median=1, log_std=0.5)
    heads = [sdg.Dirichlet(101, at(0)), sdg.Dirichlet(100, at(2))]
    flow = sdg.ConvectionDiffusion(mesh, diffusion=K, bcs=heads)

    def discharge():
        (goal,) = sdg.solve(flow, target=sdg.Flux(at(2)), rtol=0.3).goals
        return goal.mean, goal.std

    factorised = discharge()
    made = []
    iteration = mean_solver.InnerIteration.__init__

    def counted(*arguments, **keywords):
        made.append(keywords)
        iteration(*arguments, **keywords)

    monkeypatch.setattr(mean_solver.InnerIteration, "__init__", counted)
    monkeypatch.setattr(mean_solver, "ITERATED_SIZE", 96 * 30)  # Degree 3 has 96 × 20 unknowns.
    assert discharge() == pytest.approx(factorised, rel=1e-5)
    assert {"is_rough": False} in made
