"""What eight scramblings say of an error holds as often as it claims."""

import numpy as np
import pytest
from scipy import stats

from sdg_dolfinx.sampling.scatter import CONFIDENCE, SCRAMBLINGS, Scatter

TRIALS = 2000


@pytest.mark.parametrize(
    "deviations",
    [np.ones(1), np.ones(4), np.ones(300), 1 / np.arange(1, 301)],
    ids=["one", "few", "many", "falling"],
)
def test_the_error_lies_below_its_bound_and_above_its_floor(deviations):
    noise = np.random.default_rng(0).standard_normal((TRIALS, SCRAMBLINGS, len(deviations)))
    estimates = deviations * noise
    errors = np.linalg.norm(estimates.mean(axis=1), axis=1)
    scatters = [Scatter.of(each, lambda v: v @ v.T) for each in estimates]
    bounds = np.array([scatter.bound for scatter in scatters])
    assert np.mean(errors <= bounds) > CONFIDENCE - 0.03
    assert np.mean(errors >= [scatter.floor for scatter in scatters]) > CONFIDENCE - 0.06
    if len(deviations) == 300 == deviations.sum():
        assert np.median(bounds / errors) < 1.25


def test_numbers_get_the_interval_of_student():
    estimates = np.random.default_rng(1).standard_normal((SCRAMBLINGS, 2, 3))
    _, upper = stats.t.interval(CONFIDENCE, SCRAMBLINGS - 1, scale=stats.sem(estimates))
    np.testing.assert_allclose(Scatter.of(estimates).bound, upper)
    assert Scatter.of(np.ones(SCRAMBLINGS)).bound == 0
