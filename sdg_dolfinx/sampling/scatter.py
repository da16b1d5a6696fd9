"""The statistics of randomised points: an error from the scatter of independent scramblings.

Each of the S scramblings gives an unbiased estimate e_s of a number or a field. Their average has
the standard error (Σ ‖e_s − ē‖² / (S (S − 1)))^½, however even the points within each one are.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, fdtri

from ..ratios import ratios

SCRAMBLINGS = 8  # Points take them in turn.
BY_SCRAMBLING = tuple(slice(k, None, SCRAMBLINGS) for k in range(SCRAMBLINGS))
CONFIDENCE = 0.96  # Of `Scatter.bound` and `Scatter.floor`.

# From estimates (scramblings, ...) to their inner products, (..., scramblings, scramblings).
Gram = Callable[[np.ndarray], np.ndarray]


def of_numbers(estimates: np.ndarray) -> np.ndarray:
    """The `Gram` of numbers, each on its own."""
    return np.einsum("s...,t...->...st", estimates, estimates)


def by_scrambling(values: np.ndarray) -> np.ndarray:
    """Return the averages (scramblings, ...) of values at consecutive points, (points, ...)."""
    return values.reshape(-1, SCRAMBLINGS, *values.shape[1:]).mean(axis=0)


def per_deviation(variance_change: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return δσ = δ(σ²) / 2σ, for a small change of the variance."""
    return ratios(variance_change, 2 * np.sqrt(variance))


@dataclass(frozen=True)
class Scatter:
    """How estimates differ between the scramblings; for several numbers, as arrays.

    Attributes:
        error: The standard error of their average.
        freedom: In about how many independent directions f they differ: 1 for a number.
    """

    error: np.ndarray
    freedom: np.ndarray

    @classmethod
    def of(cls, estimates: np.ndarray, gram: Gram = of_numbers) -> "Scatter":
        """Return that of estimates (scramblings, ...); collective if `gram` is.

        For the Gram matrix G of the centred estimates, tr G² / (tr G)² is about
        (S + f) / ((S − 1) f + 2). That gives f, up to the 50 that eight estimates can tell.
        """
        G = gram(estimates - estimates.mean(axis=0))
        trace = np.trace(G, axis1=-2, axis2=-1)
        overlap = np.sum(ratios(G, trace[..., None, None]) ** 2, axis=(-2, -1))
        inverse = ((SCRAMBLINGS - 1) * overlap - 1) / (SCRAMBLINGS - 2 * overlap)
        return cls(np.sqrt(trace / (SCRAMBLINGS * (SCRAMBLINGS - 1))), 1 / inverse.clip(1 / 50, 1))

    @property
    def bound(self) -> np.ndarray:
        """What the error stays below: (error / standard error)² has the law F(f, (S − 1) f)."""
        return self.error * fdtri(self.freedom, (SCRAMBLINGS - 1) * self.freedom, CONFIDENCE) ** 0.5

    @property
    def floor(self) -> np.ndarray:
        """What the error stays above, by the law χ²(f) / f: near zero for few directions."""
        return self.error * (chdtri(self.freedom, CONFIDENCE) / self.freedom) ** 0.5
