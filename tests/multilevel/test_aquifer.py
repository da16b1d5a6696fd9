"""Rough fields meet independent references, with nothing left uncounted."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from scipy import stats

import sdg_dolfinx as sdg
from tests.multilevel import aquifer
from tests.multilevel.aquifer import at, excess, flow_and_plume

slow = pytest.mark.slow


@pytest.mark.parallel
@pytest.mark.parametrize("rtol", [0.08, pytest.param(0.02, marks=slow)])
def test_flow_and_plume_are_one_problem(rtol, shared_path):
    _, plume = flow_and_plume()
    solution = sdg.solve(plume, target=aquifer.receptor, rtol=rtol)
    assert solution.converged and not solution.uncounted
    assert excess(solution.goals[0], aquifer.RECEPTOR, rtol) < 1
    discharge = solution.flow.flux(at(1000))
    assert excess(discharge, aquifer.DISCHARGE, rtol) < 1
    # More water leaves less time for decay, and so more of the solute leaves with it.
    samples = [each.sample(500) for each in (discharge, solution.flux(at(1000)))]
    assert np.corrcoef(samples)[0, 1] > 0.5
    missing = solution.balance().missing
    assert abs(missing.mean) + missing.std < 1e-8

    solution.save(shared_path / "plume.h5")
    loaded = sdg.load(shared_path / "plume.h5")
    assert loaded.goals[0].quantile(0.9) == solution.goals[0].quantile(0.9)
    assert loaded.flow.at([500, 240]).std == pytest.approx(solution.flow.at([500, 240]).std)
    assert (loaded.goals[0] / loaded.flow.flux(at(1000))).mean > 0


def test_the_discharge_alone_is_sampled_at_once():
    flow, _ = flow_and_plume()
    solution = sdg.solve(flow, target=aquifer.discharge, rtol=0.02)
    assert solution.converged and solution.history.samples.all()
    assert excess(solution.goals[0], aquifer.DISCHARGE, 0.02) < 1


@slow
def test_the_probability():
    goal = sdg.Probability(aquifer.receptor, above=aquifer.LIMIT)
    solution = sdg.solve(flow_and_plume()[1], target=goal, atol=0.02)
    assert solution.converged
    assert solution.goals[0].value == pytest.approx(aquifer.ABOVE, abs=0.02)


@slow
def test_the_breakthrough():
    times = aquifer.IN_TIME["times"]
    series = sdg.solve(flow_and_plume()[1], times=times, target=aquifer.receptor, rtol=0.03)
    assert series.converged
    assert excess(series.goals[0], aquifer.IN_TIME, 0.03) < 1


@pytest.mark.parametrize(
    ("length", "log_std"),
    [(0.2, 1.0), pytest.param(0.03, 2.0, marks=[slow, pytest.mark.timeout(900)])],
)
def test_the_median_of_a_flow_cell_is_one_by_duality(length, log_std):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    K = sdg.lognormal_field(mesh, sdg.SeparableExponential(length), median=1, log_std=log_std)
    bcs = [sdg.Dirichlet(1, at(0)), sdg.Dirichlet(0, at(1))]
    goal = sdg.Probability(sdg.Flux(at(1)), above=1)
    solution = sdg.solve(
        sdg.ConvectionDiffusion(mesh, diffusion=K, bcs=bcs), target=goal, atol=0.03
    )
    assert solution.converged
    assert solution.goals[0].value == pytest.approx(0.5, abs=0.03)


@slow
@pytest.mark.filterwarnings("ignore:this result was sampled")
def test_sobol_indices_by_input_count_what_no_polynomial_fits():
    """u = leak × g(K), so the indices follow from the moments of u and of the leak."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
    K = sdg.lognormal_field(mesh, sdg.Exponential(0.1), median=1, log_std=1, name="K")
    leak = sdg.parameter(stats.uniform(0.6, 0.8), name="leak")
    problem = sdg.ConvectionDiffusion(mesh, diffusion=K, source=leak, bcs=[sdg.Dirichlet(0)])
    solution = sdg.solve(problem, target=sdg.PointValue([0.1, 0.45]), rtol=0.07)
    (goal,) = solution.goals
    of_leak = 0.8**2 / 12
    of_field = (goal.std**2 + goal.mean**2) / (1 + of_leak) - goal.mean**2
    first = np.array([of_field, of_leak * goal.mean**2]) / goal.std**2
    assert [source.name for source in solution.inputs] == ["K", "leak"]
    assert goal.sobol(by="input") == pytest.approx(first, abs=0.05)
    assert goal.sobol(total=True, by="input") == pytest.approx(1 - first[::-1], abs=0.05)
