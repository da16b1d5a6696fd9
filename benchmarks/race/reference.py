"""The true moments of each course, by solvers that share no code with the package.

On the square, continuous elements in SciPy resolve the layers, and need no stabilisation. Sobol'
points estimate only what the moments differ from those of the linearised solution, whose variance
is summed term by term. The other courses have few variables, and take a tensor Gauss rule.
"""

from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, gmres

from tests.verification.elements import Data, Elements, axis_factors
from tests.verification.truth import Axis, graded

from ..measure import OUTPUT
from .course import Cylinder, Grid, Moments, Plume, Square
from .rivals import Gauss
from .runs import Run, sobol_points

RTOL = 1e-4  # Of a sample's distance from the solution for the mean data.
SEEDS = (1001, 1002)  # The rivals have others.


@dataclass(frozen=True)
class Effort:
    """The grid, the KL terms along an axis, and the samples of each of two scramblings."""

    spacing: float
    degree: int
    orders: int
    samples: int


EFFORTS = {
    Square(0.03, 1e-2): Effort(1 / 14, 4, 56, 256),
    Square(0.03, 1e-4): Effort(1 / 16, 3, 40, 64),
    Square(0.15, 1e-2): Effort(1 / 8, 3, 28, 1024),
    Square(0.15, 1e-4): Effort(1 / 12, 3, 28, 512),
}
RULES = {  # The reference, and a poorer one in mesh and rule to judge it by.
    Cylinder(): (Gauss(Grid(2, 4, 2), (3, 8)), Gauss(Grid(2, 3, 2), (4, 7))),
    Plume(): (Gauss(Grid(64, 4, 3), (4, 5, 5)), Gauss(Grid(48, 4, 3), (3, 4, 4))),
}


def reference(course):
    """Return the true moments and an estimate of their error. Both are kept in a file."""
    path = OUTPUT / f"reference-{course.name}.npz"
    if not path.exists():
        moments, doubt = _by_gauss(course) if course in RULES else _by_sobol(course)
        np.savez(path, moments=moments, doubt=doubt)
    with np.load(path) as kept:
        return Moments(*kept["moments"]), float(kept["doubt"])


def _by_gauss(course):
    true, poorer = (rule.moments(Run(course), seed=0) for rule in RULES[course])
    return true, course.error(poorer, true)


def _by_sobol(course):
    """Return the moments, and their error as the two scramblings show it."""
    effort = EFFORTS[course]
    solver = _Solver(course, effort)
    terms = effort.orders**2
    linear = sum(solver.at_probes(solver.linear(xi)) ** 2 for xi in np.eye(terms)) / 3
    halves = []
    for seed in SEEDS:
        sums = np.zeros((4, len(linear)))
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
        mean = Data(course.viscosity, (1, 1), source=course.SOURCE)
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
