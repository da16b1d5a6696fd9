"""The steps of the loop for multilevel sampling.

The mesh is adapted on a few samples. Cheaper levels then go underneath, and the samples grow.
Every rank holds the meshes whole, and takes the same decisions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

from mpi4py import MPI

import numpy as np

from ..adapt import memory
from ..adapt.methods.calibration import Calibration
from ..adapt.methods.sampling_method import WORK
from ..adapt.planning import stuck
from ..adapt.refining import refinement_of
from ..adapt.step import Continued, Settings, Stopped
from ..chaos.indices import IndexSet
from ..estimators.budget import Part
from ..mesh.refined import RefinedMesh
from ..mesh.refinement import divisible
from ..parallel import bulk
from ..policy.adaptivity import SHARES, STEPS
from ..policy.estimation import LEVELS
from ..policy.machine import HELD_VALUES, NOISE
from ..sampling.ensemble import PILOT_SAMPLES
from ..sampling.scatter import SCRAMBLINGS
from .allocation import (
    GROWTH,
    cheaper_levels,
    effort,
    foreseen_counts,
    is_detour,
    next_counts,
    pays,
)
from .finer_check import checked_on_finer_meshes
from .hierarchy import Hierarchy, MultilevelEstimate
from .samples.continuous import Continuous
from .samples.discontinuous import Discontinuous
from .samples.level import Job, Level
from .statistics.sketch import Sketch
from .statistics.tier import Tier

MOST_NUMBERS = HELD_VALUES  # Samples times goals and times that a tier holds.


@dataclass(frozen=True, eq=False)
class MultilevelPlan:
    """What a step does; at most one of these is set.

    Attributes:
        mesh: A finer one.
        counts: More samples on each tier.
        descends: Whether to put cheaper levels underneath.
        restores: Whether to put back the level of the user's degree, which was left out.
        job: With a tighter tolerance in time, or fewer waves. All then starts afresh.
    """

    mesh: RefinedMesh | None = None
    counts: Sequence[int] = ()
    descends: bool = False
    restores: bool = False
    job: Job | None = None


class Multilevel:
    """A `Method` that keeps its tiers.

    Args:
        comm: The ranks.
        job: What to solve.
        meshes: Those so far, each refined from the one before.
        settings: The user's.
    """

    def __init__(
        self, comm: MPI.Comm, job: Job, meshes: Sequence[RefinedMesh], settings: Settings
    ) -> None:
        self._comm = comm
        self._job = job
        self._meshes = list(meshes)
        self._settings = settings
        self._calibration = Calibration()
        self._streams = count(2)
        self._has_descended = False
        self._cheap: dict[tuple[RefinedMesh, int], Tier] = {}  # Bases outlive a refinement.
        self._tiers: list[Tier] = []
        self._detour: list[Tier] = []  # The two tiers that the last stands for, if it does.
        self._solves = 0
        self._cells_tried = 0
        self._probe: Tier | None = None
        self._start()

    def solve(self, counts: Sequence[int]) -> Hierarchy:
        """Solve for the samples that the tiers lack; with no counts, for the first few."""
        for tier, wanted in zip(
            self._tiers, counts or [SCRAMBLINGS] * len(self._tiers), strict=True
        ):
            self._grow(tier, wanted)
        self._job.options.petsc.warn_of_unused(self._comm)
        if self._probe:
            self._grow(self._probe, SCRAMBLINGS)
        return self._hierarchy

    def estimate(self, hierarchy: Hierarchy) -> MultilevelEstimate:
        """Take the bias from the last tier, and the sampling error from all."""
        found = MultilevelEstimate.of(hierarchy, self._settings.target.tolerance)
        found = self._calibration.applied(found)
        solves, self._solves = self._solves, 0
        remark = ""
        if self._has_descended and len(self._job.model.variables) and not found.is_met:
            remark = f"about {foreseen_counts(found, self._aim(found)).sum():,.0f} foreseen"
        return replace(found, solves=solves, remark=remark)

    def check(self, estimate: MultilevelEstimate) -> MultilevelEstimate:
        """Compare with solves on finer meshes, and look at what the fields lack."""
        on_finer_meshes = partial(
            checked_on_finer_meshes, estimate, self._level, self._tiers, self._settings.seed
        )
        checked, solves = on_finer_meshes()
        if not checked.is_met and self._may_be_chance(checked):
            checked, more = on_finer_meshes(min(self._tiers[-1].count, PILOT_SAMPLES))
            solves += more
        self._calibration.learn(estimate, checked)
        remark = "" if checked.is_met else "finer meshes show more error than was estimated"
        obstacle = self._lack(estimate)
        return replace(checked, solves=estimate.solves + solves, remark=remark, obstacle=obstacle)

    def mark(
        self, estimate: MultilevelEstimate, _: np.recarray
    ) -> Continued[MultilevelPlan] | Stopped:
        """Lower the bias until it leaves room to the samples, and then their error."""
        budget = estimate.budget
        aim = self._aim(estimate) / SHARES.aim
        bias = self._sure_bias(estimate)
        if estimate.obstacle:
            return Stopped(estimate.obstacle)
        if budget.share(Part.TIME) > max(LEVELS.time * aim, bias):
            if self._job.rtol_in_time <= NOISE:
                return Stopped("the error in time stays too large in the largest Krylov space")
            tighter = replace(self._job, rtol_in_time=self._job.rtol_in_time / 30)
            return Continued(MultilevelPlan(job=tighter))
        if self._detour and effort(estimate, self._tiers[-1:]) > 2 * effort(estimate, self._detour):
            return Continued(MultilevelPlan(restores=True))  # Its first samples were misleading.
        if bias > SHARES.space * aim or not len(self._job.model.variables):
            return self._second_look(estimate) or self._smoother(estimate) or self._finer(estimate)
        if not self._has_descended:
            return Continued(MultilevelPlan(descends=True))
        if budget.excess_of_numbers > 1:
            return self._finer(estimate)
        return self._more_samples(estimate)

    def refine(self, estimate: MultilevelEstimate, plan: MultilevelPlan) -> Sequence[int]:
        """Change the tiers, and return the counts that they are to have."""
        if plan.descends:
            self._descend(estimate)
        if plan.restores:
            self._tiers[-1:], self._detour = self._detour, []
        if plan.descends or plan.restores:
            return self._hierarchy.least_counts.tolist()
        if plan.job:
            self._job = plan.job
            self._cheap.clear()
        if plan.mesh:
            self._meshes.append(plan.mesh)
        if plan.job or plan.mesh:
            self._start()
        elif self._probe and estimate.unresolved.any():  # That too may be chance.
            self._grow(self._probe, min(2 * self._probe.count, PILOT_SAMPLES))
        return plan.counts

    def finish(self, estimate: MultilevelEstimate) -> MultilevelEstimate:
        """Return the estimate, which lacks nothing."""
        return estimate

    @property
    def _hierarchy(self) -> Hierarchy:
        return Hierarchy(tuple(self._tiers), self._level, self._probe)

    def _start(self) -> None:
        """Make the two tiers of the last mesh."""
        self._has_descended = not len(self._job.model.variables)
        self._tiers, self._detour = [], []  # Frees the earlier ones first.
        degree = self._job.options.degree
        self._level = level = Level(self._job, self._meshes[-1], degree, Discontinuous)
        enriched = Level(self._job, self._meshes[-1], degree + 1, Discontinuous)
        self._tiers = [self._base(level), self._tier(enriched, level, stream=1, marks=True)]
        self._probe = self._probe_of(level) if self._job.randomness.fields else None

    def _probe_of(self, level: Level) -> Tier:
        same_waves = replace(level.job, waves=level.job.waves * level.degree / (level.degree + 1))
        return self._tier(Level(same_waves, level.mesh, level.degree + 1, Discontinuous), level, 1)

    def _base(self, level: Level) -> Tier:
        stream = self._job.randomness.stream(self._settings.seed, 0)
        finest = self._meshes[-1].num_cells / level.mesh.num_cells
        sketch = Sketch(level, int(self._settings.max_dofs / finest))
        return Tier(self._comm, level, None, stream, sketch=sketch)

    def _tier(self, fine: Level, coarse: Level, stream: int = 0, marks: bool = False) -> Tier:
        samples = self._job.randomness.stream(self._settings.seed, stream or next(self._streams))
        return Tier(self._comm, fine, coarse, samples, marks=marks)

    def _grow(self, tier: Tier, wanted: int) -> None:
        self._solves += max(wanted - tier.count, 0) * len(tier.sides)
        tier.grow(wanted)

    def _descend(self, estimate: MultilevelEstimate) -> None:
        """Put cheaper levels underneath for as long as they pay."""
        self._has_descended = True
        for mesh, degree in cheaper_levels(self._meshes, self._job.options.degree):
            base = self._cheap.get((mesh, degree))
            base = base or self._base(Level(self._job, mesh, degree, Continuous))
            tier = self._tier(self._tiers[0].fine.level, base.fine.level)
            self._grow(tier, PILOT_SAMPLES)
            if not pays(estimate, tier):
                break
            self._tiers[:1] = [base, tier]
        level = self._tiers[0].fine.level
        self._cheap = {(level.mesh, level.degree): self._tiers[0]} if len(self._tiers) > 2 else {}
        self._shorten(estimate)

    def _shorten(self, estimate: MultilevelEstimate) -> None:
        """Let continuous elements stand for the user's degree, if they are about as accurate.

        The last tier then shows their error, so `_finer` first takes this back.
        """
        *_, lower, upper = self._tiers
        if not lower.coarse:
            return
        cheap = lower.coarse.level
        is_alike = cheap.mesh is self._level.mesh and cheap.degree == self._level.degree
        if is_alike and is_detour(estimate, lower, upper):
            self._detour = [lower, upper]
            self._tiers[-2:] = [self._tier(upper.fine.level, cheap, stream=1, marks=True)]
            self._grow(self._tiers[-1], upper.count)

    def _sure_bias(self, estimate: MultilevelEstimate) -> float:
        """Ask for a surer sign once a finer mesh would discard many samples."""
        return estimate.sure_bias(standard_errors=3 if self._has_descended else 1.5)

    def _aim(self, estimate: MultilevelEstimate) -> float:
        """Return the share of the allowed error to aim at; with no tolerance, half the present."""
        budget = estimate.budget
        return SHARES.aim * (1 if budget.tolerance else budget.share(budget.total) / 2) or 1

    def _may_be_chance(self, estimate: MultilevelEstimate) -> bool:
        """Return whether the bias is so near its tolerance that a few samples may feign it."""
        budget = estimate.budget
        is_near = budget.share(budget.of(Part.SPATIAL) - estimate.unresolved) < STEPS.near
        return is_near and len(self._job.model.variables) > 0

    def _second_look(self, estimate: MultilevelEstimate) -> Continued[MultilevelPlan] | None:
        """Return twice the samples on the last tier, if its few may show a bias by chance."""
        *others, top = self._tiers
        if top.count >= PILOT_SAMPLES or not self._may_be_chance(estimate):
            return None
        return Continued(MultilevelPlan(counts=[*(tier.count for tier in others), 2 * top.count]))

    def _smoother(self, estimate: MultilevelEstimate) -> Continued[MultilevelPlan] | None:
        """Return fewer waves of the whole fields, if the cells do not resolve those that they see.

        A trial must show that this halves the error; if not, the next waits for twice the cells.
        And the waves that go must not leave too much to extrapolate.
        """
        level = estimate.approximation.level
        unresolved = estimate.budget.share(estimate.unresolved)
        if 2 * unresolved < self._sure_bias(estimate):
            return None
        if level.mesh.num_cells < 2 * self._cells_tried:
            return None
        job = replace(self._job, waves=self._job.waves * 2 / 3)
        smoother = Level(job, level.mesh, level.degree, Discontinuous)
        if not self._probe or smoother.shortfall > 2:
            return None
        trial = self._probe_of(smoother)
        self._grow(trial, SCRAMBLINGS)
        if estimate.budget.share(estimate.telescope.sure_change(trial)) < unresolved / 2:
            return Continued(MultilevelPlan(job=job))
        self._cells_tried = level.mesh.num_cells
        return None

    def _finer(self, estimate: MultilevelEstimate) -> Continued[MultilevelPlan] | Stopped:
        if self._detour:
            return Continued(MultilevelPlan(restores=True))
        space = estimate.approximation.level.space
        indicators = estimate.cell_indicators * divisible(space.mesh)
        if indicators.sum() <= estimate.cell_indicators.sum() / 1000:
            return stuck(estimate)
        cells = bulk(MPI.COMM_SELF, indicators, self._settings.theta_h)
        mesh = refinement_of(space, cells, estimate).mesh
        like = IndexSet.total_degree(1, self._comm.size * len(self._job.model.stages))
        dofs = (
            mesh.num_cells * space.shape[1] * (SCRAMBLINGS if len(self._job.model.variables) else 1)
        )
        obstacle = memory.over_budget(dofs, self._settings.max_dofs) or self._comm.bcast(
            memory.over_memory(space, like, mesh.num_cells, like)
        )
        return obstacle or Continued(MultilevelPlan(mesh=mesh))

    def _more_samples(self, estimate: MultilevelEstimate) -> Continued[MultilevelPlan] | Stopped:
        tiers = self._tiers
        wanted = foreseen_counts(estimate, self._aim(estimate))
        counts = next_counts(tiers, wanted)
        if counts == [tier.count for tier in tiers]:  # What is left is bias, or its noise.
            if self._sure_bias(estimate) > SHARES.space / 2:
                return self._finer(estimate)
            counts[-1] *= 2
        sizes = [sum(side.level.space.num_dofs for side in tier.sides) for tier in tiers]
        max_dofs = self._settings.max_dofs
        most = max(MOST_NUMBERS // estimate.budget.total[0].size, 2**14)
        is_hopeless = tiers[0].count >= 2**12 and wanted.max() > GROWTH**2 * most
        if max(counts) > most or is_hopeless:
            return Stopped(_why_too_many(estimate, wanted.max(), most))
        if np.dot(counts, sizes) > WORK * max_dofs:
            return Stopped(
                f"{sum(counts):,} samples have over {WORK} times max_dofs={max_dofs:,} unknowns"
            )
        return Continued(MultilevelPlan(counts=counts))

    def _lack(self, estimate: MultilevelEstimate) -> str:
        """Say what a field lacks that no level has seen, if it may exceed the tolerance."""
        lacking = dict(self._job.randomness.lacking)
        schemes = estimate.approximation.level.schemes
        share = max(scheme.stage.realiser.unseen_share() for scheme in schemes)
        lacking[f"the {share:.1%} of a field's variance that is too fine for the memory"] = share
        worst = max(lacking, key=lacking.__getitem__)
        # A deviation lacks half the share.
        return f"it lacks {worst}" if lacking[worst] / 2 > self._job.rtol else ""


def _why_too_many(estimate: MultilevelEstimate, needed: float, most: int) -> str:
    budget = estimate.budget
    for k, goal in enumerate(budget.goals):
        value, error = budget.values[0, k].max(), budget.total[0, k].max()
        if budget.is_probability[k] and error >= value:
            return (
                f"{goal} cannot be told from zero: it is below {value + error:.2g}; give `atol` to "
                "accept that"
            )
    return f"it would take about {needed:,.0f} samples, and a run takes at most {most:,}"
