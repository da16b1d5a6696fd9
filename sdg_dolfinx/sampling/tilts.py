"""Importance sampling, one variable at a time: laws of the normal score to draw from instead.

A tilt that is fitted to earlier samples follows whatever holds the variance, be it a heavy tail or
a narrow peak where a wind vanishes. It is Lepage's VEGAS, with cross-validation.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

REACH = 7.5  # Of the scores that are drawn; 6e-14 of the mass lies beyond.
KNOTS = np.linspace(-REACH, REACH, 4097)  # So close that the weights are smooth to 1 %.
FLOOR = 1e-9  # A density too small to matter, which keeps the levels apart in floating point.
WIDTHS = (1.25, 1.6)  # Normal laws that are tried beside the fitted one.
SAFE_WIDTH = 2.2  # A fitted tilt keeps a part of this width, which goes on looking into the tails,
SAFE_SHARE = 0.2  # and a part of the law itself, which bounds the weights. Each has this share.
LEAST_IN_BIN = 8  # Samples; with fewer, a bin's height is noise.
LEAST_GAIN = 1.1  # Of the mean square: a tilt that gains less is not worth its rougher integrand.
SHORTLIST = 12  # Variables that are tried again once the best one is tilted, ...
MOST_TILTS = 8  # ... until so many are. Beyond that, the weights' own noise takes over.


@dataclass(frozen=True, eq=False)
class Tilt:
    """A law of the normal score whose density is constant between knots.

    Attributes:
        knots: Ascending scores.
        levels: The distribution function there.
    """

    knots: np.ndarray
    levels: np.ndarray

    @classmethod
    def of_density(cls, knots: np.ndarray, density: np.ndarray) -> "Tilt":
        """Return the law whose density at the knots is about a multiple of some values."""
        levels = np.cumsum(np.r_[0, np.diff(knots) * (density[1:] + density[:-1])])
        return cls(knots, levels / levels[-1])

    @classmethod
    def widened(cls, width: float, centre: float = 0.0) -> "Tilt":
        """Return the normal law of a greater deviation, or about another centre."""
        return cls.of_density(KNOTS, _normal(KNOTS - centre, width) + FLOOR)

    def scores(self, uniform: np.ndarray) -> np.ndarray:
        """Return the quantiles."""
        return np.interp(uniform, self.levels, self.knots)

    def weights(self, scores: np.ndarray) -> np.ndarray:
        """Return the standard normal density over this one."""
        interval = np.searchsorted(self.knots[1:-1], scores)
        density = np.diff(self.levels) / np.diff(self.knots)
        return _normal(scores) / density[interval]


def fitted(
    scores: Mapping[int, np.ndarray], weights: np.ndarray, sizes: np.ndarray
) -> tuple[dict[int, Tilt], float]:
    """Return tilts for an integrand, and the factor by which they should lower its mean square.

    Args:
        scores: Those of the variables that may be tilted, each (samples,).
        weights: Of the samples.
        sizes: The square of the integrand at the samples.
    """
    present = np.sum(weights**2 * sizes)
    masses = weights * sizes  # They sum to the mean square under the tilts so far.
    tilts: dict[int, Tilt] = {}
    candidates = list(scores)
    while candidates and len(tilts) < MOST_TILTS:
        trials = {variable: _best(scores[variable], masses) for variable in candidates}
        candidates.sort(key=lambda variable: trials[variable][1].sum())
        best = candidates.pop(0)
        tilt, tilted = trials[best]
        if LEAST_GAIN * tilted.sum() > masses.sum():
            break
        tilts[best] = tilt
        masses = tilted
        del candidates[SHORTLIST:]
    return tilts, float(present / masses.sum())


def _best(scores: np.ndarray, masses: np.ndarray) -> tuple[Tilt, np.ndarray]:
    """Return the best tilt of one variable, and the masses under it as cross-validation shows."""
    held_out = np.empty(len(masses))
    odd = np.arange(len(masses)) % 2 == 1
    for fold in (odd, ~odd):
        tilt = _histogram(scores[~fold], masses[~fold])
        held_out[fold] = masses[fold] * tilt.weights(scores[fold])
    trials = [(_histogram(scores, masses), held_out)]
    trials += [(tilt, masses * tilt.weights(scores)) for tilt in _WIDENED]
    return min(trials, key=lambda trial: trial[1].sum())


def _histogram(scores: np.ndarray, masses: np.ndarray) -> Tilt:
    """Return the tilt that is best for these samples, made safe."""
    order = np.argsort(scores)
    scores = scores[order]
    starts = np.arange(0, len(scores), max(LEAST_IN_BIN, int(len(scores) ** 0.5)))
    edges = np.r_[-REACH, scores[starts[1:]], REACH]
    low, high = edges[:-1], edges[1:]
    probability = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
    ratios = np.sqrt(np.add.reduceat(masses[order], starts) / probability)
    middles = np.add.reduceat(scores, starts) / np.diff(np.r_[starts, len(scores)])

    knots = np.union1d(KNOTS, middles)
    best = _normal(knots) * np.exp(np.interp(knots, middles, np.log(ratios + FLOOR * ratios.max())))
    best /= np.trapezoid(best, knots)
    safe = _normal(knots) + _normal(knots, SAFE_WIDTH)
    return Tilt.of_density(knots, (1 - 2 * SAFE_SHARE) * best + SAFE_SHARE * safe)


def _normal(scores: np.ndarray, width: float = 1.0) -> np.ndarray:
    return np.exp(-((scores / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))


_WIDENED = [Tilt.widened(width) for width in WIDTHS]
