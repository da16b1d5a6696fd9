"""The fluxes and balances of a hierarchy as modes, (times, modes, columns of `Accounts`).

Those of the coarsest level are corrected so that each column has its multilevel variance. To scale
each column would not do: a coarse level's fluxes vary too much from facet to facet, while their
sum is right. So the few directions that the facets share are corrected by regression, and only the
rest is scaled. Everything is collective.
"""

from collections.abc import Sequence

import numpy as np

from ..galerkin.balance.accounts import Accounts
from ..policy.machine import NOISE
from ..ratios import ratios
from .statistics.tier import Side, Tier

SHARED = 4  # Directions: so many slopes can be fitted to the first samples of a tier.


def corrected_outflow(tiers: Sequence[Tier], stage: int, modes: np.ndarray) -> np.ndarray:
    """Return the mean and the corrected modes, for the coarsest level's modes without the mean.

    What scaling leaves missing of a sample's balance is spread again. Each term takes a share of
    that in proportion to its variance.
    """
    own = tiers[-1].fine.level.schemes[stage].stage
    accounts = Accounts(own.mesh.root)
    mean, variance = _moments(tiers, stage)
    firsts = [[side.first_outflows(t.comm, stage) for side in t.sides] for t in tiers[1:]]
    for time, at_time in enumerate(modes):
        mixtures, tests = _shared_directions(at_time[:, accounts.fluxes])
        shared = mixtures.T @ at_time
        rest = at_time - mixtures @ shared
        for tier, (fine, coarse) in zip(tiers[1:], firsts, strict=True):
            scores = coarse[:, time, accounts.fluxes] @ tests
            shared += _slopes(scores, (fine - coarse)[:, time], tier.weights[: len(fine)])
        left = variance[time] - (shared**2).sum(axis=0)
        at_time[:] = mixtures @ shared + _scaled(rest, np.minimum(left, 4 * (rest**2).sum(axis=0)))
        at_time[:] = _scaled(at_time, variance[time])

    is_term = np.zeros(mean.shape[1], dtype=bool)
    is_term[accounts.columns[accounts.open]] = is_term[accounts.in_zones] = True
    is_term[-1] |= own.state is not None
    weights = (modes**2).sum(axis=1, keepdims=True) * is_term
    modes -= (modes @ is_term)[..., None] * ratios(weights, weights.sum(axis=2, keepdims=True))
    return np.concatenate([mean[:, None], modes], axis=1)


def _moments(tiers: Sequence[Tier], stage: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance, each (times, columns).

    The few samples of a tier may have another variance than all, and its change is scaled with it.
    """

    def moments(tier: Tier, side: Side) -> tuple[np.ndarray, np.ndarray]:
        mean, square = side.summed(tier.comm, stage).outflow / tier.weights.sum()
        return mean, square - mean**2

    base, *others = tiers
    mean, variance = moments(base, base.fine)
    for tier in others:
        (fine_mean, fine), (coarse_mean, coarse) = (moments(tier, side) for side in tier.sides)
        mean = mean + fine_mean - coarse_mean
        variance = variance + (fine - coarse) * ratios(variance, coarse).clip(0.25, 4)
    return mean, variance


def _shared_directions(fluxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first principal components of modes (modes, facets), and what gives their scores.

    The shapes are (modes, directions) and (facets, directions).
    """
    squares, mixtures = np.linalg.eigh(fluxes @ fluxes.T)
    kept = np.flatnonzero(squares > NOISE * squares.max(initial=0))[-SHARED:]
    return mixtures[:, kept], fluxes.T @ mixtures[:, kept] / squares[kept]


def _slopes(scores: np.ndarray, changes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fit changes (samples, columns) by scores of unit variance, as far as the samples vary."""
    roots = np.sqrt(weights)[:, None]
    x, y = (roots * (a - np.average(a, axis=0, weights=weights)) for a in (scores, changes))
    return np.linalg.pinv(x, rcond=0.2) @ y


def _scaled(modes: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return modes * np.sqrt(ratios(variance.clip(0), (modes**2).sum(axis=0)))
