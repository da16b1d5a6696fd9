"""Generated problems in time, and with wells, rivers and inlets, meet their closed forms."""

import pytest

from .trials import USUAL, trial

QUICK = {"time": (14, 18, 23), "wells": (2, 6, 7, 16, 19, 20, 22)}
SLOW = {"time": (0, 2, 3, 4, 6, 8, 15, 17, 19, 20), "wells": (0, 1, 3, 4, 9, 10, 14, 17, 24)}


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
