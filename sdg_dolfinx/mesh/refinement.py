"""Refinement with rebalancing, and the exact transfer of polynomials to the finer mesh."""

from collections.abc import Iterator
from contextlib import contextmanager

import dolfinx
import numpy as np

from . import simplex
from .cutting.splitting import Pieces, coordinate_order, distorted
from .points import barycentric_gradients
from .refined import RefinedMesh

MIN_SPACINGS = 1e4  # Of floating-point numbers along a cell: keeps four digits of its shape.
MIN_SPACINGS_ACROSS = 1e3  # Spacings across a cell, which is what binds a stretched one.


def smallest_size(mesh: RefinedMesh) -> float:
    """Return the diameter of the cells that are not refined: a billionth of the domain at least."""
    return max(1e-9 * mesh.root.diameter, MIN_SPACINGS * mesh.root.spacing)


def divisible(mesh: RefinedMesh) -> np.ndarray:
    """Return which owned cells are far enough from round-off to be refined."""
    smallest = smallest_size(mesh)
    thinnest = MIN_SPACINGS_ACROSS * mesh.root.spacing
    return ((mesh.diameters > smallest) & (mesh.heights.min(axis=1) > thinnest))[: mesh.num_owned]


class Subdivision:
    """The mesh whose cells are the pieces of another's (collective).

    Attributes:
        mesh: The finer mesh, rebalanced.
    """

    def __init__(self, pieces: Pieces) -> None:
        coarse = pieces.coarse
        self._parents = pieces.parents
        self._corners = pieces.corners
        self.mesh = RefinedMesh(
            coarse.comm,
            coarse.root,
            *pieces.numbered(),
            coarse.root_cells[pieces.parents],
            pieces.corners @ coarse.corners[pieces.parents],
        )

    def carry(self, coefficients: np.ndarray, degree: int) -> np.ndarray:
        """Return polynomials (modes, owned cells, size) on the finer mesh (collective)."""
        modes, _, size = coefficients.shape
        children = np.empty((modes, len(self._parents), size))
        carried_cells = 2**12  # At a time: bounds the memory of their restriction matrices.
        for start in range(0, len(self._parents), carried_cells):
            part = slice(start, start + carried_cells)
            shapes, shape = _distinct(self._corners[part])
            restrictions = simplex.restrictions(degree, shapes)[shape]
            by_cell = coefficients[:, self._parents[part]].transpose(1, 0, 2)
            children[:, part] = (by_cell @ restrictions).transpose(1, 0, 2)
        return self.mesh.distribute(children, axis=1)


def _distinct(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct corners of some pieces, and the number of each piece's among them.

    They are compared as bytes, which is many times quicker than `np.unique` along an axis.
    """
    rows = np.ascontiguousarray(corners).reshape(len(corners), -1)
    keys = rows.view(np.dtype((np.void, rows[0].nbytes))).ravel()
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return corners[first], numbers


def halved_pieces(coarse: RefinedMesh, marked: np.ndarray) -> Pieces:
    """Return the pieces when DOLFINx halves every edge of some owned cells (collective)."""
    with _distorted(coarse) as vertices:
        fine, parents = _refine(coarse.dolfinx_mesh, marked)

    x = fine.geometry.x[:, : coarse.dim]
    nodes = fine.geometry.dofmaps[0]
    corners = _corners_in_parents(x[nodes], vertices[parents])
    x[nodes] = corners @ coarse.vertices[parents]

    order = coordinate_order(x[nodes])
    nodes = np.take_along_axis(nodes, order, axis=1)
    corners = np.take_along_axis(corners, order[:, :, None], axis=1)
    node_map = fine.geometry.index_map()
    numbers = node_map.local_to_global(nodes.ravel()).reshape(nodes.shape)
    return Pieces(coarse, parents, corners, x[nodes], numbers, node_map.size_global)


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

    DOLFINx chooses how to cut a cell by comparing its edges, and regular meshes are full of ties.
    """
    x = mesh.dolfinx_mesh.geometry.x[:, : mesh.dim]
    kept = x.copy()
    x[:] = distorted((kept - mesh.root.points[0]) / mesh.root.diameter)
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
