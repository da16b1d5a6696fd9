"""Recurrence coefficients of a distribution, checked against its distribution function.

chaospy's formulas and densities are wrong for some laws and arguments. The distribution function
decides, since samples are drawn from it. chaospy's own fallback is not used: it loses digits far
from the origin, and is wrong by per cents or more where the density is unbounded.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import roots_sh_legendre

GAUSS_POINTS = 24  # In a panel: exact for the square of a polynomial of any degree in practice.
PANELS = 64  # Of equal probability, and as many of equal length, which find kinks and gaps.
TAILS = 2.0 ** -np.arange(7, 47)  # Probabilities beyond the outer panels, halved to round-off.
FAR = 1e-10  # The probability of a far tail, ...
FAR_SHARE = 0.01  # ... which holds more of the variance than this only if that has no limit.
AGREEMENT = 1e-3  # Of the deviation: two sources whose moments differ by more are two laws.


@dataclass(frozen=True, eq=False)
class Atoms:
    """A quadrature rule for a law.

    Attributes:
        xi: Ascending points.
        weights: They sum to one.
        beyond: The probability above the last point, where chaospy has cut a tail off.
    """

    xi: np.ndarray
    weights: np.ndarray
    beyond: float = 0.0

    @property
    def far_share(self) -> float:
        """The share of the variance in the far tails."""
        t = self.xi - self.weights @ self.xi
        squares = self.weights * t**2
        below = np.cumsum(self.weights)
        is_far = (below < FAR) | (below - self.weights > 1 - FAR)
        return float((squares[is_far].sum() + self.beyond * t[-1] ** 2) / squares.sum())

    def agree_with(self, recurrence: np.ndarray) -> bool:
        """Return whether a recurrence has their mean and deviation.

        Its deviation may be greater if the tails are heavy, as the atoms lack what lies beyond.
        """
        (mean, _), (_, variance) = recurrence[:, :2]
        (own_mean, _), (_, own_variance) = self.recurrence(1)
        excess = 1 - np.sqrt(own_variance / variance)
        is_heavy = self.far_share > AGREEMENT**2
        is_centred = abs(mean - own_mean) <= AGREEMENT * np.sqrt(variance)
        return bool(is_centred and excess >= -AGREEMENT and (is_heavy or excess <= AGREEMENT))

    def recurrence(self, degree: int) -> np.ndarray:
        """Return α_k and β_k for k up to `degree`, (2, degree + 1), by Stieltjes's procedure."""
        mean = self.weights @ self.xi
        t = self.xi - mean
        # A β this small means that a discrete law has no more polynomials.
        exhausted = 1e-16 * self.weights @ t**2
        alpha, beta = np.zeros((2, degree + 1))
        psi = np.sqrt(self.weights)[None]  # The polynomials so far, times the roots of the weights.
        beta[0] = 1
        for k in range(degree + 1):
            alpha[k] = t @ psi[k] ** 2
            following = t * psi[k]
            for _ in range(2):  # Twice is enough for orthogonality to round-off.
                following -= (psi @ following) @ psi
            if k == degree or following @ following <= exhausted:
                break
            beta[k + 1] = following @ following
            psi = np.vstack([psi, following / np.sqrt(beta[k + 1])])
        return np.array([alpha + mean, beta])


def checked_recurrence(distribution: Any, degree: int, is_bounded_above: bool) -> np.ndarray:
    """Return α_k and β_k for k up to `degree`, (2, degree + 1).

    They come from the most precise source that agrees with the distribution function: chaospy's
    formula, else its density, else that function itself.
    """
    edges = _panels(distribution)
    trusted = _of_distribution_function(distribution, edges, is_bounded_above)
    try:
        formula = np.array(distribution.ttr(np.arange(degree + 1)), dtype=float).reshape(2, -1)
        formula[1, 0] = 1  # The total probability.
        if trusted.agree_with(formula):
            return formula
    except NotImplementedError:
        pass
    if not trusted.far_share <= FAR_SHARE:
        raise ValueError(f"distribution {distribution} has no finite variance; truncate its tails")
    precise = _of_density(distribution, edges).recurrence(degree)
    return precise if trusted.agree_with(precise) else trusted.recurrence(degree)


def _panels(distribution: Any) -> np.ndarray:
    """Return the edges of the panels; chaospy spreads an atom over the unit interval around it."""
    low = distribution.lower[0]
    high = distribution.upper[0]
    if distribution.interpret_as_integer:
        return np.arange(np.ceil(low), np.floor(high) + 2) - 0.5
    quantiles = distribution.inv(np.r_[TAILS, np.arange(1, PANELS) / PANELS, 1 - TAILS])
    edges = np.r_[quantiles, np.linspace(low, high, PANELS + 1)]
    return np.unique(edges[np.isfinite(edges)].clip(low, high))


def _of_distribution_function(distribution: Any, edges: np.ndarray, is_bounded: bool) -> Atoms:
    """Return the midpoints of small intervals, each with its probability."""
    if not distribution.interpret_as_integer:
        steps = np.arange((len(edges) - 1) * GAUSS_POINTS + 1) / GAUSS_POINTS
        edges = np.interp(steps, np.arange(len(edges)), edges)
    levels = np.fmax.accumulate(np.nan_to_num(distribution.fwd(edges)))
    weights = np.diff(levels)
    beyond = 0.0 if is_bounded else 1 - levels[-1]
    return Atoms((edges[1:] + edges[:-1]) / 2, weights / weights.sum(), beyond)


def _of_density(distribution: Any, edges: np.ndarray) -> Atoms:
    points, shares = roots_sh_legendre(1 if distribution.interpret_as_integer else GAUSS_POINTS)
    xi = (edges[:-1, None] + np.outer(np.diff(edges), points)).ravel()
    lengths = np.outer(np.diff(edges), shares).ravel()
    weights = np.nan_to_num(lengths * distribution.pdf(xi), posinf=0).clip(0)
    return Atoms(xi, weights / weights.sum())
