"""The attributes of a `Result` for each time of a run, and for its flow. All is collective."""

from dataclasses import dataclass, replace
from math import nan
from typing import Any

import numpy as np

from ...adapt.step import Settings, Step
from ...chaos.indices import Index, IndexSet
from ...chaos.polynomials import Chaos
from ...estimators.field_budget import Error
from ...estimators.goals.definitions import Probability
from ...estimators.series_budget import SeriesBudget
from ...fields.numbering import compact
from ...flux.flow import Flow
from ...flux.flux_modes import KeptSamples
from ...galerkin.approximation import Approximation
from ...galerkin.system import SpatialSystem
from ...linalg.kernels.copies import padded
from ...multilevel.hierarchy import Hierarchy
from ...multilevel.hierarchy_modes import HierarchyModes, StageModes
from ...parallel import total
from ...policy.machine import RESOLVED
from ...problem.checked import CheckedProblem
from ...problem.fluxes.flux_datum import caveats
from ...staged.galerkin_in_time import EstimateInTime
from ...staged.readings_in_time import chaos_of
from .. import making
from ..basis import Basis, Polynomials
from ..goals import GoalProbability, GoalQuantity, GoalResult
from ..samples import Samples

type Attributes = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Frames:
    """What a step comes to.

    Attributes:
        attributes: For each time; a steady problem has one.
        flow: Those of the last flow that it has solved for, if any.
        times: None if it is steady.
    """

    attributes: list[Attributes]
    flow: Attributes | None = None
    times: np.ndarray | None = None


def frames_of(step: Step, settings: Settings) -> Frames:
    """Return those of a step by any method."""
    estimate = step.estimate
    if isinstance(estimate.approximation, Hierarchy):
        return _of_hierarchy(step, settings)
    if isinstance(estimate, EstimateInTime):
        frames = _of_chaos_in_time(step, estimate)
    else:
        frames = Frames([making.of_step(step, settings)])
    return _with_flow(frames, step, settings) if step.flows else frames


def _of_hierarchy(step: Step, settings: Settings) -> Frames:
    hierarchy, budget = step.estimate.approximation, step.estimate.budget
    assert isinstance(budget, SeriesBudget)
    job = hierarchy.job
    model = job.model
    modes = HierarchyModes(hierarchy)
    last = modes.of_stage(len(model.flows))
    comm = last.mesh.comm
    determinants = last.mesh.determinants[: last.mesh.num_owned]
    squares = np.einsum("tmck,tmck,c->m", last.coefficients, last.coefficients, determinants)
    tolerance = budget.sampling_tolerance if budget.sampling_tolerance < np.inf else job.rtol
    sizes = np.sqrt(total(comm, squares))
    basis = Samples(*modes.inputs_and_xi(), modes.weights, modes.table, sizes, tolerance)
    step = replace(step, history=comm.bcast(step.history))
    shared = making.of_outcome(step) | {"basis": basis, "degree": hierarchy.level.degree}

    def of_stage(problem: CheckedProblem, own: StageModes, is_alone: bool) -> Attributes:
        source = None
        if is_alone:  # Its flux can be found later, by solves with its first KL terms.
            space = SpatialSystem(replace(problem, comm=comm), own.mesh, job.options)
            base = hierarchy.tiers[0]
            kept = KeptSamples(base.count, base.stream.sequence, np.empty((0, *space.shape)))
            source = Flow.of_samples(space, kept, making.flux_options(settings))
        uncounted = (*caveats(problem.data.values()), *job.randomness.lacking)
        found = {"refined_mesh": own.mesh, "jumps": problem.jumps, "uncounted": uncounted}
        return shared | found | {"flux_source": source}

    flow = None
    if model.flows:
        own = modes.of_stage(len(model.flows) - 1)
        flow = of_stage(model.stages[-2], own, len(model.flows) == 1) | {
            "coefficients": own.coefficients[0],
            "outflow": own.outflow[0],
            "error": making.UNKNOWN,
            "norm": making.UNKNOWN,
        }
        if shared["converged"]:
            flow["reason"] = "the plume's tolerance is met; that of the heads was not checked"
    common = of_stage(model.last, last, not (model.flows or model.evolution))
    numbers = modes.of_goals(budget.values) if job.goals else np.empty(0)
    times = model.times
    return Frames(_by_time(common, last, numbers, budget, times is not None), flow, times)


