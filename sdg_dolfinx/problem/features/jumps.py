"""Finds where the Dirichlet data jump, and by how much the normal velocity does.

At the former the energy of the solution is infinite, and a loop that chased it would refine to
round-off. So the squared energy norm and the indicators are weighted by min(1, distance / radius)².
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from math import factorial

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from ...mesh import simplex
from ...mesh.points import MeshPoints, barycentric_gradients
from ...mesh.root import RootMesh
from ...parallel import together, total
from ..affine import Field

RADIUS = 0.05  # Of the domain's least extent; 0.1 on the paper's square, which restores the rates.
NEAR = 1e-9  # Of a facet: values this close together differ only across a jump.
INTERVALS = 16  # Searched on each edge, so that a pulse narrower than a facet shows both its ends.


@dataclass(frozen=True, eq=False)
class Jumps:
    """Where the Dirichlet data jump.

    Attributes:
        segments: Both ends of each piece, (pieces, 2, dim). In 2D the two are the same point.
        radius: How far from them the energy norm is weighted.
    """

    segments: np.ndarray
    radius: float

    def weights(self, points: np.ndarray) -> np.ndarray:
        """Return the weight of the squared energy at points (n, dim)."""
        if not len(self.segments):
            return np.ones(len(points))
        neighbours = 8  # Segments tried for the distance to a point, the nearest by their middles.
        tried = range(1, min(neighbours, len(self.segments)) + 1)
        _, nearest = KDTree(self.segments.mean(axis=1)).query(points, tried)
        start = self.segments[nearest, 0]  # (n, tried, dim)
        along = self.segments[nearest, 1] - start
        offset = points[:, None] - start
        share = (along * offset).sum(axis=2) / np.maximum(
            (along**2).sum(axis=2), np.finfo(float).tiny
        )
        to_segment = offset - share.clip(0, 1)[..., None] * along
        distance = np.linalg.norm(to_segment, axis=2).min(axis=1)
        return np.minimum(1, distance / self.radius) ** 2


def find_jumps(root: RootMesh, facets: np.ndarray, fields: Sequence[Field]) -> Jumps:
    """Return where any of the fields jumps, on or between the boundary facets in a mask."""
    on_facets = MeshPoints.on_facets(root, facets, np.eye(root.dim))
    segments = [np.empty((0, 2, root.dim))]
    smallest = 1e-3  # Of a datum's size: the energy of a smaller jump is negligible on any mesh.
    # Times its round-off, which is all there is of a datum that is meant to be 0.
    above_noise = 100
    for field in fields:
        lines = _lines(on_facets)
        values = field(lines)[0]
        threshold = max(smallest * np.abs(values).max(), above_noise * _noise(field, lines))
        segments += [
            _between(field, on_facets, threshold),
            _within(field, lines, values, threshold),
        ]
    radius = RADIUS * float(np.ptp(root.points, axis=0).min())
    return Jumps(np.unique(np.concatenate(segments), axis=0), radius)


def find_leak(comm: MPI.Comm, root: RootMesh, fields: Sequence[Field]) -> tuple[float, float]:
    """Return ∫|[b·n]| over the interior facets, and the flow to compare it with (collective).

    The flow is half of ∫|b·n| over the boundary, or what circulates inside if that is more. Both
    are summed over the fields.
    """
    leak_rule = 3  # Degree of the quadrature on a facet; the size of a leak is needed roughly.
    nodes, weights = simplex.quadrature(root.dim - 1, leak_rule)
    mine = root.facets % comm.size == comm.rank
    cells, sides = np.nonzero(mine)
    _, facet = np.unique(root.facets[mine], return_inverse=True)
    on_boundary = root.exterior[mine]
    points = MeshPoints.on_facets(root, mine, nodes)
    points = replace(points, corners=_inside(points.corners))
    vertices = root.points[root.cells[cells]]
    volumes = np.abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1])) / factorial(root.dim)
    gradients = barycentric_gradients(vertices)[np.arange(len(cells)), sides]
    scaled_normals = -root.dim * volumes[:, None] * gradients  # As long as their facets are large.
    leak = crossing = circulating = 0.0
    with together(comm):
        for field in fields:
            b = field(points)
            outflow = np.einsum("afp,fa->fp", b, scaled_normals) * weights
            jumps = np.zeros(outflow.shape)
            np.add.at(jumps, facet[~on_boundary], outflow[~on_boundary])
            leak += np.abs(jumps).sum()
            crossing += np.abs(outflow[on_boundary]).sum() / 2
            momentum = volumes @ np.linalg.norm(b, axis=0) @ weights / (root.dim + 1)
            circulating += momentum / root.diameter
    leak, crossing, circulating = total(comm, [leak, crossing, circulating])
    return leak, max(crossing, circulating)


def _inside(points: np.ndarray) -> np.ndarray:
    """Move barycentric points just inside their facet or cell."""
    return (1 - NEAR) * points + NEAR / points.shape[-1]


def _noise(field: Field, lines: MeshPoints) -> float:
    """Return how much a field varies among neighbouring points, leaving out one jump a line."""
    noise_place = 1 / np.e  # Along an edge: irrational, so that a jump is unlikely to be there.
    steps = noise_place + NEAR * np.arange(INTERVALS + 1)
    values = field(replace(lines, points=simplex.to_barycentric(steps[:, None])))[0]
    second_largest = np.sort(np.abs(np.diff(values)))[:, -2]
    return float(second_largest.max())


def _between(field: Field, on_facets: MeshPoints, threshold: float) -> np.ndarray:
    """Return the ridges (vertices in 2D, edges in 3D) across which a field jumps."""
    root = on_facets.root
    dim = root.dim
    ridges = np.array(list(combinations(range(dim), dim - 1)))
    middles = _inside(np.eye(dim)[ridges].mean(axis=1))
    values = field(replace(on_facets, points=middles))[0].ravel()
    corner_numbers = on_facets.corners.argmax(axis=2)
    vertices = np.take_along_axis(root.cells[on_facets.root_cells], corner_numbers, axis=1)
    ends, ridge = np.unique(vertices[:, ridges].reshape(-1, dim - 1), axis=0, return_inverse=True)
    low = np.full(len(ends), np.inf)
    high = np.full(len(ends), -np.inf)
    np.minimum.at(low, ridge, values)
    np.maximum.at(high, ridge, values)
    jumping = ends[high - low > threshold]
    return root.points[jumping[:, [0, -1]]]  # In 2D the one vertex is both ends.


def _lines(on_facets: MeshPoints) -> MeshPoints:
    """Return each facet's edges, moved just inside it, with equally spaced points."""
    edges = _inside(np.eye(on_facets.root.dim)[list(combinations(range(on_facets.root.dim), 2))])
    lines = on_facets[np.repeat(np.arange(len(on_facets.root_cells)), len(edges))]
    steps = np.linspace(0, 1, INTERVALS + 1)
    corners = np.tile(edges, (len(on_facets.root_cells), 1, 1)) @ lines.corners
    return replace(lines, corners=corners, points=simplex.to_barycentric(steps[:, None]))


