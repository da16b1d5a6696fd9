"""`forward_model`: some goals as functions of ξ, by true solves, with gradients by the adjoint."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from .chaos.random_input import RandomInput, checked_xi
from .driver import solve
from .estimators.goals.definitions import Goal, Probability
from .estimators.goals.functionals import Functionals
from .fields.algebra import TINY
from .galerkin import forms
from .galerkin.approximation import discretise
from .galerkin.data.scheme import own_scheme
from .galerkin.realisations import Draws, realisations
from .galerkin.solver import one_thread
from .galerkin.symbols import FormData
from .galerkin.system import SpatialSystem
from .linalg.mean.mean_solver import MeanSolver
from .parallel import together, total
from .policy.machine import batches
from .problem.equation import ConvectionDiffusion
from .results.arguments import require_same
from .solution import Solution

# Of a deviation: central differences of the data err by its square, and by round-off over it.
STEP = 1e-4


@dataclass(frozen=True, eq=False)
class _State:
    """The solution u at ξ, with its data and the factors of its matrix."""

    xi: np.ndarray
    data: FormData
    solver: MeanSolver
    u: np.ndarray


class ForwardModel:
    """What `forward_model` returns. Its methods are collective, and all ranks give the same ξ.

    Attributes:
        solution: The run that adapted the mesh. Its `goals` have the errors over the inputs' range.
        solves: The linear solves so far, those of adjoints included.
    """

    def __init__(
        self, solution: Solution, space: SpatialSystem, goals: Sequence[Any], shape: tuple[int, ...]
    ) -> None:
        self.solution = solution
        self.solves = 0
        self._space = space
        self._shape = shape
        self._goals = Functionals(goals, space)
        self._last: _State | None = None
        laws = [source.law for source in self.inputs for _ in source.variables]
        self._means = np.array([law.mean for law in laws])
        self._deviations = np.array([law.std for law in laws])

    @property
    def inputs(self) -> tuple[RandomInput, ...]:
        """The random inputs, with the numbers of their variables."""
        return self.solution.inputs

    @property
    def num_variables(self) -> int:
        """The length of ξ."""
        return self.solution.num_variables

    def __call__(self, xi: Any) -> Any:
        """Return the goals at ξ (variables,), or a row of them for each of ξ (variables, n).

        Each variable is in the units of its own distribution. A value outside its range warns.
        """
        return self._at_each(self._values, xi, self._shape)

    def gradient(self, xi: Any) -> np.ndarray:
        """Return ∂goal/∂ξ, (variables,) or (goals, variables), with n first for ξ (variables, n).

        It takes one adjoint solve for each goal, and the solve at ξ unless that was the last one.
        """
        return self._at_each(self._gradients, xi, (*self._shape, self.num_variables))

    def __repr__(self) -> str:
        """Show the goals and the sizes."""
        goals = ", ".join(goal.name for goal in self.solution.goals)
        sizes = f"{self.num_variables} variables, {self._space.num_dofs:,} unknowns"
        return f"<ForwardModel of {goals}: {sizes}>"

    def _at_each(
        self, evaluate: Callable[[_State], np.ndarray], xi: Any, shape: tuple[int, ...]
    ) -> Any:
        comm = self._space.mesh.comm
        with together(comm):
            xi = checked_xi(self.inputs, xi, "the mesh was not adapted to it")
        require_same("xi", comm, xi)
        points = xi.reshape(len(xi), int(np.prod(xi.shape[1:]))).T
        found = [one_thread(evaluate)(self._state(point)) for point in points]
        return np.reshape(found, xi.shape[1:] + shape)[()]

    @one_thread
    def _state(self, xi: np.ndarray) -> _State:
        if self._last is None or not np.array_equal(self._last.xi, xi):
            space = self._space
            self._last = None
            PETSc.garbage_cleanup(space.mesh.comm)  # On several ranks, old factors would pile up.
            (data,) = self._data(xi[:, None])
            solver = MeanSolver(space.assembled(data), space.options.petsc)
            (u,) = self._solve(solver, space.assembler(forms.load).vector(data)[None])
            self._last = _State(xi.copy(), data, solver, u)
        return self._last

    def _solve(self, solver: MeanSolver, loads: np.ndarray) -> np.ndarray:
        solutions = np.empty(loads.shape)
        solver.solve(loads, solutions, np.arange(len(loads)))
        self.solves += len(loads)
        return solutions

    def _data(self, xi: np.ndarray) -> list[FormData]:
        """Return the data and the scheme at ξ (variables, points), both continuous in ξ."""
        space = self._space
        scores = (xi - self._means[:, None]) / self._deviations[:, None]
        scores[scores == 0] = TINY  # A term at exactly 0 would count as one that was not drawn.
        pairs = zip(space.problem.variables.inputs, self.inputs, strict=True)
        draws = Draws(xi.shape[1], {source: scores[shown.variables] for source, shown in pairs})
        # Samples keep the shared penalty while it suffices, and jump to their own when it does not.
        unshared = space.scheme | {"facet_penalty": np.zeros_like(space.scheme["facet_penalty"])}
        found = []
        for point, data in zip(xi.T, realisations(space, draws), strict=True):
            if data is None:
                raise ValueError(f"xi: the diffusion is not positive at {point}")
            found.append(data | own_scheme(space.data, unshared, data, space.penalty))
        return found

    def _values(self, state: _State) -> np.ndarray:
        return self._goals.of(state.data, state.u)

    def _gradients(self, state: _State) -> np.ndarray:
        """Return the slopes (goals, variables) of the Lagrangian J(u) + z·(l - Ku), at fixed u, z.

        They are those of the goal J if z is its adjoint. Only the data change: nothing is solved.
        """
        loads = self._goals.loads_for(state.data, state.u)
        adjoints = self._solve(state.solver.transposed, loads)
        steps = self._steps(state.xi)
        slopes = np.empty((len(adjoints), len(steps)))
        for part in batches(len(steps), 2 * self._space.matrix_values):
            moves = np.eye(len(steps), part.stop - part.start, -part.start) * steps[:, None]
            found = self._data(state.xi[:, None] + np.hstack([moves, -moves]))
            above, below = np.split(self._lagrangians(found, state.u, adjoints), 2)
            slopes[:, part] = (above - below).T / (2 * steps[part])
        return slopes

    def _steps(self, xi: np.ndarray) -> np.ndarray:
        """Return the steps of the differences. A positive variable may span decades."""
        steps = STEP * self._deviations
        for source in self.inputs:
            law = source.law
            if law.mean + law.std * law.reach[0] >= 0:
                sizes = np.where(xi[source.variables] > 0, xi[source.variables], law.std)
                steps[source.variables] = STEP * np.minimum(sizes, law.std)
        return steps

    def _lagrangians(self, found: list[FormData], u: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return that of each goal for each of some data, (data, goals)."""
        space = self._space
        local = {"u": space.mesh.with_ghosts(u)}
        tested = []
        for data in found:
            load = space.assembler(forms.load).vector(data)
            residual = load - space.assembler(forms.action).vector(data | local)
            tested.append(np.tensordot(z, residual))
        return total(space.mesh.comm, tested) + np.array([self._goals.of(d, u) for d in found])


