"""The steps of the loop for sampling: adapt the mesh on a few samples, then double their number."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import hypot
from typing import Any

import numpy as np

from ...estimators.budget import Part
from ...estimators.finer.spatial_check import checked_in_space
from ...estimators.sampled.of_samples import SampledEstimate
from ...estimators.sampled.pilot import Pilot, pilot_size
from ...fields.inputs import Input
from ...fields.numbering import input_name
from ...galerkin.system import SpatialSystem
from ...mesh.refined import RefinedMesh
from ...policy.adaptivity import SHARES
from ...policy.estimation import SAMPLING
from ...sampling.design import Design, first_design
from ...sampling.ensemble import LEAST_SAMPLES, PILOT_SAMPLES, Ensemble
from ...sampling.proposals import ProposalDensity, fitted
from ...sampling.sampler import Sampler
from ..step import Continued, Settings, Stopped
from .calibration import Calibration
from .sampled_mesh import doubt, finer_mesh, is_mostly_noise, is_too_coarse, mesh_excess

MOST_SAMPLES = 2**16  # And as many terms of a field.
WORK = 200  # Times `max_dofs`: the most unknowns of all the samples of a step.


@dataclass(frozen=True, eq=False)
class SamplingPlan:
    """What a step does.

    Attributes:
        mesh: Where it solves.
        design: The points.
        pilot_count: How many of them the pilot is to take at least.
        adds_control: Whether the samples get a control variate; mesh and points then stay.
    """

    mesh: RefinedMesh
    design: Design
    pilot_count: int = PILOT_SAMPLES
    adds_control: bool = False


class Sampling:
    """A `Method` that keeps its samples and their pilot for as long as they stay valid.

    Attributes:
        plan: That of the present step; at first, with a given design or the usual first one.
    """

    def __init__(self, space: SpatialSystem, design: Design | None, settings: Settings) -> None:
        self.plan = SamplingPlan(space.mesh, design or first_design(space, PILOT_SAMPLES))
        self._sampler = Sampler.for_many(space)
        self._settings = settings
        self._target = settings.target
        self._calibration = Calibration()
        self._ensemble: Ensemble | None = None
        self._pilot: Pilot | None = None
        self._solves = 0

    def solve(self, plan: SamplingPlan) -> Ensemble:
        """Solve at those points of the plan that have not been."""
        self._solves = plan.design.count
        if self._ensemble:
            self._solves -= len(self._ensemble.weights)
            if plan.adds_control:
                self._ensemble.control()
            self._ensemble.grow(plan.design)
        else:
            rtol = min(self._target.tolerance.rtol or 1e-3, 1e-2)  # Looser solves are no quicker.
            seed, max_dofs = self._settings.seed, self._settings.max_dofs
            observe = self._target.observe
            self._ensemble = Ensemble(self._sampler, plan.design, seed, rtol, max_dofs, observe)
        self._sampler.space.options.petsc.warn_of_unused(plan.mesh.comm)
        return self._ensemble

    def estimate(self, ensemble: Ensemble) -> SampledEstimate:
        """Take the bias from a pilot, and the sampling error from the scramblings."""
        if not self._pilot or self._pilot.count < pilot_size(ensemble, self.plan.pilot_count):
            self._pilot = Pilot(ensemble, self.plan.pilot_count, self._pilot)
            self._solves += self._pilot.solves
        estimate = self._target.estimate_samples(ensemble, self._pilot)
        return self._calibration.applied(replace(estimate, solves=self._solves))

    def check(self, estimate: SampledEstimate) -> SampledEstimate:
        """Compare with solves on finer meshes, and compute what the target still lacks."""
        checked = checked_in_space(estimate, self._target.changes, self._settings.seed)
        if checked.is_met:
            checked = self.finish(checked)
        self._calibration.learn(estimate, checked)
        return checked

    def mark(self, estimate: SampledEstimate, _: np.recarray) -> Continued[SamplingPlan] | Stopped:
        """Lower the bias until it leaves room to the samples, and then their error."""
        budget = estimate.budget
        design = self.plan.design
        # With no tolerance, the bias is kept in step with the sampling error.
        allowed = 1.0 if budget.tolerance else budget.share(Part.SAMPLING)
        if estimate.obstacle:
            return Stopped(estimate.obstacle)
        if estimate.has_enough_samples and budget.share(Part.TAILS) > allowed:
            return Stopped(_why_unbounded(estimate))

        less_bias = self._less_bias(estimate, allowed)
        if isinstance(less_bias, Continued):
            return less_bias
        if not estimate.has_enough_samples:
            return self._next(count=LEAST_SAMPLES)
        if estimate.bias >= allowed or not design.terms:
            return less_bias
        return self._more_samples(estimate, allowed)

    def refine(self, _: SampledEstimate, plan: SamplingPlan) -> SamplingPlan:
        """Drop what the plan cannot use."""
        space = self._sampler.space
        last = self.plan.design
        same_points = plan.design.terms == last.terms and plan.design.proposals == last.proposals
        if plan.mesh is not space.mesh or not same_points:
            self._ensemble = self._pilot = None
        if plan.mesh is not space.mesh:
            self._sampler = Sampler.for_many(SpatialSystem(space.problem, plan.mesh, space.options))
        self.plan = plan
        return plan

    def finish(self, estimate: SampledEstimate) -> SampledEstimate:
        """Compute what the target still lacks."""
        return self._target.completed(estimate, self._settings.seed)

    def _less_bias(
        self, estimate: SampledEstimate, allowed: float
    ) -> Continued[SamplingPlan] | Stopped:
        """Return a finer mesh, more terms or a larger pilot; or why the bias stays as it is."""
        plan = self.plan
        design = plan.design
        terms = _next_terms(estimate, allowed or 1)
        is_coarse = is_too_coarse(estimate, allowed)
        finer: RefinedMesh | Stopped = Stopped("the error lies in KL terms that cannot be computed")
        if is_coarse and (excess := mesh_excess(estimate, plan.pilot_count, allowed)) > 1:
            finer = finer_mesh(estimate, self._settings, excess)

        count = min(design.count, max(2 * PILOT_SAMPLES, plan.pilot_count))
        if isinstance(finer, RefinedMesh):
            fewer = replace(design, terms=terms, count=count)
            return Continued(SamplingPlan(finer, fewer, plan.pilot_count))
        if terms != design.terms:
            return self._next(terms=terms, count=count)
        if is_coarse and is_mostly_noise(estimate, plan.pilot_count):
            larger = replace(design, count=max(design.count, LEAST_SAMPLES))
            return Continued(SamplingPlan(plan.mesh, larger, LEAST_SAMPLES))
        return finer

    def _more_samples(
        self, estimate: SampledEstimate, allowed: float
    ) -> Continued[SamplingPlan] | Stopped:
        """Return twice the samples. If even those are too few, lower their variance too."""
        ensemble = estimate.approximation
        count = self.plan.design.count
        max_dofs = self._settings.max_dofs
        if hypot(estimate.budget.share(Part.COMPRESSION), estimate.bias) >= allowed:
            return Stopped(f"the samples need more modes than max_dofs={max_dofs:,} has room for")
        needs_more = estimate.budget.share(Part.SAMPLING) > 2 * allowed
        may_change = needs_more and not ensemble.is_controlled
        if may_change and ensemble.suits_control:
            return Continued(replace(self.plan, adds_control=True))
        if count >= MOST_SAMPLES:
            return Stopped(
                f"{count:,} samples, the most that a run takes, leave too large an error"
            )
        if 2 * count * ensemble.space.num_dofs > WORK * max_dofs:
            return Stopped(
                f"{2 * count:,} samples have more than {WORK} times max_dofs={max_dofs:,} unknowns"
            )
        proposals = _better_proposals(ensemble) if may_change else ensemble.design.proposals
        return self._next(count=2 * count, proposals=proposals)

    def _next(self, **changes: Any) -> Continued[SamplingPlan]:
        """Return the step on the same mesh, with some changes to the design."""
        design = replace(self.plan.design, **changes)
        return Continued(SamplingPlan(self.plan.mesh, design, self.plan.pilot_count))


def _next_terms(estimate: SampledEstimate, allowed: float, cheap: int = 2**12) -> dict[Input, int]:
    """Return the number of terms of each input: twice or four times as many, if it needs more.

    Beyond `cheap` terms they cost as much as the solves, and are not added on a doubtful sign.
    """
    ensemble = estimate.approximation
    terms = dict(ensemble.design.terms)
    for source, errors in estimate.truncations.items():
        count = terms[source]
        share = SHARES.truncation if count < cheap else SHARES.costly_truncation * doubt(ensemble)
        excess = estimate.budget.share(errors) / (share * allowed)
        if excess > 1:
            factor = 4 if excess > 2 and count < cheap else 2
            terms[source] = min(factor * count, source.num_terms, MOST_SAMPLES)
    return terms


def _better_proposals(ensemble: Ensemble, most: int = 8192) -> Mapping[int, ProposalDensity]:
    """Return the densities that suit the variance, unless the present ones are nearly as good.

    They are fitted to the `most` first samples. The integrand is d / E[d] − 1, for a sample's
    squared distance d from the mean. A constant beside its square leaves no region unsampled.
    """
    variables = ensemble.space.problem.variables
    by_input = {source: ensemble.scores(source)[:, :most] for source in variables.inputs}
    scores = {}
    for variable in ensemble.design.leading:
        source, term = variables.locate(variable)
        scores[variable] = by_input[source][term]
    relative = ensemble.distances / np.average(ensemble.distances, weights=ensemble.weights)
    proposals, gain = fitted(scores, ensemble.weights[:most], (relative[:most] - 1) ** 2 + 1 / 4)
    return proposals if gain > SAMPLING.refitting_gain else ensemble.design.proposals


def _why_unbounded(estimate: SampledEstimate) -> str:
    tail = estimate.far_tail
    variables = estimate.approximation.space.problem.variables
    source, _ = variables.locate(tail.variable)
    return (
        f"the variance may not exist: {tail.share:.0%} of it comes from the "
        f"{'highest' if tail.is_upper else 'lowest'} billionth of the values of "
        f"{input_name(variables, source)!r}, as when a diffusion can come near zero; bound its law"
    )