def _within(field: Field, lines: MeshPoints, values: np.ndarray, threshold: float) -> np.ndarray:
    """Return the jumps inside facets, found by bisecting wherever the values differ."""
    dim = lines.root.dim
    line, k = np.nonzero(np.abs(np.diff(values, axis=1)) > threshold)
    ends = np.stack([lines.points[k], lines.points[k + 1]], axis=1) @ lines.corners[line]
    halving = np.array([[1, 0], [0.5, 0.5], [0, 1]])  # The start, middle and end of an interval.
    bisections = int(-np.log2(NEAR * INTERVALS)) + 1  # Narrow an interval down to `NEAR`.
    for _ in range(bisections):
        intervals = replace(lines[line], corners=ends, points=halving)
        changes = np.abs(np.diff(field(intervals)[0]))
        half = changes.argmax(axis=1)
        ends = np.stack([halving[half], halving[half + 1]], axis=1) @ ends
        still_jumps = changes.max(axis=1) > threshold
        line = line[still_jumps]
        ends = ends[still_jumps]
    middles = replace(lines[line], corners=ends, points=halving[1:2])
    points = middles.coordinates[:, 0]
    # In 3D the jump is a curve: join the points at which it crosses the edges of one facet.
    pieces = [(k, k) for k in range(len(line))]
    if dim == 3:
        facet = line // 3
        pieces += [(k, m) for k, m in pairwise(range(len(line))) if facet[k] == facet[m]]
    return points[np.array(pieces, dtype=int).reshape(-1, 2)]
