"""Refinement with rebalancing, and the exact transfer of polynomials to the finer mesh."""

from collections.abc import Iterator
from contextlib import contextmanager

import dolfinx
import numpy as np

from . import simplex
from .points import barycentric_gradients
from .refined import RefinedMesh

MIN_RELATIVE_SIZE = 1e-9  # Of the domain: below this, a cell only chases a singularity.
MIN_SPACINGS = 1e4  # Of floating-point numbers across a cell: keeps four digits of its shape.

# A linear map near the identity, with no symmetry: well above the round-off in a cell's shape.
DISTORTION = np.eye(3) + 1e-3 * np.sqrt(np.array([[29, 2, 3], [0, 5, 0.7], [0, 0, 0]]))


def divisible(mesh: RefinedMesh) -> np.ndarray:
    """Return which owned cells are far enough from round-off to be refined."""
    smallest = max(MIN_RELATIVE_SIZE * mesh.root.diameter, MIN_SPACINGS * mesh.root.spacing)
    return mesh.diameters[: mesh.num_owned] > smallest


class Refinement:
    """The mesh that results when every edge of the marked cells is halved (collective).

    Args:
        coarse: The mesh to refine.
        marked: A mask of its owned cells.

    Attributes:
        mesh: The refined and rebalanced mesh.
    """

    def __init__(self, coarse: RefinedMesh, marked: np.ndarray) -> None:
        dim = coarse.dim
        with _distorted(coarse) as vertices:
            fine, self._parents = _refine(coarse.dolfinx_mesh, marked)

        x = fine.geometry.x[:, :dim]
        nodes = fine.geometry.dofmaps[0]
        corners = _corners_in_parents(x[nodes], vertices[self._parents])
        x[nodes] = corners @ coarse.vertices[self._parents]

        order = np.lexsort(x[nodes].transpose(2, 0, 1)[::-1])
        nodes = np.take_along_axis(nodes, order, axis=1)
        self._corners = np.take_along_axis(corners, order[:, :, None], axis=1)
        node_map = fine.geometry.index_map()
        self.mesh = RefinedMesh(
            coarse.comm,
            coarse.root,
            x[: node_map.size_local],
            node_map.local_to_global(nodes.ravel()).reshape(nodes.shape),
            coarse.root_cells[self._parents],
            self._corners @ coarse.corners[self._parents],
        )

    def carry(self, coefficients: np.ndarray, degree: int) -> np.ndarray:
        """Return polynomials (modes, owned cells, size) on the refined mesh (collective)."""
        modes, _, size = coefficients.shape
        children = np.empty((modes, len(self._parents), size))
        # A coordinate is 0, 1/2 or 1, so a child's place in its parent is a number in base 3.
        coordinates = self._corners.reshape(-1, (self.mesh.dim + 1) ** 2)
        digits = (2 * coordinates).astype(np.int64)
        shapes = digits @ 3 ** np.arange(digits.shape[1])
        for shape in np.unique(shapes):
            alike = np.flatnonzero(shapes == shape)
            restriction = simplex.restriction(degree, self._corners[alike[0]])
            children[:, alike] = coefficients[:, self._parents[alike]] @ restriction
        return self.mesh.distribute(children, axis=1)


def _corners_in_parents(children: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Return barycentric coordinates (cells, dim + 1, dim + 1), given the vertices of both."""
    gradients = barycentric_gradients(parents).transpose(0, 2, 1)
    corners = (children - parents[:, :1]) @ gradients
    corners[:, :, 0] += 1
    # A child's vertex is a vertex of its parent or the middle of an edge, so rounding is exact.
    return np.abs(np.round(2 * corners)) / 2


@contextmanager
def _distorted(mesh: RefinedMesh) -> Iterator[np.ndarray]:
    """Distort the mesh for the length of the block, and yield its vertices, as `mesh.vertices`.

    DOLFINx chooses how to cut a cell by comparing its edges. Regular meshes are full of ties, which
    round-off and the numbering would decide: differently in other units, or on other ranks.
    """
    x = mesh.dolfinx_mesh.geometry.x[:, : mesh.dim]
    kept = x.copy()
    offsets = (kept - mesh.root.points[0]) / mesh.root.diameter
    x[:] = (offsets[:, :, None] * DISTORTION[: mesh.dim, : mesh.dim]).sum(axis=1)
    try:
        yield x[mesh.dolfinx_mesh.geometry.dofmaps[0]]
    finally:
        x[:] = kept


def _refine(mesh: dolfinx.mesh.Mesh, marked: np.ndarray) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """Return the finer mesh, with no ghosts and no cell moved, and its cells' parents."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, 1)
    cells = np.flatnonzero(marked).astype(np.int32)
    edges = dolfinx.mesh.compute_incident_entities(mesh.topology, cells, dim, 1)
    fine, parents, _ = dolfinx.mesh.refine(mesh, edges, partitioner=None)
    # The parents are listed in the order before the fine cells were renumbered.
    first = fine.topology.index_map(dim).local_range[0]
    return fine, parents[fine.topology.original_cell_index - first]
