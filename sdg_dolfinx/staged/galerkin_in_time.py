"""The steps of the loop for the Galerkin method in time.

One mesh and one index set serve all times. The errors are what one more degree, the candidate
indices and the last Krylov vectors change in the target.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..adapt.methods.galerkin_method import Galerkin
from ..adapt.refining import Enlargement
from ..adapt.step import Continued, Settings, Stopped
from ..chaos.indices import Index
from ..estimators.budget import Part
from ..estimators.estimate import GalerkinEstimate
from ..estimators.goals.definitions import numbers_of
from ..estimators.goals.functionals import Functionals
from ..estimators.series_budget import SeriesBudget, with_layers
from ..fields.inputs import KarhunenLoeve
from ..galerkin.approximation import Approximation
from ..galerkin.positivity import check_positivity
from ..linalg.kernels.copies import padded
from ..multilevel.finer_check import checked_on_finer_meshes
from ..multilevel.polynomial_check import Surrogate
from ..multilevel.samples.level import Job
from ..parallel import total
from ..policy.estimation import ESTIMATION, LEVELS
from ..policy.machine import NOISE, RESOLVED
from ..problem.stages.model import Model
from ..ratios import ratios
from ..targets.field_target import is_energy
from ..transient.indicators import error_shares
from ..transient.watching import Watch
from .dynamics import ChaosInTime, GalerkinDynamics, Spaces, spaces_of
from .readings_in_time import FieldReading, GoalReading, chaos_of

SHOWN = 1 - ESTIMATION.saturation  # Of an error, by the next larger space.


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class EstimateInTime(GalerkinEstimate):
    """A `GalerkinEstimate` whose approximation holds the last time alone.

    Attributes:
        solution: At all times.
        numbers: The modes of the goals, (indices, watched times, goals).
        answers: The same at the times of the answers, (indices, goals, times).
    """

    budget: SeriesBudget
    solution: ChaosInTime
    numbers: np.ndarray
    answers: np.ndarray

    @property
    def sharp(self) -> bool:
        """It is."""
        return True


class _Compared(NamedTuple):
    """What a target makes of a solution beside a better and a richer one.

    Attributes:
        budget: Its errors.
        cell_shares: In those, by cell.
        sizes: Of the richer one's modes, (quantities, times or 1, indices).
        numbers: The modes of its goals.
    """

    budget: SeriesBudget
    cell_shares: np.ndarray
    sizes: np.ndarray
    numbers: np.ndarray


class GalerkinInTime(Galerkin):
    """A `Method` for a model with an evolution and no unsolved flow.

    Args:
        model: The problem.
        job: The same for solves at given ξ, which check it.
        settings: The user's.
    """

    def __init__(self, model: Model, job: Job, settings: Settings) -> None:
        super().__init__(settings)
        assert model.evolution
        self._model = model
        self._job = job
        self._is_energy = is_energy(settings.target)
        self._times = model.evolution.times
        self._watch = Watch(model, job.goals)
        self._spaces: Spaces = {}

    def solve(self, guess: Approximation) -> ChaosInTime:  # type: ignore[override]
        """Solve for all times; only the guess's mesh and index set are of use."""
        check_positivity(guess.space, guess.indices)
        if self._spaces.get(self._model.last) is not guess.space:
            self._spaces = spaces_of(self._model, guess.space)
        dynamics = GalerkinDynamics(self._model, self._spaces, guess.indices)
        return ChaosInTime(self._model, dynamics, self._job.rtol_in_time)

    def estimate(self, u: ChaosInTime) -> EstimateInTime:  # type: ignore[override]
        """Solve again with one more degree, and with the candidates."""
        model, goals, rtol = self._model, self._job.goals, self._job.rtol_in_time
        space, indices = u.dynamics.space, u.dynamics.indices
        enriched = {problem: each.enriched for problem, each in self._spaces.items()}
        better = ChaosInTime(model, GalerkinDynamics(model, enriched, indices), rtol)
        (last,) = u.modes(u.at(self._times[-1:]))
        approximation = Approximation(space, indices, last, u.dynamics.iterations)
        candidates = _candidates(approximation, self._sizes(u).max(axis=1))
        richer = u
        if candidates:
            wider = GalerkinDynamics(model, self._spaces, indices.enriched(candidates))
            richer = ChaosInTime(model, wider, rtol)
        added = slice(len(indices), len(indices) + len(candidates))
        shares = self._cell_shares(u, better)
        compare = self._in_goals if goals else self._in_field
        found = compare(u, better, richer, shares)
        sizes = found.sizes[..., added] ** 2
        index_shares = ratios(sizes, sizes.sum(axis=-1, keepdims=True))
        shape = found.budget.total.shape
        estimate = EstimateInTime(
            approximation=approximation,
            budget=found.budget,
            cell_shares=np.broadcast_to(found.cell_shares, (*shape, space.mesh.num_owned)),
            candidates=candidates,
            index_shares=np.broadcast_to(index_shares, (*shape, len(candidates))),
            solution=u,
            numbers=found.numbers,
            answers=found.numbers[:, self._watch.answered].swapaxes(1, 2),
        )
        return self._calibration.applied(estimate)

    def check(self, estimate: EstimateInTime) -> EstimateInTime:  # type: ignore[override]
        """Compare with solves at given ξ, on this mesh and on finer ones."""
        if self._is_energy:
            return estimate
        surrogate = self.surrogate(estimate, self._job)
        seed = self._settings.seed
        checked, solves = checked_on_finer_meshes(estimate, surrogate.level, [surrogate.tier], seed)
        if checked.is_met and len(self._model.variables):
            budget = checked.budget
            seen, more = surrogate.errors(lambda e: budget.raised(Part.STOCHASTIC, e).excess())
            checked = replace(checked, budget=budget.raised(Part.STOCHASTIC, seen))
            solves += more
        self._calibration.learn(estimate, checked)
        remark = "" if checked.is_met else "solves at given ξ show more error than was estimated"
        return replace(checked, solves=solves, remark=remark)

    def surrogate(self, estimate: EstimateInTime, job: Job, extra_degree: int = 0) -> Surrogate:
        """Return a solution as a level of sampling, beside solves of a job."""
        u = estimate.solution
        fields = np.empty((0, *u.dynamics.shape))
        if not job.goals:
            fields = np.array(list(u.modes(u.at(self._times))))
        space = u.dynamics.space
        seed = self._settings.seed
        return Surrogate(
            job, space, chaos_of(u.dynamics), fields, estimate.numbers, seed, extra_degree
        )

    def mark(  # type: ignore[override]
        self, estimate: EstimateInTime, history: np.recarray
    ) -> Continued[Enlargement] | Stopped:
        """Lower the error in time first, as it may spoil the other estimates."""
        budget = estimate.budget
        u = estimate.approximation
        others = budget.share(Part.SPATIAL | Part.STOCHASTIC)
        if budget.share(Part.TIME) > LEVELS.time * max(others, 1):
            if self._job.rtol_in_time <= NOISE:
                return Stopped("the error in time stays too large in the largest Krylov space")
            self._job = replace(self._job, rtol_in_time=self._job.rtol_in_time / 30)
            return Continued(Enlargement(u.space.mesh, u.indices, None))
        if budget.excess(Part.SAMPLING) > max(others, 1):
            return Stopped("the probability needs more points than its polynomials are sampled at")
        return super().mark(estimate, history)

    def finish(self, estimate: GalerkinEstimate) -> GalerkinEstimate:
        """Return the estimate, which lacks nothing."""
        return estimate

    def _in_goals(
        self, u: ChaosInTime, better: ChaosInTime, richer: ChaosInTime, shares: np.ndarray
    ) -> _Compared:
        goals = self._job.goals
        read = cache(partial(GoalReading.of, goals=goals, watch=self._watch))
        own = read(u)
        parts = {
            Part.SPACE: own.distance(read(better)) / SHOWN,
            Part.POLYNOMIALS: own.distance(read(richer)) / SHOWN,
            Part.TIME: own.distance(read(u, earlier=True)),
            Part.SAMPLING: own.noise,
        }
        noise = Functionals(numbers_of(goals), u.dynamics.space).summands(self._noise(u))
        budget = SeriesBudget.summed(
            self._target.tolerance, goals, own.values, parts, noise, margins=own.margins
        )
        sizes = np.abs(read(richer).modes).max(axis=1).T[:, None]
        return _Compared(budget, shares[:, None], sizes, own.modes)

    def _in_field(
        self, u: ChaosInTime, better: ChaosInTime, richer: ChaosInTime, shares: np.ndarray
    ) -> _Compared:
        own = FieldReading(u, self._times, self._is_energy)
        spatial = own.distance(better) / SHOWN
        layers = better.missed_layers(self._is_energy)[:, None]
        whole = total(u.dynamics.comm, layers.sum(axis=-1))
        spatial, cell_shares = with_layers(spatial, shares, layers, whole)
        parts = {
            Part.SPACE: spatial,
            Part.POLYNOMIALS: own.distance(richer) / SHOWN,
            Part.TIME: own.distance(u, earlier=True),
        }
        space = u.dynamics.space
        noise = np.sqrt(total(space.mesh.comm, [space.squared_norms(self._noise(u)).sum()]))
        budget = SeriesBudget.summed(
            self._target.tolerance, (), own.values, parts, noise, is_energy=self._is_energy
        )
        no_numbers = np.empty((0, len(self._times), 0))
        return _Compared(budget, cell_shares, self._sizes(richer).T[None], no_numbers)

    def _noise(self, u: ChaosInTime) -> np.ndarray:
        """Return what cannot be told from zero, (owned cells, size).

        A Krylov space holds u − u(0), and keeps two digits fewer of that than a solve would.
        """
        start, *later = (modes[0] for modes in u.modes(u.at(np.r_[0, self._watch.course])))
        return RESOLVED * (np.abs(start) + 100 * np.abs(later - start).max(axis=0))

    def _sizes(self, u: ChaosInTime) -> np.ndarray:
        """Return the L² norms of the modes, (indices, times)."""
        space = u.dynamics.space
        squares = [space.squared_norms(v).sum(axis=1) for v in u.modes(u.at(self._times))]
        return np.sqrt(total(space.mesh.comm, squares)).T

    def _cell_shares(self, u: ChaosInTime, better: ChaosInTime) -> np.ndarray:
        dynamics = better.dynamics
        course = np.array(list(better.modes(better.at(self._watch.course))))
        functionals = Functionals(numbers_of(self._job.goals), dynamics.space)
        own = np.array([modes[0] for modes in u.modes(u.at(self._watch.course))])
        # The maximum of u may be an overshoot, elsewhere than that of the better solution.
        functionals.aim(np.concatenate([course[:, 0], padded(own, course[:, 0].shape)]))
        loads = np.zeros((len(functionals.loads), *dynamics.shape))
        loads[:, 0] = functionals.loads
        adjoint = dynamics.transposed() if len(loads) else dynamics
        return error_shares(self._model, dynamics.space, dynamics, adjoint, course, loads)


