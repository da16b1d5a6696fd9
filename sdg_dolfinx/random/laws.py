"""A chaospy distribution and its orthonormal polynomials."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np

from .._environment import import_chaospy

chaospy = import_chaospy()

FIRST_DEGREE = 8  # Recurrence coefficients computed at first; few runs need more.
CUT_OFF_DENSITY = 1e-8  # chaospy ends an infinite tail where the scaled density is below this.
HEAVY_TAIL = 1e9  # Such an end this many quartile ranges away means that the variance is infinite.
EXHAUSTED = 1e-16  # A relative β this small means that a discrete law has no more polynomials.


class Law:
    """The distribution of one variable ξ, and the polynomials ψ_k(ξ) orthonormal under it.

    They follow √β_{k+1} ψ_{k+1} = (ξ - α_k) ψ_k - √β_k ψ_{k-1}, so ψ_1 = (ξ - mean) / std.

    Args:
        distribution: A univariate chaospy distribution.
        recurrence: Leading α and β, (2, degree + 1), if they are known already.
    """

    def __init__(self, distribution: Any, recurrence: np.ndarray | None = None) -> None:
        if not isinstance(distribution, chaospy.Distribution):
            raise TypeError(f"distribution must be a chaospy distribution, not {distribution!r}")
        if len(distribution) != 1:
            raise ValueError(f"distribution must be univariate, but has {len(distribution)} axes")
        self.distribution = distribution
        if recurrence is None:
            quartiles = np.ptp(distribution.inv(np.array([0.25, 0.75])))
            if 0 < HEAVY_TAIL * quartiles < distribution.upper[0] - distribution.lower[0]:
                raise ValueError(f"distribution {distribution} has no finite variance")
            recurrence = self._compute(FIRST_DEGREE)
        self._recurrence = recurrence
        if not 0 < recurrence[1, 1] < np.inf:
            raise ValueError(f"distribution {distribution} must have a positive, finite variance")
        self.mean, self.std = float(recurrence[0, 0]), float(np.sqrt(recurrence[1, 1]))

    def recurrence(self, degree: int) -> np.ndarray:
        """Return α_k and β_k for k up to `degree`, (2, degree + 1)."""
        if degree >= (known := self._recurrence.shape[1]):
            self._recurrence = np.hstack([self._recurrence, self._compute(2 * degree)[:, known:]])
        leading = self._recurrence[:, : degree + 1]
        if not (np.isfinite(leading[1]).all() and (leading[1] >= 0).all()):
            raise ValueError(
                f"distribution {self.distribution} has too few finite moments for polynomials "
                f"of degree {degree}; truncate its tails"
            )
        return leading

    def polynomials(self, xi: np.ndarray, degree: int) -> np.ndarray:
        """Return ψ_0 to ψ_degree at `xi`, (degree + 1, *xi.shape)."""
        alpha, beta = self.recurrence(degree)
        psi = np.zeros((degree + 1, *np.shape(xi)))
        psi[0] = 1
        for k in range(np.count_nonzero(beta) - 1):
            below = np.sqrt(beta[k]) * psi[k - 1] if k else 0
            psi[k + 1] = ((xi - alpha[k]) * psi[k] - below) / np.sqrt(beta[k + 1])
        return psi

    @cached_property
    def reach(self) -> tuple[float, float]:
        """The least and the greatest value of ψ_1, infinite where ξ is unbounded."""
        ends = np.array([self.distribution.lower[0], self.distribution.upper[0]], dtype=float)
        if self.distribution.interpret_as_integer:
            ends = np.array([np.ceil(ends[0]), np.floor(ends[1])])
        with np.errstate(all="ignore"):
            density = self.distribution.pdf(ends) * self.std
        cut_off = (density > 0) & (density < CUT_OFF_DENSITY)
        low, high = np.where(cut_off, [-np.inf, np.inf], (ends - self.mean) / self.std)
        return float(low), float(high)

    def _compute(self, degree: int) -> np.ndarray:
        rule = "discrete" if self.distribution.interpret_as_integer else "clenshaw_curtis"
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # Past the last moment; `recurrence` reports that.
            (found,) = chaospy.construct_recurrence_coefficients(
                degree, self.distribution, rule=rule
            )
        alpha, beta = np.array(found, dtype=float)
        exhausted = np.maximum.accumulate(np.abs(beta[2:]) <= EXHAUSTED * beta[1])
        alpha[2:][exhausted], beta[2:][exhausted] = alpha[0], 0
        return np.array([alpha, beta])
