"""Polynomials for laws that span decades: those of the underlying normal or uniform variable.

The polynomials of a lognormal variable are not complete (Ernst, Mugler, Starkloff and Ullmann,
2012), so no estimate that is built on them can see what is missing. Those of a log-uniform one
converge very slowly.
"""

from functools import cache, cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import ndtr, ndtri, roots_hermitenorm, roots_legendre

from ..policy.machine import ROUND_OFF
from .laws import Law, chaospy
from .quantiles import quantiles

# A lognormal law is this skewed at σ = 0.31. Its own polynomials then still hold 1/ξ to 3e-4.
WIDE_SKEWNESS = 1.0
# Of that skewness: what the logarithm may keep. A gamma law's keeps a half, and needs no germ.
LOG_SYMMETRY = 0.25
SHIFTED_SYMMETRY = 1e-3  # The same from a fitted origin, which only a shifted lognormal passes.
GAUSS_POINTS = 256  # Integrate ξ ψ_j ψ_k for any degree that a run can afford.

_chosen: WeakKeyDictionary[Law, "TransformedLaw | None"] = WeakKeyDictionary()


class TransformedLaw(Law):
    """A law whose ψ_k are Hermite polynomials of its normal score, or Legendre ones of its rank.

    Args:
        law: The law with its own polynomials.
        origin: log(ξ - origin) is about symmetric.

    Attributes:
        origin: As the argument.
        moments: The first two α and β of ξ's own polynomials.
    """

    def __init__(self, law: Law, origin: float) -> None:
        self.moments = law.recurrence(1)
        super().__init__(law.distribution, self.moments)
        self.origin = origin
        self._is_bounded = bool(np.isfinite(law.plain_reach).all())
        table = quantiles(law)
        self._scores, self._logs = _continued(table.scores, _logs(table.values, origin))

    @cached_property
    def germ(self) -> Law:
        """Uniform on [-1, 1] if ξ is bounded, and else standard normal."""
        return Law(chaospy.Uniform(-1, 1) if self._is_bounded else chaospy.Normal(0, 1))

    def to_germ(self, xi: np.ndarray) -> np.ndarray:
        """Return the underlying variable for values of ξ."""
        scores = np.interp(_logs(xi, self.origin), self._logs, self._scores)
        return 2 * ndtr(scores) - 1 if self._is_bounded else scores

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        """Return ξ at normal scores, also far beyond the ends of its table of quantiles."""
        return self.origin + np.exp(np.interp(scores, self._scores, self._logs))

    def recurrence(self, degree: int) -> np.ndarray:
        """Return α_k and β_k of the germ for k up to `degree`, (2, degree + 1)."""
        return self.germ.recurrence(degree)

    def products(self, degree: int) -> np.ndarray:
        """Return E[(ξ - mean) / std ψ_j ψ_k] for j and k up to `degree`."""
        t, weights = _gauss_rule(self._is_bounded)
        xi = self.at_scores(ndtri((t + 1) / 2) if self._is_bounded else t)
        psi = self.germ.polynomials(t, degree) * np.sqrt(weights / weights.sum())
        products = (psi * (xi - self.mean) / self.std) @ psi.T
        products[0, 0] = 0
        return np.where(np.abs(products) > ROUND_OFF, products, 0.0)


def suited(law: Law) -> Law:
    """Return the law with the polynomials that suit a nonlinear function of its variable."""
    if law not in _chosen:
        origin = _origin_of_decades(law)
        _chosen[law] = None if origin is None else TransformedLaw(law, origin)
    return _chosen[law] or law


def at_scores(law: Law, scores: np.ndarray) -> np.ndarray:
    """Return the values of a variable at normal scores."""
    return law.at_scores(scores) if isinstance(law, TransformedLaw) else quantiles(law)(scores)


@cache
def _gauss_rule(is_bounded: bool) -> tuple[np.ndarray, np.ndarray]:
    return (roots_legendre if is_bounded else roots_hermitenorm)(GAUSS_POINTS)


def _origin_of_decades(law: Law) -> float | None:
    """Return the point from which a law is spread over decades; None for a narrow law."""
    alpha, _ = law.recurrence(1)
    skewness = (alpha[1] - alpha[0]) / law.std
    if law.distribution.interpret_as_integer or skewness <= WIDE_SKEWNESS:
        return None
    table = quantiles(law)
    weights = np.exp(-(table.scores**2) / 2)
    for origin, symmetry in ((0.0, LOG_SYMMETRY), (_shift(table.values), SHIFTED_SYMMETRY)):
        if origin <= table.values[0]:
            logs = _logs(table.values, origin)
            logs -= np.average(logs, weights=weights)
            second, third = (np.average(logs**k, weights=weights) for k in (2, 3))
            if abs(third) / second**1.5 < symmetry * skewness:
                return origin
    return None


def _shift(values: np.ndarray) -> float:
    """Return the origin from which three equally spaced quantiles are in geometric progression."""
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    return float(min((low * high - middle**2) / (low + high - 2 * middle), values[0]))


def _logs(values: np.ndarray, origin: float) -> np.ndarray:
    return np.log(np.maximum(values - origin, np.finfo(float).tiny))


def _continued(scores: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a table with straight continuations, which are exact for a lognormal law."""
    slope_span = 64  # Intervals at each end of a table, whose slope continues it.
    step = scores[slope_span] - scores[0]
    farthest_score = 40.0  # The Gauss-Hermite points lie within this.
    lowest = logs[0] - (logs[slope_span] - logs[0]) / step * (farthest_score + scores[0])
    highest = logs[-1] + (logs[-1] - logs[-1 - slope_span]) / step * (farthest_score - scores[-1])
    return np.r_[-farthest_score, scores, farthest_score], np.r_[lowest, logs, highest]
