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

from ..parallel import Exchange, guard, lasting
from . import simplex
from .partition import partitioner
from .points import MeshPoints, barycentric_gradients, outward_normals
from .root import RootMesh
from .tags import UNTAGGED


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


class RefinedMesh:
    """A balanced, ghosted mesh. Making one is collective.

    The vertices of each cell are sorted by their coordinates, so that a cell's basis and a
    facet's quadrature points are the same from either side and on any number of ranks.
    Arrays of "local" cells list the owned cells and then the ghosts.

    Args:
        comm: The ranks.
        root: The first mesh.
        points: Any share of the vertices (points, dim); they are numbered through the ranks.
        cells: Any share of the cells, as global vertex numbers in coordinate order.
        root_cells: The cell of the first mesh that holds each of those cells.
        corners: Their vertices' barycentric coordinates in it, (cells, dim + 1, dim + 1).

    Attributes:
        dolfinx_mesh: The DOLFINx mesh.
        num_owned: The number of cells that this rank owns.
        num_cells: The number of cells on all ranks.
        root_cells: As the argument, for the local cells.
        corners: As the argument, for the local cells.
        vertices: Coordinates, (local, dim + 1, dim).
        distribute: Takes an array over the cells as given to one over the owned cells.
        ghosts: Takes an array over the owned cells to one over the ghosts.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        root: RootMesh,
        points: np.ndarray,
        cells: np.ndarray,
        root_cells: np.ndarray,
        corners: np.ndarray,
    ) -> None:
        self.comm = lasting(comm)
        self.root = root
        self.dim = root.dim
        geometry = basix.ufl.element("P", simplex.SIMPLEX[self.dim], 1, shape=(self.dim,))
        self.dolfinx_mesh = dolfinx.mesh.create_mesh(
            self.comm, cells, ufl.Mesh(geometry), points, partitioner(self.comm, len(cells))
        )
        guard(self.dolfinx_mesh)
        self.cell_map = self.dolfinx_mesh.topology.index_map(self.dim)
        self.num_owned = self.cell_map.size_local
        self.num_cells = self.cell_map.size_global
        given = self.dolfinx_mesh.topology.original_cell_index[: self.num_owned]
        self.distribute = Exchange(self.comm, len(cells), given)
        self.ghosts = Exchange(self.comm, self.num_owned, np.array(self.cell_map.ghosts))
        self.root_cells = self.with_ghosts(self.distribute(root_cells))
        self.corners = self.with_ghosts(self.distribute(corners))
        nodes = self.dolfinx_mesh.geometry.dofmaps[0]
        self.vertices = self.dolfinx_mesh.geometry.x[nodes, : self.dim]
        cuts = None if root.cuts is None else self.by_side(root.cuts, False)
        self.facets = _find_facets(self.dolfinx_mesh, self.num_owned, cuts)

    @classmethod
    def first(cls, comm: MPI.Comm, root: RootMesh) -> "RefinedMesh":
        """Spread the first mesh over the ranks (collective)."""
        points = np.array_split(root.points, comm.size)[comm.rank]
        root_cells = np.array_split(np.arange(len(root.cells)), comm.size)[comm.rank]
        corners = np.tile(np.eye(root.dim + 1), (len(root_cells), 1, 1))
        return cls(comm, root, points, root.cells[root_cells], root_cells, corners)

    def owned_share(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return this rank's points, cells, root cells and corners, as a new mesh takes them."""
        geometry = self.dolfinx_mesh.geometry
        nodes = geometry.index_map()
        owned = slice(self.num_owned)
        cells = geometry.dofmaps[0][owned]
        return (
            geometry.x[: nodes.size_local, : self.dim],
            nodes.local_to_global(cells.ravel()).reshape(cells.shape),
            self.root_cells[owned].astype(np.int64),
            self.corners[owned],
        )

    def with_root(self, root: RootMesh) -> "RefinedMesh":
        """Return the same cells under the tags and cuts of another problem (collective).

        Its `distribute` takes arrays over the owned cells of this one.
        """
        return RefinedMesh(self.comm, root, *self.owned_share())

    def replica(self) -> "RefinedMesh":
        """Return the whole mesh for this rank alone (collective).

        Its `distribute` takes arrays over the owned cells of all ranks, one rank after the other.
        """
        shares = self.comm.allgather(self.owned_share())
        return RefinedMesh(
            MPI.COMM_SELF, self.root, *map(np.concatenate, zip(*shares, strict=True))
        )

    def spread(self, comm: MPI.Comm) -> tuple["RefinedMesh", np.ndarray]:
        """Share out a mesh that each rank holds whole; return it, and its owned cells' numbers."""
        arrays = *self.owned_share(), np.arange(self.num_cells)
        *share, numbers = (np.array_split(array, comm.size)[comm.rank] for array in arrays)
        mesh = RefinedMesh(comm, self.root, *share)
        return mesh, mesh.distribute(numbers)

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

    @property
    def heights(self) -> np.ndarray:
        """The distance of each vertex from the facet opposite, (local, dim + 1)."""
        return self.dim * self.volumes[:, None] / self.areas

    @cached_property
    def cell_normals(self) -> np.ndarray:
        """Outward unit normals, (local, sides, dim)."""
        return outward_normals(self.vertices)

    @cached_property
    def normals(self) -> np.ndarray:
        """Unit normals that point away from the first side, (facets, dim)."""
        return self.cell_normals[self.facets.cell, self.facets.side]

    @cached_property
    def facet_diameters(self) -> np.ndarray:
        """h_E, (facets,)."""
        ends = simplex.facet_vertices(self.dim)[self.facets.side]
        return _longest_edges(self.vertices[self.facets.cell[:, None], ends])

    def cell_points(self, points: np.ndarray) -> MeshPoints:
        """Return the same reference points in every local cell."""
        return MeshPoints(self.root, self.root_cells, self.corners, points)

    def facet_points(self, points: np.ndarray, *, beyond: bool = False) -> MeshPoints:
        """Return points on all facets from their first side, or on the interior from `beyond`."""
        cell = self.facets.other_cell if beyond else self.facets.cell
        side = self.facets.other_side if beyond else self.facets.side
        normals = None if beyond else self.normals
        corners = self.corners[cell[:, None], simplex.facet_vertices(self.dim)[side]]
        return MeshPoints(self.root, self.root_cells[cell], corners, points, normals)

    def inherit(self, table: np.ndarray, default: Any) -> np.ndarray:
        """Return what a table (first cells, dim + 1) holds for the facet under each facet.

        Facets that cut through a cell of the first mesh get `default`. The shape is (facets,).
        """
        return self.facet_points(np.empty((0, self.dim))).look_up(table, default)

    def side_points(self, cells: np.ndarray, sides: np.ndarray, points: np.ndarray) -> MeshPoints:
        """Return points on one side of each of some local cells."""
        corners = self.corners[cells[:, None], simplex.facet_vertices(self.dim)[sides]]
        normals = self.cell_normals[cells, sides]
        return MeshPoints(self.root, self.root_cells[cells], corners, points, normals)

    def by_side(self, table: np.ndarray, default: Any) -> np.ndarray:
        """Return the same as `inherit` for each side of each local cell, (local, dim + 1)."""
        nowhere = np.empty((0, self.dim))
        sides = (
            MeshPoints(self.root, self.root_cells, self.corners[:, ends], nowhere)
            for ends in simplex.facet_vertices(self.dim)
        )
        return np.column_stack([side.look_up(table, default) for side in sides])

    def cell_tags(self) -> dolfinx.mesh.MeshTags:
        """Return the user's cell tags on this mesh."""
        values = self.root.cell_tags.values[self.root_cells]
        return self._meshtags(self.dim, np.arange(len(values)), values)

    def facet_tags(self) -> dolfinx.mesh.MeshTags:
        """Return the user's facet tags on this mesh."""
        numbers = _cell_facets(self.dolfinx_mesh)[self.facets.cell, self.facets.side]
        values = self.inherit(self.root.facet_tags.values, UNTAGGED)
        return self._meshtags(self.dim - 1, numbers, values)

    def _meshtags(
        self, dim: int, entities: np.ndarray, values: np.ndarray
    ) -> dolfinx.mesh.MeshTags:
        _, order = np.unique(entities, return_index=True)  # A cut is there from both sides.
        order = order[values[order] != UNTAGGED]
        entities = entities[order].astype(np.int32)
        values = values[order].astype(np.int32)
        return dolfinx.mesh.meshtags(self.dolfinx_mesh, dim, entities, values)


