"""The tiers of a run, and the estimate of their error. Everything is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..estimators.budget import Part, Tolerance
from ..estimators.estimate import Estimate
from ..estimators.series_budget import SeriesBudget, are_probabilities, with_layers
from ..galerkin.system import SpatialSystem
from ..policy.estimation import ESTIMATION
from ..policy.machine import RESOLVED
from ..ratios import ratios
from ..sampling.ensemble import LEAST_SAMPLES, PILOT_SAMPLES
from .samples.level import Job, Level
from .statistics.telescope import Telescope
from .statistics.tier import Tier


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """The terms of the telescoping sum.

    Attributes:
        tiers: From the coarsest up. The last is that of one more degree, on the result's mesh.
        level: That of the result: the product's scheme at the user's degree.
        probe: One more degree sees more of a whole field, and may resolve it as poorly. So this
            tier, which is no part of the sum, has one more degree with the same waves.
    """

    tiers: Sequence[Tier]
    level: Level
    probe: Tier | None = None

    @property
    def job(self) -> Job:
        """What is solved."""
        return self.level.job

    @property
    def space(self) -> SpatialSystem:
        """That of the user's problem there."""
        return self.level.space

    @property
    def num_dofs(self) -> int:
        """The unknowns of one sample."""
        return self.level.space.num_dofs

    @property
    def num_samples(self) -> int:
        """On all tiers."""
        return sum(tier.count for tier in self.tiers)

    @property
    def num_variables(self) -> int:
        """Those that the sampler draws; a whole field has its noise beside them."""
        return sum(self.job.randomness.design.terms.values())

    @property
    def least_counts(self) -> np.ndarray:
        """The fewest samples that each tier is trusted with."""
        counts = [LEAST_SAMPLES, *[PILOT_SAMPLES] * (len(self.tiers) - 2), PILOT_SAMPLES // 2]
        return np.array(counts) * bool(len(self.job.model.variables))

    def telescope(self) -> Telescope:
        """Return the sum that the target is about."""
        return Telescope(self.tiers, None if self.job.goals else self.level.mesh)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class MultilevelEstimate(Estimate[Hierarchy]):
    """The `Estimate` of a hierarchy.

    Attributes:
        telescope: Its moments.
        noises: The sampling error of each tier, (tiers, 2, quantities, times).
        unresolved: The part of the spatial error that the probe has shown.
    """

    budget: SeriesBudget
    telescope: Telescope
    noises: np.ndarray
    unresolved: np.ndarray

    @classmethod
    def of(cls, hierarchy: Hierarchy, tolerance: Tolerance) -> "MultilevelEstimate":
        """Take the bias from one more degree, although the moments hold that correction too."""
        tiers = hierarchy.tiers
        top = tiers[-1]
        job = hierarchy.job
        telescope = hierarchy.telescope()
        is_random = len(job.model.variables) > 0
        noises = is_random * np.array(
            [
                telescope.noise(term, tier.count, is_base=tier is tiers[0])
                for term, tier in zip(telescope.terms, tiers, strict=True)
            ]
        )
        values = telescope.values
        values[1] *= is_random
        sizes = np.hypot(*values).max(axis=1)
        spread = ratios(values[1].max(axis=1), sizes)[:, None]
        spatial = telescope.change(telescope.terms[-1]) / (1 - ESTIMATION.saturation)
        spatial *= hierarchy.level.shortfall
        is_moment = ~are_probabilities(job.goals)[:, None]
        spatial[1] *= is_random | ~is_moment
        unresolved = telescope.sure_change(hierarchy.probe) if hierarchy.probe else 0 * spatial
        shares = ratios(top.shares, top.shares.sum(axis=1, keepdims=True))
        cell_shares = np.broadcast_to(shares[:, None], (*values.shape, shares.shape[1]))
        if not job.goals:  # The layers are taken to vary as much as the field.
            layers = np.array([top.layers, spread**2 * top.layers])[:, None]
            spatial, cell_shares = with_layers(spatial, shares, layers, layers.sum(axis=-1))
        # The samples' errors in time differ by less than their size, but by more than the samples.
        lags = np.array([top.lags * is_moment, top.lags * np.where(is_moment, np.sqrt(spread), 1)])
        parts = {
            Part.SPACE: spatial + unresolved,
            Part.TIME: lags,
            Part.SAMPLING: np.linalg.norm(noises, axis=0),
        }
        # Sums of squares and Krylov spaces keep fewer digits than a solve.
        floor = RESOLVED * (10 if job.model.evolution or not job.goals else 1)
        noise = floor * (top.summands if job.goals else sizes)
        budget = SeriesBudget.summed(
            tolerance, job.goals, values, parts, noise, margins=telescope.margins
        )
        return cls(
            approximation=hierarchy,
            budget=budget,
            cell_shares=cell_shares,
            telescope=telescope,
            noises=noises,
            unresolved=unresolved,
        )

    @property
    def has_enough_samples(self) -> bool:
        """Whether each tier has so many that its scatter can be trusted."""
        hierarchy = self.approximation
        return bool(([tier.count for tier in hierarchy.tiers] >= hierarchy.least_counts).all())

    @property
    def is_met(self) -> bool:
        """Whether that is so, and the errors are within their tolerance."""
        return self.has_enough_samples and super().is_met

    def sure_bias(self, standard_errors: float) -> float:
        """Return the mesh's share of the tolerance, beyond so many standard errors of noise.

        A probability counts as large as it may be, since a few samples can miss its event.
        """
        top = self.approximation.tiers[-1]
        noise = self.telescope.noise(self.telescope.terms[-1], top.count, is_scaled=True)
        noise *= standard_errors / 2 * self.approximation.level.shortfall
        budget = self.budget
        unseen = budget.of(Part.SAMPLING) * budget.is_probability[:, None]
        generous = replace(budget, values=budget.values + unseen)
        return generous.share(np.maximum(budget.of(Part.SPATIAL) - noise, self.unresolved))
