"""Solves a group of realisations: with the mean's factors where that converges, else their own."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..galerkin import forms
from ..galerkin.symbols import FormData
from ..galerkin.system import SpatialSystem
from ..linalg.blocks import Blocks
from ..linalg.inner_ksp import INNER_RTOL
from ..linalg.kronecker import KroneckerSum
from ..linalg.mean_solver import MeanSolver
from ..linalg.unassembled import MatrixFree
from ..parallel import total

MOST_ITERATIONS = {2: 24, 3: 100}  # By dimension: they cost about as much as to factorise.
ROUND_OFF = 1e-13  # Of a solution: a smaller change is noise.
BALANCE_LIMIT = 100  # Times the error that is allowed: a larger step would do harm.
BALANCE_PRODUCTS = 2
INNER_SHARE = 0.25  # Of the error that is allowed: what an iteration with the mean may leave.
ONE = csr_array(np.ones((1, 1)))


class Iteration:
    """Minimal-residual iteration, preconditioned by the mean. Methods are collective."""

    def __init__(self, space: SpatialSystem) -> None:
        self._space = space
        self._comm = space.mesh.comm
        self._products = np.inf  # With each matrix of the last group; ∞ if any was factorised.

    @cached_property
    def mean_solution(self) -> np.ndarray:
        """The solution for the mean data, (owned cells, size)."""
        return self._precondition(self._space.load([()]))[0]

    def solve(
        self, group: Sequence[FormData], u: np.ndarray, rtol: float, *, balanced: bool
    ) -> np.ndarray:
        """Improve guesses (realisations, owned cells, size) in place, to `rtol` of their change.

        A `balanced` solution conserves mass, at the price of up to `BALANCE_LIMIT` times that.

        Returns:
            The change that one solve with the mean matrix would have made to the guesses.
        """
        space = self._space
        matrices = [self._matrix(data) for data in group]
        operators = [KroneckerSum(space.mesh, [(ONE, matrix)]) for matrix in matrices]
        loads = np.array([space.assembler(forms.load).vector(data) for data in group])
        first = self._precondition(loads - _apply(operators, u), INNER_SHARE * rtol)
        allowed, unsolved, iterations = self._iterate(operators, u, first, rtol)
        self._products = np.inf if unsolved else 1 + iterations + BALANCE_PRODUCTS * balanced
        for k in unsolved:
            matrix = matrices[k]
            assembled = matrix if isinstance(matrix, Blocks) else space.assembled(group[k])
            MeanSolver(assembled, space.options.petsc).solve(loads, u, np.array([k]))
        if balanced:
            self._balance(operators, loads, u, allowed)
        return first

    def _matrix(self, data: FormData) -> Blocks | MatrixFree:
        """Return the matrix of a realisation, unassembled if the last ones took few products."""
        space = self._space
        if self._products < space.worth_assembling:
            return MatrixFree(space.products(space.terms), data)
        return space.assembled(data)

    def _iterate(
        self, operators: list[KroneckerSum], u: np.ndarray, first: np.ndarray, rtol: float
    ) -> tuple[np.ndarray, list[int], float]:
        """Return the L² errors that may stay, the slow solutions, and the mean iterations."""
        limit = MOST_ITERATIONS[self._space.mesh.dim]
        metric = cell_metric(self._space, np.einsum("sck,sck->sc", first, first))
        z = first.copy()
        change = np.zeros(u.shape)
        noise = ROUND_OFF * np.sqrt(self._inner(metric, u, u))
        start = np.sqrt(self._inner(metric, z, z))
        active = np.flatnonzero(start > noise)
        unsolved: list[int] = []
        iterations = 0
        for done in range(1, limit + 1):
            if not len(active):
                break
            iterations += len(active)
            weights = metric[active]
            direction = z[active]
            products = _apply([operators[k] for k in active], direction)
            image = self._precondition(products, INNER_SHARE * rtol)
            length = self._inner(weights, direction, image) / self._inner(weights, image, image)
            change[active] += length[:, None, None] * direction
            z[active] = direction - length[:, None, None] * image

            # A long step shows an operator that is weaker than the mean, and so hides its error.
            left = np.sqrt(self._inner(weights, z[active], z[active]))
            error = left * np.maximum(np.abs(length), 1)
            size = np.sqrt(self._inner(weights, change[active], change[active]))
            goal = np.maximum(rtol * size, noise[active])
            at_limit = error * (left / start[active]) ** (limit / done - 1)
            slow = ~(at_limit <= goal)
            unsolved += active[slow].tolist()
            active = active[~slow & (error > goal)]
        u += change
        return rtol * self._norms(change), unsolved, iterations / len(u)

    def _balance(
        self, operators: list[KroneckerSum], loads: np.ndarray, u: np.ndarray, allowed: np.ndarray
    ) -> None:
        """Add the multiple of a positive function that makes each solution conserve mass."""
        response, size = self._unit_response
        images = _apply(operators, np.broadcast_to(response, u.shape))
        residuals = loads - _apply(operators, u)
        lost, gained = total(
            self._comm, [residuals[..., 0].sum(axis=1), images[..., 0].sum(axis=1)]
        )
        harmless = np.abs(lost) * size < BALANCE_LIMIT * allowed * np.abs(gained)
        u[harmless] += (lost[harmless] / gained[harmless])[:, None, None] * response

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

    def _inner(self, weights: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return total(self._comm, (weights * np.einsum("sck,sck->sc", a, b)).sum(axis=1))


def cell_metric(space: SpatialSystem, squares: np.ndarray) -> np.ndarray:
    """Return weights of the cells under which thin layers and the bulk count alike (collective).

    Args:
        space: The mesh.
        squares: The sums of the squared coefficients of typical functions, (functions, owned).
    """
    volumes = space.mesh.determinants[: space.mesh.num_owned]
    plain, in_l2 = total(space.mesh.comm, [squares.sum(axis=1), squares @ volumes])[..., None]
    return 1 / np.where(plain > 0, plain, 1) + volumes / np.where(in_l2 > 0, in_l2, 1)


def _apply(operators: Sequence[KroneckerSum], u: np.ndarray) -> np.ndarray:
    products = np.zeros(u.shape)
    for operator, product, mode in zip(operators, products, u, strict=True):
        operator.add_to(product[None], np.require(mode[None], requirements=("C", "W")))
    return products
