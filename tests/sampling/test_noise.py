"""What eight scramblings say of an error holds as often as it claims."""

import numpy as np
import pytest

from sdg_dolfinx.estimators.sampled.noise import CONFIDENCE, Scatter
from sdg_dolfinx.sampling.design import SCRAMBLINGS

TRIALS = 2000


class Euclidean:
    @staticmethod
    def gram(values):
        return values @ values.T


@pytest.mark.parametrize(
    "deviations",
    [np.ones(1), np.ones(4), np.ones(300), 1 / np.arange(1, 301)],
    ids=["one", "few", "many", "falling"],
)
def test_the_error_lies_below_its_bound_and_above_its_floor(deviations):
    noise = np.random.default_rng(0).standard_normal((TRIALS, SCRAMBLINGS, len(deviations)))
    estimates = deviations * noise
    errors = np.linalg.norm(estimates.mean(axis=1), axis=1)
    scatters = [Scatter.of(Euclidean, each) for each in estimates]
    bounds = np.array([scatter.bound for scatter in scatters])
    assert np.mean(errors <= bounds) > CONFIDENCE - 0.03
    assert np.mean(errors >= [scatter.floor for scatter in scatters]) > CONFIDENCE - 0.06
    if len(deviations) == 300 == deviations.sum():
        assert np.median(bounds / errors) < 1.25
