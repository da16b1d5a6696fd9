"""The sampling error of a mean and a standard deviation, from independent scramblings."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, fdtri

from ...sampling.cell_quadrature import CellQuadrature
from ...sampling.design import SCRAMBLINGS
from ...sampling.ensemble import Ensemble
from ...sampling.sums import Sums
from ..estimate import ratio
from ..modes import Split

CONFIDENCE = 0.96  # Of the bound on the sampling error.
FASTEST_RATE = 1.5  # Of scrambled Sobol' points. A quicker fall of their spread is luck.
MOST_FREEDOM = 50  # The scramblings cannot tell more directions from so many.


@dataclass(frozen=True)
class Scatter:
    """How the estimates of a field differ between the scramblings.

    Attributes:
        error: The root mean square of the L² error of their average.
        freedom: In about how many independent directions they differ.
    """

    error: float
    freedom: float

    @classmethod
    def of(cls, quadrature: CellQuadrature, estimates: np.ndarray) -> "Scatter":
        """Return that of fields (scramblings, owned cells, points) (collective)."""
        gram = quadrature.gram(estimates - estimates.mean(axis=0))
        error = np.sqrt(np.trace(gram) / (SCRAMBLINGS * (SCRAMBLINGS - 1)))
        # For f directions and m = SCRAMBLINGS - 1, this is about (m + f + 1) / (m f + 2).
        overlap = ratio(np.sum(gram**2), np.trace(gram) ** 2) or 1.0
        inverse = ((SCRAMBLINGS - 1) * overlap - 1) / (SCRAMBLINGS - 2 * overlap)
        return cls(float(error), 1 / float(np.clip(inverse, 1 / MOST_FREEDOM, 1)))

    @property
    def bound(self) -> float:
        """What the error stays below, with the probability `CONFIDENCE`."""
        return self.error * fdtri(self.freedom, (SCRAMBLINGS - 1) * self.freedom, CONFIDENCE) ** 0.5

    @property
    def floor(self) -> float:
        """What the error stays above, with that probability: near zero if it has few directions."""
        return self.error * (chdtri(self.freedom, CONFIDENCE) / self.freedom) ** 0.5


@dataclass(frozen=True, eq=False)
class Statistics:
    """The mean and the variance of samples, each (owned cells, points), and their scatter."""

    mean: np.ndarray
    variance: np.ndarray
    scatter: Split[Scatter]

    @classmethod
    def of(cls, ensemble: Ensemble, sums: Sums) -> "Statistics":
        """Return those of some of an ensemble's sums (collective)."""
        quadrature = ensemble.quadrature
        weights = sums.weights[:, None, None] / sums.weights.mean()
        values = quadrature.values(sums.values) / sums.weights.mean()
        squares = sums.squares / sums.weights.mean()
        offset = quadrature.values(sums.offset)
        about_mean = squares - 2 * offset * values + weights * offset**2
        variance = sums.variance(quadrature)
        of_mean = Scatter.of(quadrature, values - weights * offset)
        of_std = Scatter.of(quadrature, per_deviation(about_mean - weights * variance, variance))
        return cls(quadrature.values(ensemble.centre) + offset, variance, Split(of_mean, of_std))


def sampling_error(ensemble: Ensemble, statistics: Statistics) -> Split[float]:
    """Return bounds on the absolute L² errors of mean and deviation (collective)."""
    bounds = np.array([scatter.bound for scatter in statistics.scatter])
    if ensemble.earlier_sums:
        earlier = Statistics.of(ensemble, ensemble.earlier_sums).scatter
        bounds = np.maximum(bounds, [scatter.bound / 2**FASTEST_RATE for scatter in earlier])
    deviation = ensemble.quadrature.integral(statistics.variance) ** 0.5
    return Split(bounds[0], max(bounds[1], outlying_share(ensemble) / 2 * deviation))


def per_deviation(variance_change: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the change of the standard deviation that goes with a small one of the variance."""
    return variance_change / np.where(variance > 0, 2 * np.sqrt(variance), np.inf)


def outlying_share(ensemble: Ensemble) -> float:
    """Return the share of the variance by which the largest sample stands out.

    Under a heavy tail another such sample may be missing from all the scramblings at once.
    """
    parts = np.sort(ensemble.weights * np.abs(ensemble.distances - ensemble.explained))
    return ratio(parts[-1] - parts[-SCRAMBLINGS], float(ensemble.weights @ ensemble.distances))
