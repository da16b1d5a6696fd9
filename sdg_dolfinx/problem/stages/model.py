"""All that one call of `solve` solves for: the flows, then the user's problem, perhaps in time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from ...fields.variables import Variables
from ..affine import Affine, Field
from ..checked import CheckedProblem, survey_datum
from ..equation import ConvectionDiffusion, read_stage, read_state, with_data
from ..fluxes.unsolved_flux import UnsolvedFlux
from .schedules import Schedule, Signal
from .substitution import found_in


@dataclass(frozen=True, eq=False)
class Evolution:
    """What M u' + K u = f + Σ s_k(t) (f_k − f) has beside the steady K and f.

    Attributes:
        times: Those of the answers.
        state: A problem whose reaction is the storage and whose source is u(0), so that its matrix
            is M and its load gives the projection of u(0).
        loads: The problems with the loads f_k, in each of which one schedule has one value.
        signals: The s_k.
    """

    times: np.ndarray
    state: CheckedProblem
    loads: tuple[CheckedProblem, ...]
    signals: tuple[Signal, ...]


@dataclass(frozen=True, eq=False)
class Model:
    """The stages of a problem, read.

    Attributes:
        flows: The problems behind its unsolved fluxes, in the order in which they can be solved.
        last: The problem itself, with every schedule at zero.
        evolution: None if it is steady.
        variables: Those of all the stages.
    """

    flows: dict[UnsolvedFlux, CheckedProblem]
    last: CheckedProblem
    evolution: Evolution | None
    variables: Variables

    @property
    def stages(self) -> list[CheckedProblem]:
        """The flows, and the problem itself."""
        return [*self.flows.values(), self.last]

    @property
    def problems(self) -> list[CheckedProblem]:
        """The stages, and the problems of the evolution."""
        evolution = self.evolution
        return self.stages + ([evolution.state, *evolution.loads] if evolution else [])

    @property
    def times(self) -> np.ndarray | None:
        """Those of the answers; None if it is steady."""
        return self.evolution.times if self.evolution else None

    @property
    def num_times(self) -> int:
        """How many answers there are; one if it is steady."""
        return len(self.evolution.times) if self.evolution else 1

    def in_time(self, times: np.ndarray, of: Callable[[CheckedProblem], Any]) -> np.ndarray:
        """Return something linear in the load just before some times, from that `of` each load."""
        steady = np.asarray(of(self.last))
        found = np.repeat(steady[None], len(times), axis=0)
        if self.evolution:
            for problem, signal in zip(self.evolution.loads, self.evolution.signals, strict=True):
                found += np.multiply.outer(signal.at(times, before=True), of(problem) - steady)
        return found

    def changed(self, **changes: Any) -> "Model":
        """Return the model with the same changes to each of its problems."""
        evolution = self.evolution
        if evolution:
            loads = tuple(replace(load, **changes) for load in evolution.loads)
            evolution = replace(evolution, state=replace(evolution.state, **changes), loads=loads)
        flows = {flux: replace(flow, **changes) for flux, flow in self.flows.items()}
        return Model(flows, replace(self.last, **changes), evolution, self.variables)

    def replica(self) -> "Model":
        """Return the model for one rank alone, whose stages share their meshes."""
        model = self.changed(comm=MPI.COMM_SELF)
        flows = tuple(model.flows.values())
        rough = tuple(part for stage in model.stages for part in stage.rough_coefficients)
        return replace(model, last=replace(model.last, flows=flows, rough_coefficients=rough))


def read_model(problem: ConvectionDiffusion, times: np.ndarray | None) -> Model:
    """Return a problem with the values that its Functions and Constants have now (collective)."""
    if not isinstance(problem, ConvectionDiffusion):
        raise TypeError(f"problem must be a ConvectionDiffusion, not {type(problem).__name__}")
    if times is None:
        problem.require_steady("give `times` to `solve`")
    flows = {flux: read_stage(flux.problem) for flux in dict.fromkeys(unsolved_fluxes(problem))}
    off = dict.fromkeys(found_in(problem.data(), Schedule), 0.0)
    last = read_stage(with_data(problem, off), in_time=times is not None)
    for flow in flows.values():
        _require_same_mesh(flow, last)
    evolution = None if times is None else _evolution(problem, last, off, times)
    if evolution:
        last = replace(last, rough_coefficients=evolution.state.rough_coefficients)

    model = Model(flows, last, evolution, last.variables)
    if len(model.problems) == 1:
        return model
    inputs = {z for each in model.problems for z in each.variables.inputs} - flows.keys()
    nonlinear = {z for each in model.problems for z in each.variables.nonlinear}
    nonlinear |= {z for flow in flows.values() for z in flow.variables.inputs}
    variables = Variables(inputs, nonlinear)
    model = replace(model, variables=variables)
    return model if flows else model.changed(variables=variables)


def unsolved_fluxes(problem: ConvectionDiffusion) -> Iterator[UnsolvedFlux]:
    """Yield those that a problem needs, each after those that it needs itself."""
    for flux in found_in(problem.data(), UnsolvedFlux):
        yield from unsolved_fluxes(flux.problem)
        yield flux


def _evolution(
    problem: ConvectionDiffusion, last: CheckedProblem, off: dict[Schedule, Any], times: np.ndarray
) -> Evolution:
    terms = [(each, datum, signal) for each in off for datum, signal in each.terms()]
    loads = [
        read_stage(with_data(problem, off | {each: datum}), in_time=True)
        for each, datum, _ in terms
    ]
    storage, initial, is_rough = read_state(problem)
    data = {"diffusion": Affine(Field.constant(1.0)), "reaction": storage, "source": initial}
    state = replace(
        last,
        data=data,
        variables=Variables([*storage.inputs, *initial.inputs], _nonlinear(storage, initial)),
        conservative=False,
        rough_coefficients=last.rough_coefficients + tuple(storage.fields if is_rough else ()),
    )
    state = replace(state, surveys={"source": survey_datum(state, "source")})
    return Evolution(times, state, tuple(loads), tuple(signal for *_, signal in terms))


def _nonlinear(storage: Any, initial: Any) -> list[Any]:
    return [*storage.inputs, *(() if isinstance(initial, Affine) else initial.inputs)]


def _require_same_mesh(flow: CheckedProblem, last: CheckedProblem) -> None:
    ours, theirs = last.root, flow.root
    if not (
        np.array_equal(ours.cells, theirs.cells) and np.array_equal(ours.points, theirs.points)
    ):
        raise ValueError(
            "problem holds the flux_field of a problem on another mesh; state both on one mesh"
        )
