"""Recurrence coefficients of a distribution for which chaospy has no formula.

chaospy's own fallback spreads one rule over the whole range and works with powers of ξ. It loses
digits far from the origin, and is wrong by per cents or more where the density is unbounded.
"""

from typing import Any

import numpy as np
from scipy.special import roots_sh_legendre

GAUSS_POINTS = 24  # In a panel: exact for the square of a polynomial of any degree in practice.
PANELS = 64  # Of equal probability, and as many of equal length, which find kinks and gaps.
TAILS = 2.0 ** -np.arange(7, 47)  # Probabilities beyond the outer panels, halved to round-off.
FAR = 1e-10  # The probability of a far tail, ...
FAR_SHARE = 0.01  # ... which holds more of the variance than this only if that has no limit.


def discretised_recurrence(distribution: Any, degree: int) -> np.ndarray:
    """Return α_k and β_k for k up to `degree`, (2, degree + 1), by Stieltjes's procedure."""
    xi, weights = _quadrature(distribution)
    mean = weights @ xi
    t = xi - mean
    squares = weights * t**2
    below = np.cumsum(weights)
    far = (below < FAR) | (below - weights > 1 - FAR)
    if squares[far].sum() > FAR_SHARE * squares.sum():
        raise ValueError(f"distribution {distribution} has no finite variance; truncate its tails")

    alpha, beta = np.zeros((2, degree + 1))
    psi = np.sqrt(weights)[None]  # The polynomials so far, times the roots of the weights.
    beta[0] = 1
    exhausted = 1e-16  # A relative β this small means that a discrete law has no more polynomials.
    for k in range(degree + 1):
        alpha[k] = t @ psi[k] ** 2
        following = t * psi[k]
        for _ in range(2):  # Twice is enough for orthogonality to round-off.
            following -= (psi @ following) @ psi
        if k == degree or following @ following <= exhausted * squares.sum():
            break
        beta[k + 1] = following @ following
        psi = np.vstack([psi, following / np.sqrt(beta[k + 1])])
    return np.array([alpha + mean, beta])


def _quadrature(distribution: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return ascending points, and weights that sum to one."""
    low = distribution.lower[0]
    high = distribution.upper[0]
    if distribution.interpret_as_integer:
        xi = np.arange(np.ceil(low), np.floor(high) + 1)
        lengths = np.ones(len(xi))
    else:
        quantiles = distribution.inv(np.r_[TAILS, np.arange(1, PANELS) / PANELS, 1 - TAILS])
        edges = np.r_[quantiles, np.linspace(low, high, PANELS + 1)]
        edges = np.unique(edges[np.isfinite(edges)].clip(low, high))
        points, shares = roots_sh_legendre(GAUSS_POINTS)
        xi = (edges[:-1, None] + np.outer(np.diff(edges), points)).ravel()
        lengths = np.outer(np.diff(edges), shares).ravel()
    weights = np.nan_to_num(lengths * distribution.pdf(xi), posinf=0).clip(0)
    return xi, weights / weights.sum()
