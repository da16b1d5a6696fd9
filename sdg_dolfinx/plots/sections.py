"""The flat pieces that a picture shows: the cells in 2D, and their cuts with a plane in 3D."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import dolfinx
import numpy as np

from .. import checks
from ..mesh.location import ROUND_OFF
from ..mesh.refined import RefinedMesh

Plane = tuple[str, float] | None

AXES = ("x", "y", "z")
# With the vertices sorted by height, the edges that a plane cuts above 1, 2 or 3 of them, in turn.
CUT_EDGES = np.array(
    [
        [[0, 1], [0, 2], [0, 3], [0, 3]],
        [[0, 2], [0, 3], [1, 3], [1, 2]],
        [[0, 3], [1, 3], [2, 3], [2, 3]],
    ]
)


@dataclass(frozen=True, eq=False)
class Section:
    """This rank's polygons, each in one of its cells.

    Attributes:
        mesh: The mesh.
        cells: The owned cell of each polygon, (polygons,).
        corners: Barycentric coordinates there, (polygons, corners, dim + 1); some may coincide.
        shown: The two axes of the picture.
        caption: Where the plane lies, or "" in 2D.
    """

    mesh: RefinedMesh
    cells: np.ndarray
    corners: np.ndarray
    shown: list[int]
    caption: str = ""

    @property
    def root_points(self) -> np.ndarray:
        """The vertices of the first mesh as the picture shows them, (vertices, 2)."""
        return self.mesh.root.points[:, self.shown]

    def outlines(self) -> np.ndarray:
        """Return the polygons of all ranks, (polygons, corners, 2) (collective)."""
        return self._gathered(self._coordinates(self.cells, self.corners))

    def triangles(self, function: dolfinx.fem.Function) -> tuple[np.ndarray, np.ndarray]:
        """Return small triangles (n, 3, 2) of all ranks, and the values (n, 3) (collective)."""
        points = [np.empty((0, 3, 2))]
        values = [np.empty((0, 3))]
        space = function.function_space
        for cells, corners in self._pieces():
            reference = np.ascontiguousarray(corners.reshape(-1, self.mesh.dim + 1)[:, 1:])
            (basis,) = space.ufl_element().tabulate(0, reference)
            basis = basis.reshape(*corners.shape[:2], -1)  # (cells, points, basis size)
            dofs = function.x.array[space.dofmap.list[cells]]
            points.append(self._coordinates(cells, corners).reshape(-1, 3, 2))
            values.append(np.einsum("cpk,ck->cp", basis, dofs).reshape(-1, 3))
        return self._gathered(np.concatenate(points)), self._gathered(np.concatenate(values))

    def _gathered(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate(self.mesh.comm.allgather(rows))

    def _coordinates(self, cells: np.ndarray, corners: np.ndarray) -> np.ndarray:
        return corners @ self.mesh.vertices[cells][:, :, self.shown]

    def _pieces(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield cells with the corners (cells, 3 triangles, dim + 1) of their small triangles."""
        extent = np.ptp(self.root_points, axis=0)
        resolution = 200  # Triangles across a picture; colours are only linear on each.
        # Of a cell's edge, which shows a polynomial of any of our degrees as smooth.
        max_divisions = 32
        for k in range(2, self.corners.shape[1]):
            fan = self.corners[:, [0, k - 1, k]]
            proper = (fan != np.roll(fan, 1, axis=1)).any(axis=2).all(axis=1)
            cells = self.cells[proper]
            fan = fan[proper]
            spans = np.ptp(self._coordinates(cells, fan), axis=1)
            sizes = (spans / extent).max(axis=1)
            divisions = np.ceil(resolution * sizes).clip(1, max_divisions).astype(int)
            for n in np.unique(divisions):
                yield cells[divisions == n], _subdivision(n) @ fan[divisions == n]


def section(mesh: RefinedMesh, plane: Any) -> Section:
    """Return the cells of a 2D mesh, or the cut of a 3D one with a plane such as ("z", 0.5)."""
    if mesh.dim == 2:
        if plane is not None:
            raise ValueError("plane is for 3D solutions, and this one is 2D")
        whole = np.broadcast_to(np.eye(3), (mesh.num_owned, 3, 3))
        return Section(mesh, np.arange(mesh.num_owned), whole, [0, 1])

    low = mesh.root.points.min(axis=0)
    high = mesh.root.points.max(axis=0)
    if plane is None:
        _, _, halfway_up = (low + high) / 2
        plane = ("z", halfway_up)
    if not isinstance(plane, tuple | list) or len(plane) != 2:
        raise TypeError(f'plane must be an axis and a position, such as ("z", 0.5), not {plane!r}')
    axis = AXES.index(checks.choice("plane[0]", plane[0], AXES))
    round_off = ROUND_OFF * np.spacing(max(-low[axis], high[axis]))
    position = checks.number("plane[1]", plane[1])
    if not low[axis] - round_off <= position <= high[axis] + round_off:
        span = f"{low[axis]} to {high[axis]}"
        raise ValueError(f"plane misses the domain, in which {AXES[axis]} runs from {span}")

    # A facet in the plane is shown from the cell above it, or from below at the top of the domain.
    heights = mesh.vertices[: mesh.num_owned, :, axis] - position
    heights[np.abs(heights) <= round_off] = 0
    if position >= high[axis] - round_off:
        heights = -heights
    cells, corners = _cut(heights)
    shown = [k for k in range(3) if k != axis]
    return Section(mesh, cells, corners, shown, f" at {AXES[axis]} = {position:g}")


def _cut(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the tetrahedra that a plane cuts, and the barycentric corners of the cuts.

    `heights` (cells, 4) are those of the vertices above the plane.
    """
    num_vertices = heights.shape[1]
    below = (heights <= 0).sum(axis=1)
    cells = np.flatnonzero((below > 0) & (below < num_vertices))
    edges = CUT_EDGES[below[cells] - 1]  # (cells, corners, 2 ends)
    heights = heights[cells]
    by_height = np.argsort(heights, axis=1)
    rows = np.arange(len(cells))[:, None]
    lower, upper = by_height[rows, np.moveaxis(edges, -1, 0)]  # Vertices, each (cells, corners).
    share = heights[rows, lower] / (heights[rows, lower] - heights[rows, upper])
    share = share[..., None]
    vertices = np.eye(num_vertices)
    return cells, (1 - share) * vertices[lower] + share * vertices[upper]


@cache
def _subdivision(n: int) -> np.ndarray:
    """Return the barycentric corners (3 n², 3) of the n² equal triangles in a triangle."""
    up = [[(i, j), (i + 1, j), (i, j + 1)] for i in range(n) for j in range(n - i)]
    down = [[(i + 1, j), (i + 1, j + 1), (i, j + 1)] for i in range(n) for j in range(n - i - 1)]
    points = np.reshape(up + down, (-1, 2)) / n
    return np.column_stack([1 - points.sum(axis=1), points])
