"""Runs the method that was asked for. "auto" changes from Galerkin to sampling where that pays."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...galerkin.approximation import Approximation
from ...galerkin.system import SpatialSystem
from ...linalg.failures import LinearSolveError
from ...sampling.design import Design
from ..loop import steps
from ..step import Continued, Settings, Step, Stopped
from .galerkin_method import Galerkin
from .sampling_method import Sampling
from .switching import Forecast

METHODS = ("auto", "galerkin", "sampling")


@dataclass(frozen=True, eq=False)
class Start:
    """Where a run begins.

    Attributes:
        u: The guess of the Galerkin method, whose mesh sampling takes too.
        history: The steps before.
        design: The points, if it is to go on sampling.
        was_sampled: Whether the last of those steps was.
    """

    u: Approximation
    history: np.recarray
    design: Design | None = None
    was_sampled: bool = False


def run(start: Start, settings: Settings, method: str) -> Iterator[Step]:
    """Yield the steps of a method up to one that ends the run (collective)."""
    if method == "sampling" or (method == "auto" and start.design):
        return _sampling(start.u.space, start.design, settings, start.history)
    if method == "galerkin":
        return _ending_well(steps(Galerkin(settings), start.u, start.history))
    return _either(start, settings)


def _sampling(
    space: SpatialSystem, design: Design | None, settings: Settings, history: np.recarray
) -> Iterator[Step]:
    sampling = Sampling(space, design, settings)
    return steps(sampling, sampling.plan, history)


def _ending_well(galerkin: Iterator[Step], strained: int = 8) -> Iterator[Step]:
    """Yield the steps, and if a linear solve fails, the last one again.

    Keeping a step takes memory, so that is done only once a solve takes `strained` iterations.
    """
    kept = None
    try:
        for step in galerkin:
            kept = step if step.estimate.sharp and step.history[-1].iterations >= strained else None
            yield step
            del step
    except LinearSolveError as error:
        if kept is None:
            raise
        yield replace(kept, outcome=Stopped(f"in the next step, {error}"))


def _either(start: Start, settings: Settings) -> Iterator[Step]:
    """Yield Galerkin steps while they promise more than sampling, and then sampled ones."""
    problem, options = start.u.space.problem, start.u.space.options
    mesh = start.u.space.mesh
    history = first_history = start.history
    galerkin = steps(Galerkin(settings), start.u, history)
    forecast = Forecast(settings.max_dofs)
    del start  # No matrices outlive their step.
    remark = ""
    try:
        for step in galerkin:
            mesh = step.estimate.approximation.space.mesh
            history = step.history
            if cause := forecast.cause_to_sample(step):
                step = replace(
                    step, outcome=Continued(None), remark=f"changing to sampling: {cause}"
                )
            yield step
            del step
            if cause:
                break
        else:
            return
    except LinearSolveError as error:
        if options.petsc.given and history is first_history:
            raise  # The user's options are then the likely cause.
        remark = f"changed to sampling, as {error}"
    del galerkin

    sampled = _sampling(SpatialSystem(problem, mesh, options), None, settings, history)
    yield replace(next(sampled), remark=remark)
    yield from sampled
