"""A chaospy distribution and its orthonormal polynomials."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from .._environment import DeferredChaospy
from ..policy.machine import NOISE
from .stieltjes import checked_recurrence

chaospy = DeferredChaospy()

TAIL_SCORES = np.array([-6.0, -3.0, 0.0])  # Normal scores whose quantiles show a tail's shape.
LOGNORMAL_TAIL = 0.01  # Equal steps of the score give ratios this nearly equal in such a tail.


class Law:
    """The distribution of one variable ξ, and the polynomials ψ_k(ξ) orthonormal under it.

    They follow √β_{k+1} ψ_{k+1} = (ξ - α_k) ψ_k - √β_k ψ_{k-1}, so ψ_1 = (ξ - mean) / std.

    Args:
        distribution: A univariate distribution of chaospy or scipy.stats.
        recurrence: Leading α and β, (2, degree + 1), if they are known already.
    """

    def __init__(self, distribution: Any, recurrence: np.ndarray | None = None) -> None:
        distribution = as_chaospy(distribution)
        if not isinstance(distribution, chaospy.Distribution):
            raise TypeError(
                f"distribution must be a chaospy or scipy.stats law, not {distribution!r}"
            )
        if len(distribution) != 1:
            raise ValueError(f"distribution must be univariate, but has {len(distribution)} axes")
        self.distribution = distribution
        first_degree = 8  # Recurrence coefficients computed at first; few runs need more.
        if recurrence is None:
            _check_usable(distribution)
            recurrence = self._compute(first_degree)
        self._recurrence = recurrence
        alpha, beta = recurrence
        if not 0 < beta[1] < np.inf:
            raise ValueError(f"distribution {distribution} must have a positive, finite variance")
        self.mean = float(alpha[0])
        self.std = float(np.sqrt(beta[1]))

    def recurrence(self, degree: int) -> np.ndarray:
        """Return α_k and β_k for k up to `degree`, (2, degree + 1)."""
        known = self._recurrence.shape[1]
        if degree >= known:
            longer = self._compute(2 * degree)  # Doubling keeps the recomputations few.
            self._recurrence = np.hstack([self._recurrence, longer[:, known:]])
        leading = self._recurrence[:, : degree + 1]
        _, beta = leading
        if not (np.isfinite(beta).all() and (beta >= 0).all()):
            raise ValueError(
                f"distribution {self.distribution} has too few finite moments for polynomials "
                f"of degree {degree}; truncate its tails"
            )
        return leading

    @property
    def germ(self) -> "Law":
        """The law of the variable that the ψ_k are polynomials of: ξ's own."""
        return self

    def to_germ(self, xi: np.ndarray) -> np.ndarray:
        """Return that variable for values of ξ."""
        return xi

    def polynomials(self, xi: np.ndarray, degree: int) -> np.ndarray:
        """Return ψ_0 to ψ_degree at `xi`, (degree + 1, *xi.shape)."""
        alpha, beta = self.recurrence(degree)
        psi = np.zeros((degree + 1, *np.shape(xi)))
        psi[0] = 1
        t = self.to_germ(xi)
        for k in range(np.count_nonzero(beta) - 1):
            below = np.sqrt(beta[k]) * psi[k - 1] if k else 0
            psi[k + 1] = ((t - alpha[k]) * psi[k] - below) / np.sqrt(beta[k + 1])
        return psi

    @cached_property
    def reach(self) -> tuple[float, float]:
        """The least and the greatest value of (ξ - mean) / std, infinite where ξ is unbounded."""
        given = (_given_bounds(self.distribution) - self.mean) / self.std
        low, high = np.where(np.isfinite(self.plain_reach), self.plain_reach, given)
        return float(low), float(high)

    @cached_property
    def plain_reach(self) -> tuple[float, float]:
        """The same, but infinite also where the density has died out before a bound."""
        ends = np.array([self.distribution.lower[0], self.distribution.upper[0]], dtype=float)
        if self.distribution.interpret_as_integer:
            ends = np.array([np.ceil(ends[0]), np.floor(ends[1])])
            density = np.ones(2)
        else:
            with np.errstate(all="ignore"):
                density = self.distribution.pdf(ends) * self.std
                ends[0] += self._clearance(ends[0])
        # chaospy ends an infinite tail where the scaled density is below this.
        cut_off_density = 1e-8
        cut_off = (density > 0) & (density < cut_off_density)
        if _is_from_scipy(self.distribution):
            cut_off |= np.isinf(self.distribution.support)
        low, high = np.where(cut_off, [-np.inf, np.inf], (ends - self.mean) / self.std)
        return float(low), float(high)

    def _clearance(self, bound: float) -> float:
        """Return how far ξ stays above its lower bound: 0 unless it shuns it as lognormals do."""
        heights = self.distribution.inv(ndtr(TAIL_SCORES)) - bound
        far, near = np.diff(np.log(heights))
        is_lognormal = abs(far / near - 1) < LOGNORMAL_TAIL
        return NOISE * (self.mean - bound) if is_lognormal else 0.0

    def _compute(self, degree: int) -> np.ndarray:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # Past the last moment; `recurrence` reports that.
            _, high = _given_bounds(self.distribution)
            return checked_recurrence(self.distribution, degree, bool(np.isfinite(high)))


