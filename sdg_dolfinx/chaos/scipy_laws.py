"""The distributions of scipy.stats, frozen or of the new kind, as chaospy's."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from .._environment import import_chaospy
from ..policy.machine import ROUND_OFF

chaospy = import_chaospy()

CUT = 1e-15  # The probability of an infinite tail that is left out, as chaospy needs two ends.
SCORES = np.array([-4.0, -2.5, -1.0, -0.3, 0.0, 0.6, 1.0, 2.0, 4.0])  # Where laws are compared.


class FromScipy(chaospy.SimpleDistribution):  # type: ignore[name-defined]
    """A univariate law of scipy.stats. As chaospy does, it spreads an atom over a unit interval.

    Attributes:
        support: The least and the greatest value, which may be infinite.
    """

    def __init__(self, law: Any) -> None:
        is_frozen = hasattr(law, "ppf")
        self._law = law
        self._quantile = law.ppf if is_frozen else law.icdf
        name = _frozen_name(law) if is_frozen else " ".join(str(law).split())
        super().__init__(repr_args=[name])
        self.support = np.array(law.support(), dtype=float)
        if self.support.shape != (2,):
            raise ValueError(f"distribution {name} must be univariate; give a number for each part")
        if np.isnan(self.support).any():
            raise ValueError(f"distribution {name} has arguments that SciPy does not allow")
        if not 0 < (law.var() if is_frozen else law.variance()) < np.inf:
            raise ValueError(f"distribution {name} must have a positive, finite variance")
        self.interpret_as_integer = _is_discrete(law)
        self._ends = self._cut_ends(law.isf if is_frozen else law.iccdf)
        if self.interpret_as_integer:
            self._ends = self._ends.round() + np.array([-0.5, 0.5])
            _require_integers(law, name, self._ends)

    def _cut_ends(self, upper_quantile: Any) -> np.ndarray:
        low, high = self.support
        with np.errstate(all="ignore"):
            low = low if np.isfinite(low) else self._quantile(CUT)
            high = high if np.isfinite(high) else upper_quantile(CUT)
        return np.array([low, high], dtype=float)

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        if not self.interpret_as_integer:
            return self._law.cdf(x)
        atom = np.floor(x + 0.5)
        return self._law.cdf(atom) - self._law.pmf(atom) * (atom + 0.5 - x)

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return self._law.pmf(np.floor(x + 0.5)) if self.interpret_as_integer else self._law.pdf(x)

    def _ppf(self, q: np.ndarray) -> np.ndarray:
        x = self._quantile(q.clip(CUT, 1 - CUT))
        if self.interpret_as_integer:
            x = x + 0.5 - (self._law.cdf(x) - q) / self._law.pmf(x)
        return np.clip(x, *self._ends)

    def _lower(self) -> float:
        return self._ends[0]

    def _upper(self) -> float:
        return self._ends[1]


def translated(distribution: Any) -> Any:
    """Return a law of scipy.stats as one of chaospy, and anything else as it is."""
    if isinstance(distribution, chaospy.Distribution | type):
        return distribution
    if type(distribution).__name__ == "multivariate_normal_frozen":
        return chaospy.MvNormal(distribution.mean, distribution.cov)
    if hasattr(distribution, "freeze"):  # A family, or a law without arguments such as a histogram.
        if distribution.numargs:
            raise TypeError(f"distribution {distribution.name} needs its arguments; call it")
        distribution = distribution.freeze()
    if not (hasattr(distribution, "support") and hasattr(distribution, "cdf")):
        return distribution
    return _simplest(FromScipy(distribution))


def _simplest(law: FromScipy) -> Any:
    """Return chaospy's own normal, uniform or lognormal law if it is one: those have formulas."""
    if law.interpret_as_integer:
        return law
    low, high = law.support
    quantiles = law.inv(ndtr(SCORES))
    median, above = law.inv(ndtr([0.0, 1.0]))
    if np.isinf(low):
        candidate = chaospy.Normal(median, above - median)
    elif np.isfinite(high):
        candidate = chaospy.Uniform(low, high)
    else:
        sigma = np.log((above - low) / (median - low))
        candidate = chaospy.LogNormal(np.log(median - low), sigma, shift=low)
    is_same = np.allclose(
        candidate.inv(ndtr(SCORES)), quantiles, ROUND_OFF, ROUND_OFF * (above - median)
    )
    return candidate if is_same else law


def _is_discrete(law: Any) -> bool:
    """Return whether it has no density, or as a law of the new kind an infinite one."""
    if hasattr(law, "ppf"):
        return not hasattr(law.dist, "pdf")
    return bool(np.isinf(law.pdf(law.icdf(ndtr(SCORES)))).all())


def _require_integers(law: Any, name: str, ends: np.ndarray) -> None:
    atoms = np.arange(ends[0] + 0.5, ends[1])
    lost_in_sum = 1e-6  # Of the probability.
    if law.pmf(atoms).sum() < 1 - lost_in_sum:
        raise ValueError(
            f"distribution {name} is discrete, so its values must be integers; do the arithmetic "
            "on the random datum, as in 0.5 * parameter(distribution)"
        )


def _frozen_name(law: Any) -> str:
    arguments = [*map(str, law.args), *(f"{key}={value}" for key, value in law.kwds.items())]
    return f"{law.dist.name}({', '.join(arguments)})"
