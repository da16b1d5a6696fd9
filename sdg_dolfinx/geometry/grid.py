"""The distributed mesh of one step: a DOLFINx mesh that knows its place in the first one."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from ..parallel import Exchange, lasting
from . import reference
from .domain import UNTAGGED, Domain
from .partition import partitioner
from .sites import Sites, barycentric_gradients, outward_normals


@dataclass(frozen=True, eq=False)
class Facets:
    """The facets of the owned cells, each once: the interior ones, then those on the boundary.

    Attributes:
        cell: The owned cell on the first side of each facet, (facets,).
        side: The facet's number in that cell, (facets,).
        other_cell: The cell beyond each interior facet, perhaps a ghost, (interior,).
        other_side: The facet's number in that cell, (interior,).
    """

    cell: np.ndarray
    side: np.ndarray
    other_cell: np.ndarray
    other_side: np.ndarray

    @property
    def interior(self) -> slice:
        """Where the interior facets stand."""
        return slice(0, len(self.other_cell))

    @property
    def boundary(self) -> slice:
        """Where the boundary facets stand."""
        return slice(len(self.other_cell), len(self.cell))


class Grid:
    """A balanced, ghosted mesh. Making one is collective.

    The vertices of each cell are sorted by their coordinates, so that a cell's basis and a
    facet's quadrature points are the same from either side and on any number of ranks.
    Arrays of "local" cells list the owned cells and then the ghosts.

    Args:
        comm: The ranks.
        domain: The first mesh.
        points: Any share of the vertices (points, dim); they are numbered through the ranks.
        cells: Any share of the cells, as global vertex numbers in coordinate order.
        root: The cell of the first mesh that holds each of those cells.
        corners: Their vertices' barycentric coordinates in it, (cells, dim + 1, dim + 1).

    Attributes:
        mesh: The DOLFINx mesh.
        num_owned: The number of cells that this rank owns.
        num_cells: The number of cells on all ranks.
        root: As the argument, for the local cells.
        corners: As the argument, for the local cells.
        vertices: Coordinates, (local, dim + 1, dim).
        distribute: Takes an array over the cells as given to one over the owned cells.
        ghosts: Takes an array over the owned cells to one over the ghosts.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        domain: Domain,
        points: np.ndarray,
        cells: np.ndarray,
        root: np.ndarray,
        corners: np.ndarray,
    ) -> None:
        self.comm, self.domain, self.dim = lasting(comm), domain, domain.dim
        geometry = basix.ufl.element("P", reference.SIMPLEX[self.dim], 1, shape=(self.dim,))
        self.mesh = dolfinx.mesh.create_mesh(
            self.comm, cells, ufl.Mesh(geometry), points, partitioner(self.comm, len(cells))
        )
        self.cell_map = self.mesh.topology.index_map(self.dim)
        self.num_owned, self.num_cells = self.cell_map.size_local, self.cell_map.size_global
        given = self.mesh.topology.original_cell_index[: self.num_owned]
        self.distribute = Exchange(self.comm, len(cells), given)
        self.ghosts = Exchange(self.comm, self.num_owned, np.array(self.cell_map.ghosts))
        self.root = self.with_ghosts(self.distribute(root))
        self.corners = self.with_ghosts(self.distribute(corners))
        self.vertices = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0], : self.dim]
        self.facets = _find_facets(self.mesh, self.num_owned)

    @classmethod
    def first(cls, comm: MPI.Comm, domain: Domain) -> "Grid":
        """Spread the first mesh over the ranks (collective)."""
        points = np.array_split(domain.points, comm.size)[comm.rank]
        root = np.array_split(np.arange(len(domain.cells)), comm.size)[comm.rank]
        corners = np.tile(np.eye(domain.dim + 1), (len(root), 1, 1))
        return cls(comm, domain, points, domain.cells[root], root, corners)

    def with_ghosts(self, array: np.ndarray, axis: int = 0) -> np.ndarray:
        """Extend an array over the owned cells to the local cells (collective)."""
        return np.concatenate([array, self.ghosts(array, axis)], axis=axis)

    @cached_property
    def determinants(self) -> np.ndarray:
        """|det J|, (local,). A squared L² norm is this times the sum of squared coefficients."""
        return np.abs(np.linalg.det(self.vertices[:, 1:] - self.vertices[:, :1]))

    @property
    def volumes(self) -> np.ndarray:
        """|K|, (local,)."""
        return self.determinants / factorial(self.dim)

    @cached_property
    def diameters(self) -> np.ndarray:
        """h_K, (local,)."""
        return _longest_edges(self.vertices)

    @cached_property
    def areas(self) -> np.ndarray:
        """|E| for each facet of each cell, (local, dim + 1)."""
        inverse_heights = np.linalg.norm(barycentric_gradients(self.vertices), axis=2)
        return self.dim * self.volumes[:, None] * inverse_heights

    @cached_property
    def normals(self) -> np.ndarray:
        """Unit normals that point away from the first side, (facets, dim)."""
        return outward_normals(self.vertices)[self.facets.cell, self.facets.side]

    @cached_property
    def facet_diameters(self) -> np.ndarray:
        """h_E, (facets,)."""
        ends = reference.facet_vertices(self.dim)[self.facets.side]
        return _longest_edges(self.vertices[self.facets.cell[:, None], ends])

    def cell_sites(self, points: np.ndarray) -> Sites:
        """Return the same reference points in every local cell."""
        return Sites(self.domain, self.root, self.corners, points)

    def facet_sites(self, points: np.ndarray, *, beyond: bool = False) -> Sites:
        """Return points on all facets from their first side, or on the interior from `beyond`."""
        facets = self.facets
        cell, side = (
            (facets.other_cell, facets.other_side) if beyond else (facets.cell, facets.side)
        )
        corners = self.corners[cell[:, None], reference.facet_vertices(self.dim)[side]]
        return Sites(
            self.domain, self.root[cell], corners, points, None if beyond else self.normals
        )

    def inherit(self, table: np.ndarray, default: Any) -> np.ndarray:
        """Return what a table (first cells, dim + 1) holds for the facet under each facet.

        Facets that cut through a cell of the first mesh get `default`. The shape is (facets,).
        """
        return self.facet_sites(np.empty((0, self.dim))).look_up(table, default)

    def cell_tags(self) -> dolfinx.mesh.MeshTags:
        """Return the user's cell tags on this mesh."""
        values = self.domain.cell_tags.values[self.root]
        return self._meshtags(self.dim, np.arange(len(values)), values)

    def facet_tags(self) -> dolfinx.mesh.MeshTags:
        """Return the user's facet tags on this mesh."""
        numbers = _cell_facets(self.mesh)[self.facets.cell, self.facets.side]
        values = self.inherit(self.domain.facet_tags.values, UNTAGGED)
        return self._meshtags(self.dim - 1, numbers, values)

    def _meshtags(
        self, dim: int, entities: np.ndarray, values: np.ndarray
    ) -> dolfinx.mesh.MeshTags:
        order = np.argsort(entities)
        order = order[values[order] != UNTAGGED]
        entities, values = entities[order].astype(np.int32), values[order].astype(np.int32)
        return dolfinx.mesh.meshtags(self.mesh, dim, entities, values)


def _longest_edges(vertices: np.ndarray) -> np.ndarray:
    first, second = np.triu_indices(vertices.shape[1], 1)
    return np.linalg.norm(vertices[:, first] - vertices[:, second], axis=2).max(axis=1)


def _cell_facets(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    dim = mesh.topology.dim
    return mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)


def _find_facets(mesh: dolfinx.mesh.Mesh, num_owned: int) -> Facets:
    """Pair up the sides of the facets (collective)."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_entity_permutations()
    numbers = _cell_facets(mesh).ravel()
    order = np.argsort(numbers, kind="stable")
    twins = np.flatnonzero(np.diff(numbers[order]) == 0)
    other = np.full(len(numbers), -1)
    other[order[twins]], other[order[twins + 1]] = order[twins + 1], order[twins]
    owned = np.arange(num_owned * (dim + 1))
    interior, boundary = owned[other[owned] > owned], owned[other[owned] < 0]
    return Facets(
        *np.divmod(np.concatenate([interior, boundary]), dim + 1),
        *np.divmod(other[interior], dim + 1),
    )