def _of_chaos_in_time(step: Step, estimate: EstimateInTime) -> Frames:
    u = estimate.solution
    space = u.dynamics.space
    times = u.times
    y = u.at(times)
    outflow = np.dstack([u.outflow(times, y), u.storing(times)])
    modes = StageModes(space.mesh, np.array(list(u.modes(y))), outflow)
    common = making.of_outcome(step) | making.of_space(space)
    common |= {"basis": Polynomials(chaos_of(u.dynamics)), "flux_source": None}
    return Frames(_by_time(common, modes, estimate.answers, estimate.budget, True), None, times)


def _by_time(
    common: Attributes, modes: StageModes, numbers: np.ndarray, budget: SeriesBudget, in_time: bool
) -> list[Attributes]:
    """Take the modes of the goals as (modes, goals, times)."""
    frames = []
    for k, (coefficients, outflow) in enumerate(
        zip(modes.coefficients, modes.outflow, strict=True)
    ):
        own: Attributes = {"coefficients": coefficients, "outflow": outflow}
        if in_time:
            own |= {"outflow": outflow[:, :-1], "storing": outflow[:, -1]}
        if budget.goals:
            own |= {"error": making.UNKNOWN, "norm": making.UNKNOWN}
            own["goals"] = _goals_at(k, numbers, budget, common["basis"])
        else:
            for name, values in (
                ("error", budget.relative[:, 0, k]),
                ("norm", budget.norms.ravel()),
            ):
                first, second = values.tolist()
                own[name] = (
                    Error(nan, nan, first) if budget.is_energy else Error(first, second, nan)
                )
        frames.append(common | own)
    return frames


def _goals_at(
    time: int, numbers: np.ndarray, budget: SeriesBudget, basis: Basis
) -> tuple[GoalResult, ...]:
    results: list[GoalResult] = []
    relative = budget.relative
    for k, goal in enumerate(budget.goals):
        if isinstance(goal, Probability):
            value, error = (float(array[0, k, time]) for array in (budget.values, budget.total))
            results.append(GoalProbability(str(goal), value, error))
        else:
            of_mean, of_std = relative[:, k, time].tolist()
            errors = Error(of_mean, of_std, nan)
            scale = np.array(budget.noise[k] / RESOLVED)
            results.append(GoalQuantity(numbers[:, k, time], basis, scale, str(goal), errors))
    return tuple(results)


def _with_flow(frames: Frames, step: Step, settings: Settings) -> Frames:
    """Add the last flow of a Galerkin chain. Both get the polynomials that either has."""
    u, head = step.estimate.approximation, step.flows[-1].estimate.approximation
    assert isinstance(u, Approximation) and isinstance(head, Approximation)
    ours, theirs = u.space.problem.variables, head.space.problem.variables

    def renumbered(index: Index) -> Index:
        return tuple(sorted(ours.of(z)[k] for z, k in map(theirs.locate, index)))

    of_flow = [renumbered(index) for index in head.indices.sparse]
    indices: IndexSet = u.indices.enriched(of_flow)
    basis = Polynomials(Chaos(*compact(ours, indices)))
    rows = [indices.sparse.index(index) for index in of_flow]

    def widened(modes: np.ndarray) -> np.ndarray:
        return padded(modes, (len(indices), *modes.shape[1:]))

    flow: Attributes = making.of_step(step.flows[-1], settings) | {"basis": basis}
    for name in ("coefficients", "outflow"):
        given, flow[name] = flow[name], 0 * widened(flow[name])
        flow[name][rows] = given
    attributes = []
    for frame in frames.attributes:
        frame = frame | {
            n: widened(frame[n]) for n in ("coefficients", "outflow", "storing") if n in frame
        }
        frame["goals"] = tuple(
            replace(g, _modes=widened(g._modes), _basis=basis) if isinstance(g, GoalQuantity) else g
            for g in frame.get("goals", ())
        )
        attributes.append(frame | {"basis": basis})
    return Frames(attributes, flow, frames.times)
