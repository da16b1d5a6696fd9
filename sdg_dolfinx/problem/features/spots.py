"""A datum of integral 1 on a small disc, ball or tube, which quadrature integrates exactly.

Its shape is a polytope of the same volume, so that its part in a cell is a few simplices. At the
points of a quadrature rule it gives its L² projection on that cell, and at others its mean there.
"""

from functools import lru_cache
from math import factorial, pi
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.spatial import ConvexHull

from ... import checks
from ...fields.algebra import RandomDatum
from ...mesh import simplex
from ...mesh.points import MeshPoints, barycentric_gradients
from ...mesh.root import RootMesh
from ...policy.machine import NOISE, batches
from ..affine import Field

CORNERS = 32  # Of the polygon for a circle; its radius is right to 0.3 %.
HIGHEST_DEGREE = {2: 6, 3: 4}  # Of the projections: one more than a solution can have.


class Spot(RandomDatum):
    """What `spot` returns: one or two `points` (points, dim), and a `radius`."""

    operands = ()
    is_random = False

    def __init__(self, points: np.ndarray, radius: float) -> None:
        self.points = points
        self.radius = radius

    def __repr__(self) -> str:
        """Show the arguments."""
        return f"spot({self.points.squeeze().tolist()}, {self.radius:g})"


def spot(point: Any, radius: float) -> RandomDatum:
    """Return a datum of integral 1 that is constant on a disc or ball, however small it is.

    Times a rate, it is a well or a leak in `source`. It may also be the `weight` of an integral or
    an average. If the boundary cuts it, the part within the mesh has the integral 1.

    Args:
        point: The centre. Given two points, it is constant on the tube between them.
        radius: That of the disc, the ball or the tube.
    """
    points = np.atleast_2d(checks.real_array("point", point))
    if points.ndim != 2 or len(points) not in (1, 2) or points.shape[1] not in (2, 3):
        raise ValueError(
            f"point must be one or two points of 2 or 3 coordinates, not of shape {np.shape(point)}"
        )
    if len(points) == 2 and (points[0] == points[1]).all():
        raise ValueError("point: the two ends of a tube must differ")
    return Spot(points, checks.number("radius", radius, 0, strict=True))


def read_spot(name: str, given: Spot, root: RootMesh) -> Field:
    """Return a spot as a field on a mesh."""
    if given.points.shape[1] < root.dim or given.points[:, root.dim :].any():
        raise ValueError(f"{name}: the point of {given} must have {root.dim} coordinates")
    radius = max(given.radius, NOISE * root.diameter)  # No cell is ever smaller.
    body = _Body(given.points[:, : root.dim], radius)
    cells = MeshPoints.in_cells(root, np.arange(len(root.cells)), np.eye(root.dim + 1))
    vertices = body.offsets(cells)
    volume = body.shares(cells)[0, :, 0] @ _volumes(vertices)
    if volume <= NOISE * body.volume:
        raise ValueError(f"{name}: {given} lies outside the mesh")
    return Field(lambda points: body.shares(points) / volume, cellwise=True)