def as_chaospy(distribution: Any) -> Any:
    """Return a law of scipy.stats as one of chaospy, and anything else as it is."""
    from .scipy_laws import translated  # It imports chaospy.

    return translated(distribution)


def _is_from_scipy(distribution: Any) -> bool:
    from .scipy_laws import FromScipy  # It imports chaospy.

    return isinstance(distribution, FromScipy)


def is_arithmetic(distribution: Any) -> bool:
    """Return whether a distribution is the result of chaospy's arithmetic."""
    return isinstance(distribution, chaospy.OperatorDistribution)


def ingredients(distribution: Any) -> list[Any]:
    """Return the distributions that one is made of by arithmetic; else the one itself."""
    if not is_arithmetic(distribution):
        return [distribution]
    return [part for operand in _inner(distribution) for part in ingredients(operand)]


def _inner(distribution: Any) -> list[Any]:
    held = [*distribution._parameters.values(), getattr(distribution, "_dist", None)]
    return [part for part in held if isinstance(part, chaospy.Distribution)]


def _given_bounds(distribution: Any) -> np.ndarray:
    """Return the bounds at which a user has truncated a law, and ±∞ where there are none.

    chaospy's `lower` and `upper` do not tell them from the points where it ends a tail.
    """
    if _is_from_scipy(distribution):
        return distribution.support
    given = distribution._parameters
    inner: Any = getattr(distribution, "_dist", None)
    bounds = np.array([-np.inf, np.inf]) if inner is None else _given_bounds(inner)
    if isinstance(distribution, chaospy.Trunc):
        ends = np.r_[given["lower"], given["upper"]]
        return np.where(ends == np.r_[inner.lower, inner.upper], bounds, ends)
    if isinstance(distribution, chaospy.ShiftScaleDistribution):
        return bounds * np.ravel(given["scale"]) + np.ravel(given["shift"])
    if type(distribution).__name__ in ("trunc_normal", "truncexpon"):
        return np.r_[given.get("a", 0.0), given["b"]]
    return bounds if isinstance(distribution, chaospy.J) else np.array([-np.inf, np.inf])


def _holds_atoms(distribution: Any) -> bool:
    return distribution.interpret_as_integer or any(map(_holds_atoms, _inner(distribution)))


def _check_usable(distribution: Any) -> None:
    """Refuse what chaospy lets one build but not use, or would use as another law."""
    if any(isinstance(part, chaospy.ItemDistribution) for part in ingredients(distribution)):
        raise ValueError(
            f"distribution {distribution} depends on the other components of a joint "
            "distribution; only `parameter` takes those, and only of MvNormal and MvLogNormal"
        )
    if distribution.stochastic_dependent:
        raise ValueError(
            f"distribution {distribution} depends on several random variables; make a parameter "
            "of each and combine those, as in parameter(first) + 0.1 * parameter(second)"
        )
    if _holds_atoms(distribution) and not distribution.interpret_as_integer:
        raise ValueError(
            f"distribution {distribution} is made from a discrete one, and chaospy takes it for "
            "continuous; give the discrete one itself and do the arithmetic on the random datum, "
            "as in 100 * parameter(distribution). A discrete law cannot be truncated"
        )
    try:
        with np.errstate(all="ignore"):
            low, high = distribution.inv(np.array([0.25, 0.75]))
    except Exception as error:
        advice = "check its arguments: a lower bound lies below the upper, and a scale is positive"
        if is_arithmetic(distribution):
            for part in ingredients(distribution):
                _check_usable(part)
            advice = "do the arithmetic on the random datum, as in 2 * parameter(distribution) + 1"
        raise ValueError(
            f"distribution {distribution} cannot be evaluated by chaospy ({error!r}); {advice}"
        ) from error
    if not low < high:
        raise ValueError(f"distribution {distribution} must have a positive, finite variance")
