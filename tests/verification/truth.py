"""True solutions: chaos expansions whose modes are piecewise polynomials on a tensor grid.

Every variable ξ is uniform on [-1, 1]. An index lists its variables, each as often as its degree.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse import csr_array

CHUNK = 2048  # Points evaluated at once, which bounds the memory.


def gauss(start, end, count):
    """Return Gauss points and weights (intervals, count) on some intervals."""
    points, weights = legendre.leggauss(count)
    half = (end - start)[:, None] / 2
    return start[:, None] + half * (points + 1), half * weights


def graded(spacing, towards=(), ratio=2.5):
    """Return lines on [-1, 1], at most `spacing` apart, that close in on some places.

    `towards` maps each place to the width of the cells beside it.
    """
    lines = [np.linspace(-1, 1, round(2 / spacing) + 1)]
    for place, width in dict(towards).items():
        distances = width * ratio ** np.arange(np.log(0.8 * spacing / width) / np.log(ratio))
        lines += [[place], place - distances, place + distances]
    return np.unique(np.concatenate(lines).clip(-1, 1).round(14))


@dataclass(frozen=True, eq=False)
class Axis:
    """Continuous Lagrange elements between `lines`, with Gauss-Lobatto nodes."""

    lines: np.ndarray
    degree: int

    @cached_property
    def nodes(self):
        inner = self.lines[:-1, None] + np.diff(self.lines)[:, None] * (self._lobatto[:-1] + 1) / 2
        return np.append(inner, self.lines[-1])

    @cached_property
    def quadrature(self):
        """Points and weights, each (points,)."""
        return tuple(q.ravel() for q in gauss(self.lines[:-1], self.lines[1:], self.degree + 1))

    @cached_property
    def matrices(self):
        """The maps (points, nodes) to values and to derivatives at the quadrature points."""
        x = self.quadrature[0]
        element = self.locate(x)
        columns = self.degree * element[:, None] + np.arange(self.degree + 1)
        rows = np.broadcast_to(np.arange(len(x))[:, None], columns.shape)
        return tuple(
            csr_array((table.ravel(), (rows.ravel(), columns.ravel())))
            for table in self.tabulate(element, x)
        )

    def locate(self, x):
        return (np.searchsorted(self.lines, x) - 1).clip(0, len(self.lines) - 2)

    def nodes_of(self, element):
        return slice(self.degree * element, self.degree * (element + 1) + 1)

    def tabulate(self, element, x):
        """Return the shape functions and their derivatives, each (points, degree + 1)."""
        scale = 2 / (self.lines[element + 1] - self.lines[element])
        table = legendre.legvander(scale * (x - self.lines[element]) - 1, self.degree)
        values, slopes = self._shapes
        return table @ values, np.reshape(scale, (-1, 1)) * (table[:, :-1] @ slopes)

    @cached_property
    def _lobatto(self):
        inner = legendre.Legendre.basis(self.degree).deriv().roots().real
        return np.concatenate([[-1], inner, [1]])

    @cached_property
    def _shapes(self):
        coefficients = np.linalg.inv(legendre.legvander(self._lobatto, self.degree))
        return coefficients, legendre.legder(coefficients)


@dataclass(frozen=True, eq=False)
class Truth:
    """u(x, ξ) = Σ_ν u_ν(x) Ψ_ν(ξ), with orthonormal Legendre polynomials.

    Attributes:
        axes: The grid.
        indices: The ν, starting with ().
        modes: Nodal values, (x nodes, y nodes, indices).
        tail_energy: The squared energy of the KL terms that the modes leave out.
    """

    axes: tuple[Axis, Axis]
    indices: list[tuple[int, ...]]
    modes: np.ndarray
    tail_energy: float = 0.0

    def sample(self, points, indices):
        """Yield chunks of points (n, 2) as: their positions, the modes of `indices`, the rest.

        The last two hold the value and both derivatives, (3, chunk, columns). The rest has the
        same sum of squares over its columns as all the other modes have.
        """
        column_of = {index: k for k, index in enumerate(self.indices)}
        columns = np.array([column_of.get(index, -1) for index in indices])
        others = np.setdiff1d(np.arange(len(self.indices)), columns)
        X, Y = self.axes
        element = X.locate(points[:, 0]) * len(Y.lines) + Y.locate(points[:, 1])
        order = np.argsort(element, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(element[order])) + 1):
            i, j = divmod(element[group[0]], len(Y.lines))
            local = self.modes[X.nodes_of(i), Y.nodes_of(j)].reshape(-1, len(self.indices))
            named, rest = local[:, columns] * (columns >= 0), local[:, others]
            if rest.shape[1] > len(rest):
                rest = np.linalg.qr(rest.T, mode="r").T
            for rows in np.array_split(group, -(-len(group) // CHUNK)):
                (p, dp), (q, dq) = X.tabulate(i, points[rows, 0]), Y.tabulate(j, points[rows, 1])
                shapes = np.array([p, dp, p])[..., None] * np.array([q, q, dq])[:, :, None]
                shapes = shapes.reshape(3, len(rows), -1)
                yield rows, shapes @ named, shapes @ rest

    def moments(self, points):
        """Return the mean and the standard deviation at points (n, 2)."""
        mean, std = np.empty((2, len(points)))
        for rows, named, rest in self.sample(np.asarray(points, dtype=float), [()]):
            mean[rows], std[rows] = named[0, :, 0], np.linalg.norm(rest[0], axis=1)
        return mean, std


def collocate(axes, solution, counts):
    """Return the expansion of `solution(ξ)`, nodal values, by a Gauss rule with `counts` points."""
    rules = [legendre.leggauss(count) for count in counts]
    degrees = list(np.ndindex(*counts))
    shape = tuple(len(axis.nodes) for axis in axes)
    nodes = ([rule[0][k] for rule, k in zip(rules, point, strict=True)] for point in degrees)
    modes = np.stack([np.broadcast_to(solution(xi), shape) for xi in nodes], axis=-1)
    modes = modes.reshape(*shape, *counts)
    for xi, weights in rules:  # Each product moves the variable that it transforms to the end.
        psi = legendre.legvander(xi, len(xi) - 1) * np.sqrt(2 * np.arange(len(xi)) + 1)
        modes = np.tensordot(modes, psi * weights[:, None] / 2, (2, 0))
    indices = [tuple(np.repeat(np.arange(len(counts)), degree).tolist()) for degree in degrees]
    return Truth(axes, indices, modes.reshape(*shape, -1))
