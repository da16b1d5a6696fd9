"""Chooses how to solve a model of several stages, in time, or with a rough field."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..adapt.loop import steps
from ..adapt.methods.choice import Start
from ..adapt.methods.galerkin_method import Galerkin
from ..adapt.step import Continued, Settings, Step
from ..estimators.budget import Part
from ..estimators.goals.definitions import Probability
from ..estimators.goals.goal_set import GoalSet
from ..fields.inputs import KarhunenLoeve
from ..linalg.failures import LinearSolveError
from ..mesh.refined import RefinedMesh
from ..multilevel.multilevel_method import Multilevel
from ..multilevel.samples.batches import Randomness
from ..multilevel.samples.level import Job
from ..multilevel.samples.whole_field import missed_share
from ..policy.adaptivity import SHARES
from ..policy.estimation import LEVELS
from ..problem.equation import ConvectionDiffusion
from ..problem.nonaffine.rules import is_normal
from ..problem.stages.model import Model
from ..sampling.design import first_terms
from ..sampling.ensemble import PILOT_SAMPLES
from ..targets.field_target import is_energy
from .chain import chain_steps
from .galerkin_in_time import GalerkinInTime


def is_staged(model: Model, settings: Settings, method: str) -> bool:
    """Return whether a run is one for `staged_steps`."""
    can_sample = method != "galerkin" and not is_energy(settings.target)
    return bool(model.flows or model.evolution) or (can_sample and _has_rough_field(model))


def staged_steps(
    problem: ConvectionDiffusion, model: Model, start: Start, settings: Settings, method: str
) -> Iterator[Step]:
    """Yield the steps of a run up to one that ends it (collective)."""
    in_energy = is_energy(settings.target)
    if in_energy and method == "sampling":
        raise ValueError(
            "target='energy' does not go with method='sampling' in time or with an unsolved flow; "
            "leave the method to `solve`"
        )
    space = start.u.space
    goals = settings.target.goals if isinstance(settings.target, GoalSet) else ()
    rtol = min(settings.target.tolerance.rtol or 1e-2, 0.1)
    randomness = Randomness(model.variables, model.last.root)
    job = Job(model.replica(), randomness, goals, space.options, rtol, SHARES.algebraic * rtol)

    def galerkin_for(one_stage: Model) -> Galerkin:
        if not one_stage.evolution:
            return Galerkin(settings)
        return GalerkinInTime(one_stage, replace(job, model=one_stage.replica()), settings)

    def sampling(mesh: RefinedMesh, history: np.recarray) -> Iterator[Step]:
        first = RefinedMesh.first(job.model.last.comm, mesh.root)
        meshes = [first, mesh.replica()] if mesh.num_cells > first.num_cells else [first]
        return steps(Multilevel(mesh.comm, job, meshes, settings), (), history)

    has_probability = any(isinstance(goal, Probability) for goal in goals)
    defeats_polynomials = _has_rough_field(model) or (has_probability and len(model.variables))
    if (
        method == "auto"
        and not in_energy
        and (model.flows or defeats_polynomials or start.was_sampled)
    ):
        method = "sampling"
    if method == "sampling":
        return sampling(space.mesh, start.history)
    if model.flows:
        return chain_steps(problem, job, settings, start.history, galerkin_for)
    galerkin = steps(galerkin_for(model), start.u, start.history)
    if method == "galerkin" or in_energy or not len(model.variables):
        return galerkin
    return _either(galerkin, sampling, space.mesh, start.history)


def _either(
    galerkin: Iterator[Step],
    sampling: Callable[[RefinedMesh, np.recarray], Iterator[Step]],
    mesh: RefinedMesh,
    history: np.recarray,
) -> Iterator[Step]:
    """Yield Galerkin steps while they have fewer indices than a pilot has samples."""
    remark = "changed to sampling: polynomials would take too many indices"
    try:
        for step in galerkin:
            u = step.estimate.approximation
            mesh, history = u.space.mesh, step.history
            is_lacking = step.estimate.budget.excess(Part.STOCHASTIC) > 1
            if (
                is_lacking
                and len(u.indices) > PILOT_SAMPLES // 2
                and step.estimate.budget.tolerance
            ):
                yield replace(step, outcome=Continued(None))
                break
            yield step
        else:
            return
    except LinearSolveError as error:
        remark = f"changed to sampling, as {error}"
    sampled = sampling(mesh, history)
    yield replace(next(sampled), remark=remark)
    yield from sampled


def _has_rough_field(model: Model) -> bool:
    """Return whether the first KL terms of a Gaussian field miss much of it."""
    return any(
        isinstance(source, KarhunenLoeve)
        and not source.truncated
        and is_normal(source.law)
        and missed_share(source, first_terms(source)) > LEVELS.rough
        for source in model.variables.inputs
    )