def _longest_edges(vertices: np.ndarray) -> np.ndarray:
    first, second = np.triu_indices(vertices.shape[1], 1)
    return np.linalg.norm(vertices[:, first] - vertices[:, second], axis=2).max(axis=1)


def _cell_facets(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    dim = mesh.topology.dim
    return mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)


def _find_facets(mesh: dolfinx.mesh.Mesh, num_owned: int, cuts: np.ndarray | None) -> Facets:
    """Pair up the sides of the facets, but for those in a mask (collective)."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_entity_permutations()
    # Side s of cell c stands at c (dim + 1) + s; `other` is the side across, or -1 if none is.
    numbers = _cell_facets(mesh).ravel()
    order = np.argsort(numbers, kind="stable")
    twins = np.flatnonzero(np.diff(numbers[order]) == 0)
    other = np.full(len(numbers), -1)
    other[order[twins]] = order[twins + 1]
    other[order[twins + 1]] = order[twins]
    if cuts is not None:
        other[cuts.ravel()] = -1
    owned = np.arange(num_owned * (dim + 1))
    interior = owned[other[owned] > owned]
    boundary = owned[other[owned] < 0]
    cell, side = np.divmod(np.concatenate([interior, boundary]), dim + 1)
    other_cell, other_side = np.divmod(other[interior], dim + 1)
    return Facets(cell, side, other_cell, other_side)
