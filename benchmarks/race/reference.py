"""The true moments of a `Course`, by continuous elements in SciPy that share no code with `solve`.

Sobol' points estimate only what the moments differ from those of the linearised solution, whose
variance is summed term by term.
"""

from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, gmres

from tests.verification.elements import Data, Elements, axis_factors
from tests.verification.truth import Axis, graded

from .course import SOURCE, Moments
from .levels import sobol_points

RTOL = 1e-4  # Of a sample's distance from the solution for the mean data.
SEEDS = (1001, 1002)  # The rivals have others.


@dataclass(frozen=True)
class Effort:
    """The grid, the KL terms along an axis, and the samples of each of two scramblings."""

    spacing: float
    degree: int
    orders: int
    samples: int


def reference(course, effort):
    """Return the moments, and their error as the two scramblings show it."""
    solver = _Solver(course, effort)
    terms = effort.orders**2
    linear = sum(solver.at_probes(solver.linear(xi)) ** 2 for xi in np.eye(terms)) / 3
    halves = []
    for seed in SEEDS:
        sums = np.zeros((4, len(course.probes)))
        points = sobol_points(terms, effort.samples // 2, seed)
        for xi in chain(points, -points):  # That removes the noise of third order.
            first, whole = map(solver.at_probes, solver.changes(xi))
            sums += [first, first**2, whole, whole**2]
        first, first_square, whole, whole_square = sums / effort.samples
        shift = whole - first
        variance = linear + whole_square - first_square - shift**2
        halves.append(Moments(solver.at_probes(solver.centre) + shift, variance))
    return Moments(*np.mean(halves, axis=0)), course.error(*halves) / 2


class _Solver:
    """Solves at given ξ, the largest KL term first. Functions are nodal values on a tensor grid."""

    def __init__(self, course, effort):
        lines = graded(effort.spacing, {1: course.viscosity / 3}, ratio=2.0)
        axis = Axis(lines, effort.degree)
        self._space = Elements((axis, axis))
        mean = Data(course.viscosity, (1, 1), source=SOURCE)
        self._inverse = self._space.inverse(self._space.matrix(mean))
        self.centre = self._inverse(self._space.load(mean))

        eigenvalues, factor = axis_factors(effort.orders)
        self._factors = np.array([factor(k, axis.quadrature[0]) for k in range(effort.orders)])
        order = np.argsort(-np.outer(eigenvalues, eigenvalues), axis=None, kind="stable")
        self._ranks = np.argsort(order).reshape(effort.orders, effort.orders)
        self._kappa = 3**0.5 * course.deviation

        x, _ = course.line
        element = axis.locate(x)
        columns = axis.degree * element[:, None] + np.arange(axis.degree + 1)
        starts = np.arange(len(x) + 1) * (axis.degree + 1)
        table, _ = axis.tabulate(element, x)
        self._to_line = csr_array((table.ravel(), columns.ravel(), starts))

    def at_probes(self, u):
        return (self._to_line @ u @ self._to_line.T).ravel()

    def linear(self, xi):
        """Return the change of the solution to first order."""
        return -self._response(self._gust(xi), self.centre)

    def changes(self, xi):
        """Return the change of the solution to first order, and the whole."""
        gust = self._gust(xi)
        first = -self._response(gust, self.centre)

        def product(u):
            return u + self._response(gust, u.reshape(first.shape)).ravel()

        operator = LinearOperator((first.size, first.size), product, dtype=float)
        whole, failed = gmres(operator, first.ravel(), rtol=RTOL, restart=300, maxiter=5)
        assert not failed
        return first, whole.reshape(first.shape)

    def _gust(self, xi):
        """Return z - 1 at the quadrature points."""
        return self._kappa * self._factors.T @ xi[self._ranks] @ self._factors

    def _response(self, gust, u):
        space = self._space
        slope = space.derivative(u, 1) + space.derivative(u, 2)
        return self._inverse(space.load(Data(source=lambda _: gust * slope)))
