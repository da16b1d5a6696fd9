"""The check in space of a run in time or of several stages: samples on graded and halved meshes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..estimators.budget import Part
from ..estimators.estimate import Estimate
from ..estimators.finer.levels import DOUBTFUL, ENDLESS, FinerMeshes, geometric_sum
from ..estimators.series_budget import SeriesBudget
from ..policy.estimation import ESTIMATION
from ..sampling.scatter import SCRAMBLINGS
from .samples.discontinuous import Discontinuous
from .samples.level import Level
from .statistics.telescope import Telescope
from .statistics.tier import Tier


def checked_on_finer_meshes[E: Estimate](
    estimate: E, level: Level, tiers: Sequence[Tier], seed: int, count: int = SCRAMBLINGS
) -> tuple[E, int]:
    """Return an estimate raised to what those show beyond their noise, and the solves (collective).

    Args:
        estimate: Of a solution on the level's mesh.
        level: The scheme on that mesh.
        tiers: Their sum is that solution.
        seed: The user's.
        count: Of the samples on each mesh.
    """
    job = level.job
    finer = FinerMeshes(estimate)
    levels = [level]
    changes: list[np.ndarray] = []

    def refine(coarse: Level) -> None:
        """Go on to the next mesh, and find what it changes against a coarser level."""
        mesh = finer.steps[len(changes)].mesh
        mesh = mesh if mesh.comm.size == 1 else mesh.replica()
        levels.append(Level(job, mesh, level.degree, Discontinuous))
        del levels[:-2]  # No coarser one is needed again.
        tier = Tier(tiers[0].comm, levels[-1], coarse, job.randomness.stream(seed, 1))
        tier.grow(count)
        changes.append(Telescope(tiers, None if job.goals else mesh).sure_change(tier))

    for _ in finer.steps:
        refine(levels[-1])
    *graded, halving = changes
    budget = estimate.budget
    assert isinstance(budget, SeriesBudget)
    # Under an offset a mean may change much within its tolerance, but its deviation is then unsure.
    largest = np.broadcast_to(halving.max(axis=0), halving.shape)
    is_probability = budget.is_probability[:, None]
    if budget.share(np.where(is_probability, halving, largest)) > DOUBTFUL and finer.deepen():
        refine(levels[-2])
        halving = np.maximum(halving, changes[-1])

    singular = np.zeros(halving.shape)
    if graded:
        is_flux = level.functionals.is_flux[:, None] if job.goals else False  # It may be infinite.
        first, second = graded
        slowest = np.where(is_flux, ENDLESS, finer.slowest)
        sizes = [change.max(axis=(0, 2))[:, None] for change in graded]
        singular = first + geometric_sum(sizes[0], sizes[1], slowest) * second
        beyond = singular**2 - estimate.at_singular_points**2
        budget = budget.raised(Part.SINGULAR, np.sqrt(beyond.clip(0)))
    budget = budget.raised(Part.SPATIAL, singular + halving / (1 - ESTIMATION.saturation))
    return replace(estimate, budget=budget), 2 * count * len(changes)
