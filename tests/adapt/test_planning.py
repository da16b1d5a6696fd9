"""What a user relies on in the size of a step."""

import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.adapt.history import ROW
from sdg_dolfinx.adapt.planning import observed_rate, plan
from sdg_dolfinx.adapt.step import Continued, Settings, Stopped
from sdg_dolfinx.estimators.budget import Part, Tolerance
from sdg_dolfinx.targets.field_target import FieldTarget
from tests.fixed_mesh import square


@pytest.fixture(scope="module")
def u():
    """A smooth solution whose error is spread over the cells, and is largest in the deviation."""
    source = sdg.expansion(10.0, [lambda x: np.exp(x[0]) * np.sin(9 * x[0] + 5 * x[1] ** 2)])
    problem = sdg.ConvectionDiffusion(
        square(12), diffusion=1, source=source, bcs=[sdg.Dirichlet(0)]
    )
    return sdg.solve_galerkin(sdg.discretise(problem, degree=1))


def planned(u, excess, max_dofs=10**7, rate=0.5):
    """The outcome for a tolerance that the error exceeds so many times."""
    target = FieldTarget("moments", Tolerance(sdg.estimate(u).error.std / excess))
    settings = Settings(target, 0.5, 0.5, "adaptive", "isotropic", max_dofs, 0)
    return plan(target.estimate(u, room=0), settings, rate)


def unknowns(u, outcome):
    return outcome.plan.carry(u).num_dofs


def test_a_step_is_the_larger_the_further_off_the_tolerance_is(u):
    sizes = [unknowns(u, planned(u, excess)) for excess in (1.02, 1.3, 3, 30)]
    assert u.num_dofs < sizes[0] < sizes[-1]
    assert sizes == sorted(sizes)


def test_a_last_step_is_the_smaller_the_faster_the_error_falls(u):
    assert unknowns(u, planned(u, 1.1, rate=1)) < unknowns(u, planned(u, 1.1, rate=0.2))


@pytest.mark.parametrize("share", [0.5, 0.7, 0.9])
def test_a_step_is_cut_down_to_the_budget(u, share):
    budget = int(u.num_dofs + share * (unknowns(u, planned(u, 1.1)) - u.num_dofs))
    outcome = planned(u, 1.1, budget)
    assert isinstance(outcome, Continued)
    assert u.num_dofs < unknowns(u, outcome) <= budget


def test_a_budget_with_no_room_ends_the_run_and_is_named(u):
    outcome = planned(u, 10, u.num_dofs + 1)
    assert isinstance(outcome, Stopped)
    assert "max_dofs" in outcome.reason


@pytest.mark.parametrize("rate", [0.3, 0.5, 0.9])
def test_the_rate_of_a_power_law_is_found(u, rate):
    estimate = sdg.estimate(u)
    history = np.zeros(3, ROW).view(np.recarray)
    history.dofs = u.num_dofs // np.array([32, 8, 2])
    history.error_std = estimate.error.std * (u.num_dofs / history.dofs) ** rate
    assert observed_rate(estimate, history) == pytest.approx(rate)


def test_a_mesh_that_is_well_within_the_tolerance_stands_while_indices_are_added():
    mesh = square(4)
    z = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(0.5), mean=1.0, std=0.03)
    problem = sdg.ConvectionDiffusion(mesh, diffusion=z, source=1, bcs=[sdg.Dirichlet(0)])
    u = sdg.solve_galerkin(sdg.discretise(problem, sdg.IndexSet.total_degree(24, 1)))
    estimate = sdg.estimate(u)
    spatial = estimate.budget.share(Part.SPATIAL) / estimate.error.std
    assert planned(u, excess=0.8 / spatial).plan.refinement
    step = planned(u, excess=0.45 / spatial).plan
    assert step.refinement is None
    assert len(step.indices) > len(u.indices)
