"""The loop of the sampling method: adapt the mesh on a few samples, then double their number."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from math import hypot
from time import perf_counter

import numpy as np

from ..estimators.goals.goal_samples import sampled_goal_estimate
from ..estimators.goals.settling import closing, settled
from ..estimators.sampled.of_samples import SampledEstimate, sampled_estimate
from ..estimators.sampled.pilot import Pilot, pilot_size
from ..fields.inputs import Input
from ..fields.numbering import input_name
from ..galerkin.solver import one_thread
from ..galerkin.system import SpatialSystem
from ..mesh.refined import RefinedMesh
from ..sampling.design import Design
from ..sampling.ensemble import LEAST_KEPT, MOST_KEPT, Ensemble, nothing
from ..sampling.sampler import Sampler
from ..sampling.tilts import Tilt, fitted
from .history import extended
from .planning import Settings
from .sampled_mesh import doubt, finer_mesh, is_by_chance, is_too_coarse, mesh_excess
from .step import MET, RunStep

FIRST_COUNT = LEAST_KEPT  # Samples that the mesh is adapted on.
LEAST_COUNT = 256  # Of a result: fewer cannot be trusted to show their own error.
MOST_COUNT = 2**16
WORK = 200  # Times `max_dofs`: the most unknowns of all the samples of a step.
MOST_TERMS = 2**16
TRUNCATION_SHARE = 0.25
CHEAP_TERMS = 2**12  # More cost as much as the solves, ...
COSTLY_SHARE = 0.45  # ... and so their truncation gets a larger share.
FAR_OFF = 2.0  # Times a part's share: it will take more than one step.
WORTH_TILTING = 1.5  # The gain for which the samples so far are given up, if they are far off.
FITTED_SAMPLES = 8192  # Enough to fit any tilt.
CALM_SIZE = 0.25  # Added to the squared integrand, so that no region is left without samples.
COARSEST = 1e-2  # A looser tolerance does not make the linear solves much quicker.
UNKNOWN_TOLERANCE = 1e-3  # Taken for the linear solves if there is no `rtol`.


@dataclass(frozen=True, eq=False)
class SamplingPlan:
    """What the next step does.

    Attributes:
        mesh: Where it solves.
        design: The points.
        pilot_count: How many of them the pilot is to take at least.
        adds_control: Whether the samples get a control variate; mesh and points then stay.
    """

    mesh: RefinedMesh
    design: Design
    pilot_count: int
    adds_control: bool = False


def sampled_steps(
    space: SpatialSystem, design: Design, settings: Settings, history: np.recarray, seed: int
) -> Iterator[RunStep]:
    """Yield the steps from a design until the target is met or none can follow (collective)."""
    state = _State(Sampler.for_many(space), settings, seed)
    plan = SamplingPlan(space.mesh, design, LEAST_KEPT)
    del space
    while True:
        start = perf_counter()
        ensemble, estimate, solves = state.solve(plan)
        is_enough = plan.design.count >= LEAST_COUNT or not plan.design.terms
        obstacle = ""
        if settings.pursuit and is_enough and settings.target.is_met(estimate):
            settlement = settled(settings.pursuit, ensemble, estimate, seed)
            estimate = settlement.estimate
            if not settings.target.is_met(estimate):  # A probability needs a finer mesh.
                estimate = replace(estimate, spatial=np.inf, bias=np.inf)
            solves += settlement.solves
            obstacle = settlement.obstacle
        converged = is_enough and settings.target.is_met(estimate) and not obstacle
        sequel = (
            MET if converged else obstacle or _plan(ensemble, estimate, settings, plan.pilot_count)
        )
        if isinstance(sequel, str):
            settlement = closing(settings.pursuit, ensemble, estimate, seed)
            estimate = settlement.estimate
            solves += settlement.solves
        history = extended(history, ensemble, estimate, perf_counter() - start, solves)
        yield RunStep(ensemble, estimate, history, converged, sequel)
        if isinstance(sequel, str):
            return
        del ensemble, estimate
        plan = sequel
        state.move_to(plan)


class _State:
    """Keeps the samples and their pilot for as long as they stay valid."""

    def __init__(self, sampler: Sampler, settings: Settings, seed: int) -> None:
        self._sampler = sampler
        self._settings = settings
        self._seed = seed
        self._ensemble: Ensemble | None = None
        self._pilot: Pilot | None = None

    @one_thread
    def solve(self, plan: SamplingPlan) -> tuple[Ensemble, SampledEstimate, int]:
        """Return the samples of a plan, their estimate, and how many solves that took."""
        design = plan.design
        target = self._settings.target
        pursuit = self._settings.pursuit
        solves = design.count
        if self._ensemble:
            solves -= len(self._ensemble.weights)
            if plan.adds_control:
                self._ensemble.control()
            self._ensemble.grow(design)
        else:
            tolerance = min(target.rtol or UNKNOWN_TOLERANCE, COARSEST)
            budget = self._settings.max_dofs
            self._ensemble = Ensemble(
                self._sampler,
                design,
                self._seed,
                tolerance,
                budget,
                pursuit.observe if pursuit else nothing,
            )
        space = self._sampler.space
        space.options.petsc.warn_of_unused(space.mesh.comm)
        if not self._pilot or self._pilot.count < pilot_size(self._ensemble, plan.pilot_count):
            self._pilot = Pilot(self._ensemble, plan.pilot_count, self._pilot)
            solves += self._pilot.solves
        if pursuit:
            return (
                self._ensemble,
                sampled_goal_estimate(pursuit, self._ensemble, self._pilot),
                solves,
            )
        return self._ensemble, sampled_estimate(self._ensemble, self._pilot, target), solves

    def move_to(self, plan: SamplingPlan) -> None:
        """Drop what a plan cannot use."""
        assert self._ensemble
        space = self._sampler.space
        last = self._ensemble.design
        same_points = plan.design.terms == last.terms and plan.design.tilts == last.tilts
        if plan.mesh is not space.mesh or not same_points:
            self._ensemble = self._pilot = None
        if plan.mesh is not space.mesh:
            self._sampler = Sampler.for_many(SpatialSystem(space.problem, plan.mesh, space.options))


@one_thread
def _plan(
    ensemble: Ensemble, estimate: SampledEstimate, settings: Settings, pilot_count: int
) -> SamplingPlan | str:
    """Return the next mesh and points, or why there are none."""
    design = ensemble.design
    mesh = ensemble.space.mesh
    has_tolerance = settings.target.rtol or settings.target.atol
    allowed = 1.0 if has_tolerance else estimate.sampling
    is_settled = design.count >= LEAST_COUNT or not design.terms
    if is_settled and estimate.beyond > allowed:
        return _why_unbounded(ensemble, estimate)

    obstacle = ""
    finer = mesh
    terms = _next_terms(ensemble, estimate, allowed or 1)
    if is_too_coarse(ensemble, estimate, allowed):
        excess = mesh_excess(ensemble, estimate, pilot_count, allowed)
        if excess > 1:
            found = finer_mesh(ensemble, estimate, settings, excess)
            finer, obstacle = (mesh, found) if isinstance(found, str) else (found, "")
        if finer is mesh and terms == design.terms and is_by_chance(estimate, pilot_count):
            larger = replace(design, count=max(design.count, MOST_KEPT))
            return SamplingPlan(mesh, larger, MOST_KEPT)
    if finer is not mesh or terms != design.terms:
        count = min(design.count, max(2 * FIRST_COUNT, pilot_count))
        return SamplingPlan(finer, replace(design, terms=terms, count=count), pilot_count)
    if not is_settled:
        return SamplingPlan(mesh, replace(design, count=LEAST_COUNT), pilot_count)

    if estimate.bias >= allowed or not design.terms:
        return obstacle or "the error lies in KL terms that cannot be computed"
    if hypot(estimate.compression, estimate.bias) >= allowed:
        return f"the samples need more modes than max_dofs={settings.max_dofs:,} has room for"
    is_far_off = estimate.sampling > FAR_OFF * allowed
    if is_far_off and ensemble.suits_control and not ensemble.is_controlled:
        return SamplingPlan(mesh, design, pilot_count, adds_control=True)
    count = 2 * design.count
    if count > MOST_COUNT:
        return f"{design.count:,} samples, the most that a run takes, leave too large an error"
    if count * ensemble.space.num_dofs > WORK * settings.max_dofs:
        return (
            f"{count:,} samples have more than {WORK} times max_dofs={settings.max_dofs:,} unknowns"
        )
    tilts = _better_tilts(ensemble) if is_far_off and not ensemble.is_controlled else design.tilts
    return SamplingPlan(mesh, replace(design, count=count, tilts=tilts), pilot_count)


def _next_terms(ensemble: Ensemble, estimate: SampledEstimate, allowed: float) -> dict[Input, int]:
    """Return the number of terms of each input. Costly ones are not added on a doubtful sign."""
    terms = {}
    for source, count in ensemble.design.terms.items():
        excess = estimate.truncation.get(source, 0) / allowed
        share = TRUNCATION_SHARE if count < CHEAP_TERMS else COSTLY_SHARE * doubt(ensemble)
        factor = 4 if excess > FAR_OFF * TRUNCATION_SHARE and count < CHEAP_TERMS else 2
        more = min(factor * count, source.num_terms, MOST_TERMS)
        terms[source] = count if excess <= share else more
    return terms


def _better_tilts(ensemble: Ensemble) -> Mapping[int, Tilt]:
    """Return the tilts that suit the variance, unless the present ones are nearly as good."""
    variables = ensemble.space.problem.variables
    used = slice(FITTED_SAMPLES)
    by_input = {source: ensemble.scores(source)[:, used] for source in variables.inputs}
    scores = {}
    for variable in ensemble.design.leading:
        source, term = variables.locate(variable)
        scores[variable] = by_input[source][term]
    relative = ensemble.distances / np.average(ensemble.distances, weights=ensemble.weights)
    tilts, gain = fitted(scores, ensemble.weights[used], (relative[used] - 1) ** 2 + CALM_SIZE)
    return tilts if gain > WORTH_TILTING else ensemble.design.tilts


def _why_unbounded(ensemble: Ensemble, estimate: SampledEstimate) -> str:
    tail = estimate.far_tail
    variables = ensemble.space.problem.variables
    source, _ = variables.locate(tail.variable)
    return (
        f"the variance may not exist: {tail.share:.0%} of it comes from the "
        f"{'highest' if tail.is_upper else 'lowest'} billionth of the values of "
        f"{input_name(variables, source)!r}, as when a diffusion can come near zero; bound its law"
    )
