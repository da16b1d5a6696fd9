"""Which levels to sample on, and how often (Giles, 2008).

A tier whose samples have the variance V and the cost C gets N ∝ √(V / C) of them. The whole then
costs (Σ √(V C))², so a coarser level pays if it lowers that sum.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..mesh.refined import RefinedMesh
from ..policy.adaptivity import SHARES
from ..policy.machine import HELD_VALUES, ROUND_OFF
from ..sampling.scatter import SCRAMBLINGS
from .hierarchy import MultilevelEstimate
from .samples.lagrange import map_size
from .statistics.telescope import Term
from .statistics.tier import Tier

GROWTH = 4  # Of a tier in one step, at most: progress is shown, and Sobol' points may gain more.


def foreseen_counts(estimate: MultilevelEstimate, aim: float) -> np.ndarray:
    """Return the cheapest counts whose total error is `aim` times the allowed one."""
    budget = estimate.budget
    tiers = estimate.approximation.tiers
    counts = np.array([tier.count for tier in tiers], dtype=float)
    costs = np.array([tier.work for tier in tiers])
    squares = np.array([budget.scaled(noise).ravel() ** 2 for noise in estimate.noises])
    bias = budget.scaled(budget.total).ravel() ** 2 - squares.sum(axis=0)
    squares = squares.clip(max=1 / ROUND_OFF)  # A probability of 0 is allowed no error at all.
    room = (aim**2 - bias).clip(aim**2 / 3)
    variances = counts[:, None] * squares / room
    wanted = np.maximum(counts, estimate.approximation.least_counts)
    # Each round gives more to the tier that lowers the worst error the most for its work.
    while (errors := (1 / wanted) @ variances).max() > 1:
        wanted[np.argmax(variances[:, errors.argmax()] / (wanted**2 * costs))] *= 1.05
    return wanted


def next_counts(tiers: Sequence[Tier], wanted: np.ndarray) -> list[int]:
    """Return counts on the way to the wanted ones, in whole blocks that keep Sobol' points even."""
    counts = []
    for tier, count in zip(tiers, wanted, strict=True):
        count = min(count, max(GROWTH * tier.count, 32 * SCRAMBLINGS * (tier is tiers[0])))
        block = max(2 ** int(np.log2(count) - 3), SCRAMBLINGS)
        counts.append(tier.count if count <= tier.count else int(np.ceil(count / block)) * block)
    return counts


def cheaper_levels(meshes: Sequence[RefinedMesh], degree: int) -> Iterator[tuple[RefinedMesh, int]]:
    """Yield meshes of the run with degrees of continuous elements, ever coarser."""
    cells = np.inf
    for mesh in reversed(meshes):
        is_first = mesh is meshes[0]
        if (2 if is_first else 3) * mesh.num_cells <= cells and map_size(
            mesh, min(degree, 2)
        ) <= 16 * HELD_VALUES:
            cells = mesh.num_cells
            yield mesh, min(degree, 2)
    if degree > 1 and map_size(meshes[0], 1) <= 16 * HELD_VALUES:
        yield meshes[0], 1


def pays(estimate: MultilevelEstimate, tier: Tier) -> bool:
    """Return whether a tier's coarse level should take over most samples of its fine one."""
    assert tier.coarse
    telescope = estimate.telescope
    term = telescope.term(tier)
    alone, of_change = (
        estimate.budget.share(telescope.noise(each, tier.count)) for each in (Term(term.fine), term)
    )
    split = of_change * np.sqrt(tier.work) + alone * np.sqrt(tier.coarse.level.work)
    margin = 0.75  # So few samples may well understate a variance.
    return bool(split < margin * alone * np.sqrt(tier.fine.level.work))


def is_detour(estimate: MultilevelEstimate, lower: Tier, upper: Tier) -> bool:
    """Return whether one tier would cost less than two that meet in a level, and show no more bias.

    Its variance is taken to be the sum of theirs.
    """
    assert lower.coarse
    deviation = np.hypot(_deviation(estimate, lower), _deviation(estimate, upper))
    direct = deviation * np.sqrt(lower.coarse.level.work + upper.fine.level.work)
    bias = estimate.budget.share(estimate.telescope.sure_change(lower))
    return bool(direct < effort(estimate, [lower, upper]) and bias < SHARES.space / 2)


def effort(estimate: MultilevelEstimate, tiers: Sequence[Tier]) -> float:
    """Return Σ √(V C) over some tiers (collective)."""
    return sum(_deviation(estimate, tier) * tier.work**0.5 for tier in tiers)


def _deviation(estimate: MultilevelEstimate, tier: Tier) -> float:
    """Return the sampling error that one sample of a tier would leave, over the tolerance."""
    telescope = estimate.telescope
    noise = telescope.noise(telescope.term(tier), tier.count)
    return float(estimate.budget.share(noise) * np.sqrt(tier.count))