def forward_model(
    problem: ConvectionDiffusion,
    goals: Goal | Sequence[Goal],
    *,
    rtol: float = 0.01,
    degree: int = 2,
    method: str = "auto",
) -> ForwardModel:
    """Return `model(xi)` and `model.gradient(xi)`: goals by a solve at each ξ (collective).

    One run of `solve` adapts the mesh to the goals, over the range of the inputs. ξ is what the
    quantities of that run, `model.solution`, take.

    Args:
        problem: The problem.
        goals: A goal, for a model that returns a number, or a list of them, for an array.
        rtol: The tolerance of that run, for the mean and the deviation of each goal.
        degree: The degree in space.
        method: That of the run, as for `solve`.
    """
    is_list = isinstance(goals, list | tuple)
    listed: list[Any] = list(goals) if isinstance(goals, list | tuple) else [goals]
    if not listed or not all(isinstance(goal, Goal) for goal in listed):
        raise TypeError(
            f"goals must be a goal, such as PointValue, or a list of them, not {goals!r}"
        )
    if any(isinstance(goal, Probability) for goal in listed):
        raise ValueError("goals: a Probability has no value at one ξ; give the goal inside it")
    solution = solve(problem, target=listed, rtol=rtol, degree=degree, method=method)
    first = discretise(problem, degree=degree).space
    space = SpatialSystem(first.problem, solution.refined_mesh, first.options)
    return ForwardModel(solution, space, listed, (len(listed),) if is_list else ())
