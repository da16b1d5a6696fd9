"""Points at which data are sampled, with what a datum may need to know of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .root import RootMesh, as_dolfinx_points
from .simplex import facet_vertices


@dataclass(frozen=True, eq=False)
class MeshPoints:
    """The same reference points in each of many simplices (cells or facets) of a mesh.

    Attributes:
        root: The first mesh.
        root_cells: The cell of the first mesh that holds each simplex, (simplices,).
        corners: Barycentric coordinates in that cell, (simplices, corners, dim + 1).
        points: Barycentric coordinates in a simplex, (points, corners).
        normals: Outward normals (simplices, dim) if the simplices are boundary facets.
    """

    root: RootMesh
    root_cells: np.ndarray
    corners: np.ndarray
    points: np.ndarray
    normals: np.ndarray | None = None

    @classmethod
    def in_cells(cls, root: RootMesh, cells: np.ndarray, points: np.ndarray) -> "MeshPoints":
        """Return `points` in whole cells of the first mesh."""
        whole = np.eye(root.dim + 1)
        return cls(root, cells, np.broadcast_to(whole, (len(cells), *whole.shape)), points)

    @classmethod
    def on_facets(cls, root: RootMesh, chosen: np.ndarray, points: np.ndarray) -> "MeshPoints":
        """Return `points` on the facets of the first mesh in a mask (cells, dim + 1)."""
        cells, sides = np.nonzero(chosen)
        corners = np.eye(root.dim + 1)[facet_vertices(root.dim)[sides]]
        vertices = root.points[root.cells[cells]]
        normals = outward_normals(vertices)[np.arange(len(cells)), sides]
        return cls(root, cells, corners, points, normals)

    @property
    def shape(self) -> tuple[int, int]:
        """(simplices, points)."""
        return len(self.root_cells), len(self.points)

    @cached_property
    def coordinates(self) -> np.ndarray:
        """Physical coordinates, (simplices, points, dim)."""
        of_root = self.root.points[self.root.cells[self.root_cells]]
        # Offsets from one corner leave a coordinate that all the corners share exact: a point on
        # the wall y = 1 has that y to the last bit, which a datum may well test for.
        nearest = np.take_along_axis(of_root, self.corners.argmax(axis=2)[..., None], axis=1)
        offsets = of_root[:, None] - nearest[:, :, None]
        vertices = nearest + np.einsum("scv,scva->sca", self.corners, offsets)
        return vertices[:, :1] + self.points[:, 1:] @ (vertices[:, 1:] - vertices[:, :1])

    @property
    def x(self) -> np.ndarray:
        """A new array of the coordinates as DOLFINx gives them to callables, (3, n)."""
        return as_dolfinx_points(self.coordinates)

    def look_up(self, table: np.ndarray, default: Any = False) -> np.ndarray:
        """Return for each simplex its entry in a table over the first mesh.

        The table is over cells (cells,) or their facets (cells, dim + 1). In the second case, a
        simplex that lies on no facet of the first mesh gets `default`.
        """
        if table.ndim == 1:
            return table[self.root_cells]
        lies_on = (self.corners == 0).all(axis=1)  # Exact: sums of products of zeros are zero.
        entries = table[self.root_cells, lies_on.argmax(axis=1)]
        return np.where(lies_on.any(axis=1), entries, default)

    def __getitem__(self, chosen: np.ndarray | slice) -> "MeshPoints":
        """Return the points in some of the simplices."""
        normals = None if self.normals is None else self.normals[chosen]
        return MeshPoints(
            self.root, self.root_cells[chosen], self.corners[chosen], self.points, normals
        )


def barycentric_gradients(vertices: np.ndarray) -> np.ndarray:
    """Return the gradients of the barycentric coordinates of cells, both (cells, dim + 1, dim)."""
    gradients = np.linalg.inv(vertices[:, 1:] - vertices[:, :1]).transpose(0, 2, 1)
    return np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)


def outward_normals(vertices: np.ndarray) -> np.ndarray:
    """Return the unit normals of the facets of cells, both (cells, dim + 1, dim)."""
    gradients = barycentric_gradients(vertices)
    return -gradients / np.linalg.norm(gradients, axis=2, keepdims=True)
