"""The sampling error of a mean and a standard deviation, of a field or of goals."""

from dataclasses import dataclass

import numpy as np

from ...ratios import ratio
from ...sampling.ensemble import Ensemble
from ...sampling.scatter import SCRAMBLINGS, Scatter, by_scrambling, per_deviation
from ...sampling.sums import Sums


@dataclass(frozen=True, eq=False)
class Statistics:
    """The mean and the variance of samples, and bounds (2, ...) on the errors of mean and std."""

    mean: np.ndarray
    variance: np.ndarray
    bounds: np.ndarray

    @classmethod
    def of_field(cls, ensemble: Ensemble, sums: Sums) -> "Statistics":
        """Return those of some sums, with moments at the quadrature points (collective)."""
        quadrature = ensemble.quadrature
        weights = sums.weights[:, None, None] / sums.weights.mean()
        values = quadrature.values(sums.values) / sums.weights.mean()
        squares = sums.squares / sums.weights.mean()
        offset = quadrature.values(sums.offset)
        about_mean = squares - 2 * offset * values + weights * offset**2
        variance = sums.variance(quadrature)

        changes = (
            values - weights * offset,
            per_deviation(about_mean - weights * variance, variance),
        )
        bounds = np.array([Scatter.of(change, quadrature.gram).bound for change in changes])
        return cls(quadrature.values(ensemble.centre) + offset, variance, bounds)

    @classmethod
    def of_numbers(cls, values: np.ndarray, weights: np.ndarray) -> "Statistics":
        """Return those of samples (samples, numbers)."""
        mean = np.average(values, axis=0, weights=weights)
        variance = np.average((values - mean) ** 2, axis=0, weights=weights)
        changes = values - mean, per_deviation((values - mean) ** 2 - variance, variance)
        relative = weights[:, None] / weights.mean()
        bounds = [Scatter.of(by_scrambling(relative * change)).bound for change in changes]
        return cls(mean, variance, np.array(bounds))

    @property
    def moments(self) -> np.ndarray:
        """The mean and the deviation."""
        return np.array([self.mean, np.sqrt(self.variance)])


def sampling_error(
    ensemble: Ensemble, whole: Statistics, half: Statistics | None, deviation: np.ndarray | float
) -> np.ndarray:
    """Return bounds (2, ...) that neither a lucky scatter nor a heavy tail can lower.

    The error of n scrambled Sobol' points falls like n^(−3/2) at best (Owen, 1997), so a quicker
    fall from the first `half` of the samples is luck. And under a heavy tail, another sample like
    the largest may be missing from all the scramblings at once.
    """
    of_mean, of_std = np.maximum(whole.bounds, half.bounds / 2**1.5 if half else 0)
    parts = np.sort(ensemble.weights * np.abs(ensemble.distances - ensemble.explained))
    outlying = ratio(parts[-1] - parts[-SCRAMBLINGS], float(ensemble.weights @ ensemble.distances))
    return np.array([of_mean, np.maximum(of_std, outlying / 2 * deviation)])
