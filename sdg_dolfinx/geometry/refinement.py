"""Refinement with rebalancing, and the exact transfer of polynomials to the finer mesh."""

import dolfinx
import numpy as np

from . import reference
from .grid import Grid
from .sites import barycentric_gradients

MIN_RELATIVE_SIZE = 1e-9  # Of the domain: below this, a cell only chases a singularity.
MIN_SPACINGS = 1e4  # Of floating-point numbers across a cell: keeps four digits of its shape.


def divisible(grid: Grid) -> np.ndarray:
    """Return which owned cells are far enough from round-off to be refined."""
    spacing = np.spacing(np.abs(grid.domain.points).max())
    smallest = max(MIN_RELATIVE_SIZE * grid.domain.diameter, MIN_SPACINGS * spacing)
    return grid.diameters[: grid.num_owned] > smallest


class Refinement:
    """The mesh that results when every edge of the marked cells is halved (collective).

    Args:
        coarse: The mesh to refine.
        marked: A mask of its owned cells.

    Attributes:
        grid: The refined and rebalanced mesh.
    """

    def __init__(self, coarse: Grid, marked: np.ndarray) -> None:
        dim, topology = coarse.dim, coarse.mesh.topology
        topology.create_connectivity(dim, 1)
        cells = np.flatnonzero(marked).astype(np.int32)
        edges = dolfinx.mesh.compute_incident_entities(topology, cells, dim, 1)
        fine, parents, _ = dolfinx.mesh.refine(coarse.mesh, edges, partitioner=None)

        # The parents are listed in the order before the fine cells were renumbered.
        cell_map, node_map = fine.topology.index_map(dim), fine.geometry.index_map()
        self._parents = parents[fine.topology.original_cell_index - cell_map.local_range[0]]
        x, nodes = fine.geometry.x[:, :dim], fine.geometry.dofmaps[0]
        order = np.lexsort(x[nodes].transpose(2, 0, 1)[::-1])
        nodes = np.take_along_axis(nodes, order, axis=1)

        # A child's vertex is a vertex of its parent or the middle of an edge, so rounding is exact.
        around = coarse.vertices[self._parents]
        corners = (x[nodes] - around[:, :1]) @ barycentric_gradients(around).transpose(0, 2, 1)
        corners[:, :, 0] += 1
        self._corners = np.abs(np.round(2 * corners)) / 2

        self.grid = Grid(
            coarse.comm,
            coarse.domain,
            x[: node_map.size_local],
            node_map.local_to_global(nodes.ravel()).reshape(nodes.shape),
            coarse.root[self._parents],
            self._corners @ coarse.corners[self._parents],
        )

    def carry(self, coefficients: np.ndarray, degree: int) -> np.ndarray:
        """Return polynomials (modes, owned cells, size) on the refined mesh (collective)."""
        modes, _, size = coefficients.shape
        children = np.empty((modes, len(self._parents), size))
        digits = self._corners.reshape(-1, (self.grid.dim + 1) ** 2)
        shapes = (2 * digits).astype(np.int64) @ 3 ** np.arange(digits.shape[1])
        for shape in np.unique(shapes):
            alike = np.flatnonzero(shapes == shape)
            restriction = reference.restriction(degree, self._corners[alike[0]])
            children[:, alike] = coefficients[:, self._parents[alike]] @ restriction
        return self.grid.distribute(children, axis=1)
