"""Solves all the stages of a model for a batch of samples, on one level."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...estimators.goals.definitions import Goal, numbers_of
from ...estimators.goals.functionals import Functionals
from ...galerkin.options import Options
from ...mesh.refined import RefinedMesh
from ...policy.estimation import LEVELS
from ...policy.machine import CACHED_VALUES
from ...problem.fluxes.unsolved_flux import UnsolvedFlux
from ...problem.stages.model import Model
from ...ratios import ratios
from ...transient.indicators import error_shares, roughness
from ...transient.krylov import FIRST_SIZE
from ...transient.motion import Motion
from ...transient.watching import Watch
from .batches import Batch, Randomness
from .discontinuous import DiscontinuousSystem
from .stage import Scheme, Stage, Systems


@dataclass(frozen=True, eq=False)
class Job:
    """What all the levels of a run share.

    Attributes:
        model: For one rank alone.
        randomness: How its inputs are drawn.
        goals: Those of the run, if it has any.
        options: The user's.
        rtol: The user's, or what stands for it.
        rtol_in_time: Of the Krylov spaces.
        waves: Of a whole field that a cell sees, for each degree.
    """

    model: Model
    randomness: Randomness
    goals: Sequence[Goal]
    options: Options
    rtol: float
    rtol_in_time: float
    waves: float = LEVELS.waves


@dataclass(frozen=True, eq=False)
class Outputs:
    """The solutions of a batch. Each array has the samples first, and the lists a stage each.

    Attributes:
        values: (samples, times, cells, size). A flow has one time.
        outflow: (samples, times, columns). In time, a last column has the rate of storage.
        numbers: The goals, (samples, goals, times).
        valid: Whether every diffusion is positive.
        lags: The error in time: of the goals, or else in L², (samples, goals or 1, times).
        shares: Of the cells in the spatial error of the same, (samples, goals or 1, cells).
        layers: The squared norms of the layers that the field misses, (samples, times, cells).
    """

    values: list[np.ndarray]
    outflow: list[np.ndarray]
    numbers: np.ndarray
    valid: np.ndarray
    lags: np.ndarray
    shares: np.ndarray
    layers: np.ndarray

    def repeated(self, copies: int) -> "Outputs":
        """Return each sample so many times."""
        arrays = self.numbers, self.valid, self.lags, self.shares, self.layers
        return Outputs(
            [values.repeat(copies, axis=0) for values in self.values],
            [outflow.repeat(copies, axis=0) for outflow in self.outflow],
            *(array.repeat(copies, axis=0) for array in arrays),
        )


class Level:
    """A mesh, a degree and a scheme, for one rank alone.

    Attributes:
        schemes: One for each stage. A flow has a mesh of the same cells with its own tags.
        work: Of a sample.
        batch: How many samples to solve for at a time.
    """

    def __init__(
        self, job: Job, mesh: RefinedMesh, degree: int, scheme: Callable[[Stage], Scheme]
    ) -> None:
        self.job = job
        self.mesh = mesh
        self.degree = degree
        model = job.model
        on_meshes = [([flow], mesh.with_root(flow.root)) for flow in model.flows.values()]
        on_meshes.append((model.problems[len(model.flows) :], mesh))
        self.schemes = [
            scheme(Stage(problems, job.randomness, own, job.options, degree, job.waves * degree))
            for problems, own in on_meshes
        ]
        self.space = self.schemes[-1].stage.space
        self.functionals = Functionals(numbers_of(job.goals), self.space)
        self._watch = Watch(model, job.goals)
        self._early: dict[tuple[object, ...], Outputs] = {}
        solves = 1 if model.evolution is None else FIRST_SIZE / 2
        self.work = sum(each.work for each in self.schemes) + (solves - 1) * self.schemes[-1].work
        self.batch = int(np.clip(2 ** np.rint(np.log2(CACHED_VALUES / self.space.num_dofs)), 1, 64))

    @cached_property
    def shortfall(self) -> float:
        """By which one more degree understates the bias, if it sees little of a whole field.

        Its correction is part of the result, which makes up for a factor of two.
        """
        more = self.job.waves * (self.degree + 1)
        return max(1.0, *(each.stage.realiser.shortfall(more) / 2 for each in self.schemes))

    def solve(self, batch: Batch, *, marks: int = 0) -> Outputs:
        """Return the solutions. The first `marks` show where a degree less would err.

        Those of a stream's first few samples are kept, as several tiers may ask for them.
        """
        if not batch.is_early:
            return self._solve(batch, marks)
        key = (*batch.keys, batch.chosen, marks)
        if key not in self._early:
            self._early[key] = self._solve(batch, marks)
        return self._early[key]

    def _solve(self, batch: Batch, marks: int) -> Outputs:
        heads, discharges = [], []
        valid = np.ones(batch.draws.count, dtype=bool)
        fluxes: dict[UnsolvedFlux, tuple[RefinedMesh, np.ndarray]] = {}
        of_flows = np.zeros((batch.draws.count, 1, self.mesh.num_cells))
        for flux, scheme in zip(self.job.model.flows, self.schemes, strict=False):
            groups = [
                self._flow(scheme, s, k < marks)
                for k, s in enumerate(scheme.systems(batch, fluxes))
            ]
            values, outflow, own, is_valid, shares = map(np.concatenate, zip(*groups, strict=True))
            fluxes[flux] = scheme.stage.mesh, own
            heads.append(values)
            discharges.append(outflow)
            valid &= is_valid
            of_flows += shares

        solved = [
            self._last(s, k < marks) for k, s in enumerate(self.schemes[-1].systems(batch, fluxes))
        ]
        values, outflow, numbers, lags, is_valid, shares, layers = map(
            np.concatenate, zip(*solved, strict=True)
        )
        return Outputs(
            [*heads, values],
            [*discharges, outflow],
            numbers,
            valid & is_valid,
            lags,
            shares + of_flows,
            layers,
        )

    def _flow(self, scheme: Scheme, systems: Systems, marks: bool) -> tuple[np.ndarray, ...]:
        """Return values, outflow, flux, validity, and the cells' shares in its energy error.

        Those sum to less than 1 if that error is below the tolerance, and may be round-off.
        """
        stage = scheme.stage
        u = systems.solve(systems.load(stage.problem), 0)
        values = systems.coefficients(u[:, None])
        shares = np.zeros((len(u), 1, self.mesh.num_cells))
        if marks:
            one = systems.ones()
            centred = u - np.vdot(u, one) / np.vdot(one, one) * one
            energy = abs(np.vdot(centred, systems.stiffness(centred)))
            errors = np.empty(self.mesh.num_cells)
            errors[stage.mesh.distribute(np.arange(len(errors)))] = roughness(
                systems, stage.space, values[0]
            )
            shares += ratios(errors, max(errors.sum(), self.job.rtol**2 * energy))
        outflow = systems.outflow(u[:, None], stage.problem)
        return values, outflow, systems.flux(u), systems.valid, shares

    def _last(self, systems: Systems, marks: bool) -> tuple[np.ndarray, ...]:
        """Return the user's problem's values, outflow, numbers, lags, validity, shares, layers."""
        model = self.job.model
        if model.evolution:
            motion = Motion(model, systems, self._rtol_in_time(systems))
            values, outflow, numbers, lags = self._in_time(systems, motion, model.evolution.times)
        else:
            u = systems.solve(systems.load(model.last), 0)[:, None]
            values, outflow = systems.coefficients(u), systems.outflow(u, model.last)
            numbers = self.functionals(values[:, 0], outflow[:, 0])[..., None]
            lags = np.zeros((len(u), max(len(self.job.goals), 1), 1))
        shares = np.zeros((*lags.shape[:2], self.mesh.num_cells))
        layers = np.broadcast_to(0.0, values.shape[:3])
        if marks:
            assert isinstance(systems, DiscontinuousSystem)
            if not self.job.goals:
                layers = systems.missed_layers(model, values[0])[None]
            course = values
            if model.evolution:
                course = systems.coefficients(motion.at(self._watch.course) @ motion.basis)
            loads = self.functionals.loads_for(systems.form_data(model.last), values[0, -1])
            adjoint = systems.transposed() if len(loads) else systems
            shares += error_shares(model, self.space, systems, adjoint, course[0], loads)
        return values, outflow, numbers, lags, systems.valid, shares, layers

    def _rtol_in_time(self, systems: Systems) -> float:
        """A cheap level need only be close to the next."""
        return self.job.rtol_in_time if isinstance(systems, DiscontinuousSystem) else self.job.rtol

    def _in_time(
        self, systems: Systems, motion: Motion, times: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        nothing = np.zeros_like(motion.basis[:, :1])
        outflow_at = motion.outflow(
            lambda functions: systems.outflow(functions, None),
            lambda problem: systems.outflow(nothing, problem),
        )
        watch = self._watch

        functionals = self.functionals
        basis = systems.coefficients(motion.basis)
        of_basis = np.tensordot(basis, functionals.loads, ((2, 3), (1, 2)))

        def goals(y: np.ndarray) -> np.ndarray:
            outflow = outflow_at(watch.times, y)
            if not functionals.nonlinear:
                return watch.answers(functionals.with_fluxes(y @ of_basis, outflow))
            fields = (np.tensordot(*pair, 1) for pair in zip(y, basis, strict=True))
            return watch.answers(np.array(list(map(functionals, fields, outflow))))

        y = motion.at(watch.times)
        numbers = goals(y)
        now = y[:, watch.answered]
        values = (now @ basis.reshape(*basis.shape[:2], -1)).reshape(
            *now.shape[:2], *basis.shape[2:]
        )
        stored = motion.rates(times) @ (motion.basis @ systems.mass(systems.ones())[..., None])
        outflow = np.dstack([outflow_at(times, now), stored])
        if not isinstance(systems, DiscontinuousSystem):
            lags = np.zeros((len(y), max(len(self.job.goals), 1), len(times)))
        elif self.job.goals:
            lags = np.abs(numbers - goals(motion.at(watch.times, earlier=True)))
        else:
            change = systems.coefficients((now - motion.at(times, earlier=True)) @ motion.basis)
            lags = np.sqrt(self.space.squared_norms(change).sum(axis=-1))[:, None]
        return values, outflow, numbers, lags
