"""Solves a group of realisations: with the mean's factors where that converges, else their own."""

from collections.abc import Sequence
from functools import cached_property
from math import log10
from typing import NamedTuple

import numpy as np

from ..galerkin import forms
from ..galerkin.loads import load_on
from ..galerkin.symbols import FormData
from ..galerkin.system import SpatialSystem
from ..linalg.mean.inner_ksp import INNER_RTOL
from ..linalg.mean.mean_solver import MeanSolver
from ..parallel import total
from ..policy.adaptivity import SHARES
from ..policy.machine import ROUND_OFF
from .matrices import Matrices

MOST_ITERATIONS = {2: 24, 3: 100}  # By dimension: they cost about as much as to factorise.


class _Iterated(NamedTuple):
    """What an iteration has found for a group."""

    change: np.ndarray  # Of the guesses, (realisations, owned cells, size).
    masses: np.ndarray  # Of its products with the matrices.
    unsolved: list[int]  # The realisations that would take too long.
    iterations: float  # On average.


class Iteration:
    """Minimal-residual iteration, preconditioned by the mean. Methods are collective."""

    def __init__(self, space: SpatialSystem) -> None:
        self._space = space
        self._comm = space.mesh.comm
        self._pace = 2.0  # The last group's iterations a digit; ∞ if any of it was factorised.

    @cached_property
    def mean_solution(self) -> np.ndarray:
        """The solution for the mean data, (owned cells, size)."""
        return self._precondition(load_on(self._space, [()]))[0]

    def solve(
        self, group: Sequence[FormData], u: np.ndarray, rtol: float, *, balanced: bool
    ) -> np.ndarray:
        """Improve guesses (realisations, owned cells, size) in place, to `rtol` of their change.

        A `balanced` solution conserves mass, unless that would cost the run its tolerance.

        Returns:
            The change that one solve with the mean matrix would have made to the guesses.
        """
        space = self._space
        everyone = np.arange(len(group))
        digits = max(-log10(rtol), 1)
        matrices = Matrices(space, group, 1 + self._pace * digits + balanced)
        load = space.assembler(forms.load, boundary_only="source" not in space.problem.data)
        loads = np.array([load.vector(data) for data in group])
        residuals = loads - matrices.times(u, everyone)
        lost = self._masses(residuals)
        first = self._precondition(residuals, rtol / 4)
        found = self._iterate(matrices, u, first, rtol, balanced)
        u += found.change
        lost -= found.masses
        for k in found.unsolved:
            one = np.array([k])
            MeanSolver(matrices.assembled(k), space.options.petsc).solve(loads, u, one)
            if balanced:
                lost[one] = self._masses(loads[one] - matrices.times(u[one], one))
        if balanced:
            self._balance(matrices, lost, u, rtol * self._norms(found.change))
        self._pace = np.inf if found.unsolved else found.iterations / digits
        return first

    def _iterate(
        self, matrices: Matrices, u: np.ndarray, first: np.ndarray, rtol: float, balanced: bool
    ) -> _Iterated:
        """Return the changes of guesses u, whose preconditioned residuals are `first`.

        The last such residual z is added as it is, which takes no product, if that would have left
        a share q < ½ of the one before. The error is then about q z / (1 − q), and is taken to be
        2 q z, as q grows from step to step. The mass of that step is unknown, so a solution that is
        to be `balanced` goes without it.
        """
        limit = MOST_ITERATIONS[self._space.mesh.dim]
        metric = cell_metric(self._space, np.einsum("sck,sck->sc", first, first))
        metric = metric.repeat(u.shape[2], axis=1).reshape(u.shape)
        change = np.zeros(u.shape)
        masses = np.zeros(len(u))
        noise = ROUND_OFF / 10 * self._sizes(metric, u)
        start = self._sizes(metric, first)
        active = np.flatnonzero(start > noise)
        metric = metric[active]  # This and z have rows for the active ones alone.
        z = first[active]
        left = start[active]
        unsolved: list[int] = []
        iterations = 0
        for done in range(1, limit + 1):
            if not len(active):
                break
            iterations += len(active)
            products = matrices.times(z, active)
            mass = self._masses(products)
            image = self._precondition(products, rtol / 4)
            weighted = metric * image
            length = self._inner(weighted, z) / self._inner(weighted, image)
            masses[active] += length * mass
            q = self._sizes(metric, z - image) / left
            for row, k in enumerate(active):
                change[k] += length[row] * z[row]
                z[row] -= length[row] * image[row]

            # A long step shows an operator that is weaker than the mean, and so hides its error.
            left = self._sizes(metric, z)
            contracts = (q < 0.5) & (not balanced)
            error = left * np.where(contracts, 2 * q, np.maximum(np.abs(length), 1))
            goal = np.maximum(rtol * self._sizes(metric, change[active]), noise[active])
            at_limit = error * (left / start[active]) ** (limit / done - 1)
            slow = ~(at_limit <= goal)
            unsolved += active[slow].tolist()
            goes_on = ~slow & (error > goal)
            if not goes_on.all():
                ends = contracts & ~goes_on
                change[active[ends]] += z[ends]
                left = left[goes_on]
                active = active[goes_on]
                metric = metric[goes_on]
                z = z[goes_on]
        return _Iterated(change, masses, unsolved, iterations / len(u))

    def _balance(
        self, matrices: Matrices, lost: np.ndarray, u: np.ndarray, allowed: np.ndarray
    ) -> None:
        """Add the multiple of a positive function that gives each solution its `lost` mass."""
        response, size = self._unit_response
        gained = self._masses(matrices.times(np.tile(response, (len(u), 1, 1)), np.arange(len(u))))
        harmless = np.abs(lost) * size < allowed / SHARES.algebraic * np.abs(gained)
        u[harmless] += (lost[harmless] / gained[harmless])[:, None, None] * response

    def _masses(self, loads: np.ndarray) -> np.ndarray:
        """Return what testing with a constant makes of loads (count, owned cells, size)."""
        return total(self._comm, loads[..., 0].sum(axis=1))

    @cached_property
    def _unit_response(self) -> tuple[np.ndarray, float]:
        """The mean problem's solution for a uniform source, and its L² norm."""
        load = np.zeros((1, *self._space.shape))
        load[..., 0] = self._space.mesh.determinants[: self._space.mesh.num_owned]
        response = self._precondition(load)
        return response[0], float(self._norms(response)[0])

    def _precondition(self, residuals: np.ndarray, rtol: float = INNER_RTOL) -> np.ndarray:
        self._space.mean_solver.solve(residuals, residuals, np.arange(len(residuals)), rtol)
        return residuals

    def _norms(self, v: np.ndarray) -> np.ndarray:
        return np.sqrt(total(self._comm, self._space.squared_norms(v).sum(axis=1)))

    def _sizes(self, metric: np.ndarray, v: np.ndarray) -> np.ndarray:
        return np.sqrt(self._inner(metric * v, v))

    def _inner(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return total(self._comm, np.array(list(map(np.vdot, a, b))))


def cell_metric(space: SpatialSystem, squares: np.ndarray) -> np.ndarray:
    """Return weights of the cells under which thin layers and the bulk count alike (collective).

    Args:
        space: The mesh.
        squares: The sums of the squared coefficients of typical functions, (functions, owned).
    """
    volumes = space.mesh.determinants[: space.mesh.num_owned]
    plain, in_l2 = total(space.mesh.comm, [squares.sum(axis=1), squares @ volumes])[..., None]
    return 1 / np.where(plain > 0, plain, 1) + volumes / np.where(in_l2 > 0, in_l2, 1)
