"""Importance sampling: proposal densities for normal scores.

That of one variable, fitted to earlier samples, follows whatever holds the variance, be it a heavy
tail or a narrow peak where a wind vanishes. It is VEGAS (Lepage, 1978), with cross-validation.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..policy.machine import NOISE

REACH = 7.5  # Of the scores that are drawn; 6e-14 of the mass lies beyond.
KNOTS = np.linspace(-REACH, REACH, 4097)  # So close that the weights are smooth to 1 %.


@dataclass(frozen=True, eq=False)
class ProposalDensity:
    """A law of the normal score whose density is constant between knots.

    Attributes:
        knots: Ascending scores.
        levels: The distribution function there.
    """

    knots: np.ndarray
    levels: np.ndarray

    @classmethod
    def of_density(cls, knots: np.ndarray, density: np.ndarray) -> "ProposalDensity":
        """Return the law whose density at the knots is about a multiple of some values."""
        levels = np.cumsum(np.r_[0, np.diff(knots) * (density[1:] + density[:-1])])
        return cls(knots, levels / levels[-1])

    @classmethod
    def widened(cls, width: float) -> "ProposalDensity":
        """Return the normal law of a greater deviation."""
        return cls.of_density(KNOTS, _normal(KNOTS, width) + NOISE)

    def scores(self, uniform: np.ndarray) -> np.ndarray:
        """Return the quantiles."""
        return np.interp(uniform, self.levels, self.knots)

    def weights(self, scores: np.ndarray) -> np.ndarray:
        """Return the standard normal density over this one."""
        interval = np.searchsorted(self.knots[1:-1], scores)
        density = np.diff(self.levels) / np.diff(self.knots)
        return _normal(scores) / density[interval]


@dataclass(frozen=True, eq=False)
class Mixture:
    """Standard normal laws of the leading scores about several centres.

    Attributes:
        centres: (laws, leading variables).
        shares: The probability of each law.
    """

    centres: np.ndarray
    shares: np.ndarray

    def shifts(self, uniform: np.ndarray) -> np.ndarray:
        """Return the centre that each uniform number selects, (leading variables, points)."""
        return self.centres[np.searchsorted(np.cumsum(self.shares)[:-1], uniform)].T

    def weights(self, scores: np.ndarray) -> np.ndarray:
        """Return the standard normal density over this one, 1 / Σ_k p_k exp(c_k·z − ½|c_k|²)."""
        exponents = self.centres @ scores - np.sum(self.centres**2, axis=1, keepdims=True) / 2
        return 1 / (self.shares @ np.exp(exponents))


def fitted(
    scores: Mapping[int, np.ndarray],
    weights: np.ndarray,
    sizes: np.ndarray,
    *,
    least_gain: float = 1.1,
    most: int = 8,
    shortlist: int = 12,
) -> tuple[dict[int, ProposalDensity], float]:
    """Return densities for an integrand, and the factor by which they should lower its square.

    Args:
        scores: Those of the variables that may get one, each (samples,).
        weights: Of the samples.
        sizes: The square of the integrand at the samples.
        least_gain: A density that gains less is not worth its rougher integrand.
        most: With more densities, the noise of the weights takes over.
        shortlist: So many variables are tried again, once the best has its density.
    """
    present = np.sum(weights**2 * sizes)
    masses = weights * sizes  # They sum to the mean square under the proposals so far.
    proposals: dict[int, ProposalDensity] = {}
    candidates = list(scores)
    while candidates and len(proposals) < most:
        trials = {variable: _best(scores[variable], masses) for variable in candidates}
        candidates.sort(key=lambda variable: trials[variable][1].sum())
        best = candidates.pop(0)
        proposal, reweighted = trials[best]
        if least_gain * reweighted.sum() > masses.sum():
            break
        proposals[best] = proposal
        masses = reweighted
        del candidates[shortlist:]
    return proposals, float(present / masses.sum())


def _best(scores: np.ndarray, masses: np.ndarray) -> tuple[ProposalDensity, np.ndarray]:
    """Return the best density of one variable, and the masses under it by cross-validation."""
    held_out = np.empty(len(masses))
    odd = np.arange(len(masses)) % 2 == 1
    for fold in (odd, ~odd):
        proposal = _histogram(scores[~fold], masses[~fold])
        held_out[fold] = masses[fold] * proposal.weights(scores[fold])
    trials = [(_histogram(scores, masses), held_out)]
    normal = map(ProposalDensity.widened, (1.25, 1.6))
    trials += [(proposal, masses * proposal.weights(scores)) for proposal in normal]
    return min(trials, key=lambda trial: trial[1].sum())


def _histogram(
    scores: np.ndarray, masses: np.ndarray, defensive: float = 0.2, wide: float = 2.2
) -> ProposalDensity:
    """Return the density ∝ φ(z) √E[f² | z], which is the best for the integrand f, made safe.

    It is mixed with `defensive` shares of φ, which bounds the weights (Hesterberg, 1995), and of a
    `wide` normal law, which goes on looking into the tails.
    """
    order = np.argsort(scores)
    scores = scores[order]
    starts = np.arange(0, len(scores), max(8, int(len(scores) ** 0.5)))
    edges = np.r_[-REACH, scores[starts[1:]], REACH]
    low, high = edges[:-1], edges[1:]
    probability = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
    ratios = np.sqrt(np.add.reduceat(masses[order], starts) / probability)
    middles = np.add.reduceat(scores, starts) / np.diff(np.r_[starts, len(scores)])

    knots = np.union1d(KNOTS, middles)
    best = _normal(knots) * np.exp(np.interp(knots, middles, np.log(ratios + NOISE * ratios.max())))
    best /= np.trapezoid(best, knots)
    safe = _normal(knots) + _normal(knots, wide)
    return ProposalDensity.of_density(knots, (1 - 2 * defensive) * best + defensive * safe)


def _normal(scores: np.ndarray, width: float = 1.0) -> np.ndarray:
    return np.exp(-((scores / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