def _candidates(u: Approximation, sizes: np.ndarray) -> list[Index]:
    """Return the next terms of each input, the next two powers, and the most promising neighbours.

    A neighbour ν + e_k promises the size of ν times that of e_k.
    """
    variables = u.space.problem.variables
    size_of = dict(zip(u.indices.sparse, sizes, strict=True))
    firsts: list[Index] = []
    for source in variables.inputs:
        numbers = variables.of(source)
        if isinstance(source, KarhunenLoeve):
            reached = variables.terms_reached(source, u.indices)
            numbers = numbers[: max(ESTIMATION.least_window, 2 * reached)]
        firsts += [(variable,) for variable in numbers if (variable,) not in size_of]

    promises: Counter[Index] = Counter()
    for index, size in size_of.items():
        for variable in u.indices.variables:
            child = tuple(sorted((*index, variable)))
            parents = (child[:k] + child[k + 1 :] for k in range(len(child)))
            if child not in size_of and all(parent in size_of for parent in parents):
                promises[child] += size * size_of[variable,]
    best = [
        index for index, _ in promises.most_common(max(ESTIMATION.least_candidates, len(sizes)))
    ]
    powers = [
        (*index, index[0])
        for index in best[: ESTIMATION.least_candidates // 3]
        if index[0] == index[-1]
    ]
    return firsts + best + powers