class _Body:
    """The polytope. All its coordinates count from its centre, so that they keep their digits."""

    def __init__(self, points: np.ndarray, radius: float) -> None:
        self._centre = points.mean(axis=0)
        dim = len(self._centre)
        if len(points) == 1:
            unit, axes = _unit_ball(dim), radius * np.eye(dim)
        else:
            section = _unit_ball(dim - 1)
            unit = np.vstack([np.insert(section, 0, end, axis=1) for end in (-1, 1)])
            along = points[1:] - self._centre
            axes = np.vstack([along, radius * null_space(along).T])
        hull = ConvexHull(unit)
        self._corners = unit @ axes
        self._simplices = np.insert(self._corners[hull.simplices], 0, 0, axis=1)
        self._normals = np.linalg.solve(axes, hull.equations[:, :-1].T) / -hull.equations[:, -1]
        self.volume = _volumes(self._simplices).sum()
        self._remembered = lru_cache(16)(self._projections)  # Samples ask for the same cells.

    def offsets(self, points: MeshPoints) -> np.ndarray:
        """Return the vertices of some cells, (cells, dim + 1, dim)."""
        root = points.root
        return points.corners @ (root.points[root.cells[points.root_cells]] - self._centre)

    def shares(self, points: MeshPoints) -> np.ndarray:
        """Return the projection of the function that is 1 in the body, (1, cells, points)."""
        vertices = self.offsets(points)
        dim = vertices.shape[2]
        near = np.flatnonzero(_boxes_meet(vertices, self._corners))
        # Probes are cells that have shrunk to a point.
        near = near[(points.corners[near, 0] != points.corners[near, 1]).any(axis=1)]
        values = np.zeros((1, *points.shape))
        if len(near):
            degree = _exact_degree(points.points)
            found = self._remembered(vertices[near].tobytes(), dim, degree)
            values[0, near] = found @ simplex.basis(degree, points.points).T
        return values

    def _projections(self, key: bytes, dim: int, degree: int) -> np.ndarray:
        """Return the coefficients (cells, size) on cells whose vertices are given as bytes."""
        vertices = np.frombuffer(key).reshape(-1, dim + 1, dim)
        coefficients = np.zeros((len(vertices), simplex.basis_size(dim, degree)))
        for rows in batches(len(vertices), 64 * self._simplices.size):
            is_beyond = vertices[rows] @ self._normals > 1  # (cells, vertices, faces)
            is_within = ~is_beyond.any(axis=(1, 2))
            is_cut = ~is_within & ~is_beyond.all(axis=1).any(axis=1)
            coefficients[rows][is_within, 0] = 1 / simplex.constant_value(dim)
            coefficients[rows][is_cut] = self._of_parts(vertices[rows][is_cut], degree)
        return coefficients

    def _of_parts(self, vertices: np.ndarray, degree: int) -> np.ndarray:
        """Return the same for cells that the body's surface may cut."""
        dim = vertices.shape[2]
        gradients = barycentric_gradients(vertices)
        # Each coordinate vanishes at the next vertex, which is exact if the centre is near that.
        at_centre = -np.einsum("cva,cva->cv", gradients, np.roll(vertices, -1, axis=1))

        def coordinates(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
            return x @ gradients[cells].swapaxes(1, 2) + at_centre[cells, None]

        cell, number = np.nonzero(_boxes_meet(vertices[:, None], self._simplices))
        parts = self._simplices[number]
        meets = (coordinates(parts, cell) > 0).any(axis=1).all(axis=1)
        parts, cell = parts[meets], cell[meets]
        for side in range(dim + 1):
            parts, origin = _clipped(parts, coordinates(parts, cell)[..., side])
            cell = cell[origin]

        nodes, weights = simplex.quadrature(dim, degree)
        size = simplex.basis_size(dim, degree)
        moments = np.zeros((len(vertices), size))
        for rows in batches(len(parts), len(nodes) * size):
            at = (nodes @ coordinates(parts[rows], cell[rows])).reshape(-1, dim + 1)
            means = weights @ simplex.basis(degree, at).reshape(-1, len(nodes), size)
            np.add.at(moments, cell[rows], _volumes(parts[rows])[:, None] * means)
        return moments / (factorial(dim) * _volumes(vertices))[:, None]


def _clipped(simplices: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return simplices that tile where a linear function is positive, and the origin of each.

    `levels` are its values at the vertices. An edge on which it changes sign is cut at its zero.
    """
    origin = np.arange(len(simplices))
    for first, second in simplex.edge_vertices(simplices.shape[2]):
        is_cut = np.sign(levels[:, first]) * np.sign(levels[:, second]) < 0
        cut = np.flatnonzero(is_cut)
        share = levels[cut, first] / (levels[cut, first] - levels[cut, second])
        start = simplices[cut, first]
        zeros = start + share[:, None] * (simplices[cut, second] - start)
        twins = len(origin) + np.arange(len(cut))
        simplices, levels, origin = (np.r_[rows, rows[cut]] for rows in (simplices, levels, origin))
        for rows, vertex in ((cut, first), (twins, second)):
            simplices[rows, vertex] = zeros
            levels[rows, vertex] = 0
    kept = (levels > 0).any(axis=1)
    return simplices[kept], origin[kept]


def _unit_ball(dim: int) -> np.ndarray:
    """Return the corners of a polytope with the centre and the volume of the unit ball."""
    if dim == 1:
        return np.array([[-1.0], [1.0]])
    if dim == 2:
        angles = 2 * pi * np.arange(CORNERS) / CORNERS
        corners = np.column_stack([np.cos(angles), np.sin(angles)])
    else:  # The faces of an octahedron, divided and blown up.
        steps = np.indices((9, 9, 9)).reshape(3, -1).T - 4
        corners = steps[np.abs(steps).sum(axis=1) == 4]
        corners = corners / np.linalg.norm(corners, axis=1, keepdims=True)
    volume = pi if dim == 2 else 4 * pi / 3
    return corners * (volume / ConvexHull(corners).volume) ** (1 / dim)


def _exact_degree(points: np.ndarray) -> int:
    """Return the degree whose projection some points integrate exactly; 0 if they are no rule."""
    dim = points.shape[1] - 1
    for rule in range(4 * HIGHEST_DEGREE[dim], 1, -1):
        if points is simplex.quadrature(dim, rule)[0]:
            return min(rule // 2, HIGHEST_DEGREE[dim])
    return 0


def _boxes_meet(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return whether the bounding boxes of sets of points (..., points, dim) overlap."""
    is_below = first.max(axis=-2) < second.min(axis=-2)
    return ~(is_below | (first.min(axis=-2) > second.max(axis=-2))).any(axis=-1)


def _volumes(vertices: np.ndarray) -> np.ndarray:
    edges = vertices[:, 1:] - vertices[:, :1]
    return np.abs(np.linalg.det(edges)) / factorial(vertices.shape[2])
