"""Runs the method that was asked for. "auto" changes from Galerkin to sampling where that pays."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..galerkin.approximation import Approximation
from ..galerkin.options import Options
from ..galerkin.system import SpatialSystem
from ..linalg.failures import LinearSolveError
from ..mesh.refined import RefinedMesh
from ..problem.checked import CheckedProblem
from ..sampling.design import Design, first_design
from .loop import Step, steps
from .planning import Settings
from .sampling_loop import FIRST_COUNT, sampled_steps
from .step import RunStep
from .switching import Forecast

METHODS = ("auto", "galerkin", "sampling")
STRAINED = 8  # Iterations: the next linear solve may fail, so this step is kept to end with.


@dataclass(frozen=True, eq=False)
class Start:
    """Where a run begins.

    Attributes:
        u: The guess of the Galerkin method, whose mesh sampling takes too.
        history: The steps before.
        design: The points, if it is to go on sampling.
    """

    u: Approximation
    history: np.recarray
    design: Design | None = None


def run(start: Start, settings: Settings, method: str, seed: int) -> Iterator[RunStep]:
    """Yield the steps of a method up to one with a reason to end (collective)."""
    if method == "sampling" or (method == "auto" and start.design):
        return _sampled(start.u.space, start.design, settings, start.history, seed)
    galerkin = steps(start.u, settings, start.history, seed)
    if method == "galerkin":
        return _ending_well(galerkin)
    space = start.u.space
    return _either(
        galerkin, _Restart(space.problem, space.options, space.mesh, start.history), settings, seed
    )


def _sampled(
    space: SpatialSystem,
    design: Design | None,
    settings: Settings,
    history: np.recarray,
    seed: int,
) -> Iterator[RunStep]:
    return sampled_steps(space, design or first_design(space, FIRST_COUNT), settings, history, seed)


def _ending_well(galerkin: Iterator[Step]) -> Iterator[RunStep]:
    """Yield the steps, and if a linear solve fails under strain, the last one again."""
    kept = None
    try:
        for step in galerkin:
            kept = step if step.estimate.sharp and step.history[-1].iterations >= STRAINED else None
            yield step
            del step
    except LinearSolveError as error:
        if kept is None:
            raise
        yield replace(kept, sequel=f"in the next step, {error}")


@dataclass(frozen=True, eq=False)
class _Restart:
    """What sampling needs of a Galerkin run, without its matrices."""

    problem: CheckedProblem
    options: Options
    mesh: RefinedMesh
    history: np.recarray
    remark: str = ""


def _either(
    galerkin: Iterator[Step], restart: _Restart, settings: Settings, seed: int
) -> Iterator[RunStep]:
    """Yield Galerkin steps while they promise more than sampling, and then sampled ones."""
    handover = yield from _while_promising(galerkin, restart, Forecast(settings))
    del galerkin, restart  # Frees the matrices.
    if handover:
        space = SpatialSystem(handover.problem, handover.mesh, handover.options)
        sampled = _sampled(space, None, settings, handover.history, seed)
        del space
        yield replace(next(sampled), remark=handover.remark)
        yield from sampled


def _while_promising(
    galerkin: Iterator[Step], restart: _Restart, forecast: Forecast
) -> Generator[RunStep, None, _Restart | None]:
    """Yield the steps, and return where sampling is to take over, if it is."""
    before = len(restart.history)
    try:
        for step in galerkin:
            restart = replace(restart, mesh=step.u.space.mesh, history=step.history)
            cause = forecast.cause_to_sample(step)
            if cause:
                remark = f"changing to sampling: {cause}"
                yield RunStep(step.u, step.estimate, step.history, False, None, remark)
                return restart
            yield step
            del step
    except LinearSolveError as error:
        if restart.options.petsc.given and len(restart.history) == before:
            raise  # The user's options are then the likely cause.
        return replace(restart, remark=f"changed to sampling, as {error}")
    return None
