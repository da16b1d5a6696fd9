"""Generated problems in time, and with wells, rivers and inlets, meet their closed forms."""

import pytest

import sdg_dolfinx as sdg

from .families import case_of
from .trials import USUAL, trial

QUICK = {"time": (14, 18, 23), "wells": (2, 6, 7, 16, 19, 20, 22)}
SLOW = {"time": (0, 2, 3, 4, 6, 8, 15, 17, 19, 20), "wells": (0, 1, 3, 4, 9, 10, 14, 17, 24, 70041)}


@pytest.mark.parametrize(
    ("kind", "seed"),
    [(kind, seed) for kind, seeds in QUICK.items() for seed in seeds]
    + [pytest.param(kind, seed, marks=pytest.mark.slow) for kind in SLOW for seed in SLOW[kind]],
)
def test_the_true_error_is_within_the_tolerance(kind, seed):
    found = trial(seed, kind)
    assert found.converged, found
    assert found.true <= USUAL, found


@pytest.mark.parametrize(
    "seed", [50028, 50084, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (50065, 60010))]
)
def test_an_arrival_that_the_first_mesh_smears_away_is_found(seed):
    found = trial(seed, "time")
    assert found.converged, found
    assert found.true <= USUAL, found


def test_an_event_that_the_first_samples_miss_costs_no_refinement():
    case, rtol = case_of(70054, "time")
    series = sdg.solve(case.problem, rtol=rtol, max_dofs=20_000, **case.options)
    assert series.converged
    assert case.errors(series)[1] <= USUAL * rtol


@pytest.mark.slow
@pytest.mark.parametrize("seed", [60034, 60054])
def test_an_offset_hides_no_error_of_the_deviation(seed):
    found = trial(seed, "time")
    assert found.converged, found
    assert found.true <= USUAL, found


@pytest.mark.slow
def test_a_well_that_the_first_mesh_smears_is_not_taken_to_be_harmless():
    case, _ = case_of(60070, "time")
    series = sdg.solve(case.problem, atol=0.05, seed=1, **case.options)
    assert series.converged
    assert series.goals[0].value[-1] == pytest.approx(0.518, abs=USUAL * 0.05)
