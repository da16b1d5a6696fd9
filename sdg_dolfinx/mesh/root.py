"""The user's mesh and tags as plain arrays, which every rank holds whole.

Data, tags and boundary conditions belong to this first mesh. A cell of a refined mesh only
remembers where in it it lies, so nothing has to be carried through refinement and rebalancing.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property
from math import factorial
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from ..parallel import guard, together
from ..policy.machine import ROUND_OFF
from .contacts import find_contact
from .simplex import facet_vertices
from .tags import UNTAGGED, Tags


@dataclass(frozen=True, eq=False)
class RootMesh:
    """The first mesh, in an order that does not depend on the number of ranks.

    Attributes:
        points: Vertices (points, dim), sorted by their coordinates.
        cells: Ascending vertex numbers (cells, dim + 1), sorted.
        cell_tags: Tags of the cells.
        facet_tags: Tags of the cells' facets.
        conditions: The number of the problem's condition on each of those, once they are placed.
        cuts: A mask of the inner facets with a Dirichlet condition, if there are any. Nothing
            passes them, so each of their two sides counts as a facet of the boundary.
    """

    points: np.ndarray
    cells: np.ndarray
    cell_tags: Tags
    facet_tags: Tags
    conditions: Tags | None = None
    cuts: np.ndarray | None = None

    @property
    def dim(self) -> int:
        """2 or 3."""
        return self.points.shape[1]

    @cached_property
    def diameter(self) -> float:
        """The diagonal of the bounding box."""
        return float(np.linalg.norm(np.ptp(self.points, axis=0)))

    @cached_property
    def spacing(self) -> float:
        """The gap between floating-point numbers at the largest coordinate."""
        return float(np.spacing(np.abs(self.points).max()))

    @cached_property
    def measure(self) -> float:
        """The area or volume."""
        edges = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        return float(np.abs(np.linalg.det(edges)).sum()) / factorial(self.dim)

    @cached_property
    def facets(self) -> np.ndarray:
        """A number for each facet of each cell, (cells, dim + 1)."""
        return _number_rows(_facet_rows(self.cells)).reshape(self.cells.shape)

    @cached_property
    def outer(self) -> np.ndarray:
        """Which facets have only one cell, (cells, dim + 1)."""
        return np.bincount(self.facets.ravel())[self.facets] == 1

    @cached_property
    def exterior(self) -> np.ndarray:
        """Which facets lie on the boundary, the `cuts` included, (cells, dim + 1)."""
        return self.outer if self.cuts is None else self.outer | self.cuts

    @cached_property
    def exchanging(self) -> np.ndarray:
        """Which other facets have a condition, (cells, dim + 1)."""
        if self.conditions is None:
            return np.zeros_like(self.outer)
        return (self.conditions.values != UNTAGGED) & ~self.exterior

    def beyond(self, table: np.ndarray) -> np.ndarray:
        """Return integers (cells, dim + 1) from the other side of each facet, if it has one."""
        table = np.broadcast_to(table, self.cells.shape)
        sums = np.zeros(self.facets.max() + 1, dtype=np.int64)
        np.add.at(sums, self.facets, table)
        return np.where(self.outer, table, sums[self.facets] - table)

    def named(self, where: Any, argument: str = "where", *, anywhere: bool = False) -> np.ndarray:
        """Return the mask (cells, dim + 1) of the facets that `where` names, from both sides.

        That is a facet tag, several, or a marker `f(x)` that holds at all the vertices of a facet.
        A marker that matches a facet of the boundary means no inner ones, unless `anywhere`.
        """
        if callable(where):
            found = self._marked_facets(where, argument)
            if not anywhere and (found & self.outer).any():
                found &= self.outer
        else:
            found = self.facet_tags.find(where, argument)
        if not found.any():
            name = "the marker" if callable(where) else repr(where)
            raise ValueError(f"{argument}: {name} matches no facet of the mesh")
        return found

    def _marked_facets(self, marker: Any, argument: str) -> np.ndarray:
        marked = np.asarray(marker(as_dolfinx_points(self.points)))
        if marked.dtype != bool or marked.shape not in ((), (len(self.points),)):
            raise TypeError(
                f"{argument}: a marker must return one boolean for each point, "
                f"not {marked.dtype} of shape {marked.shape}"
            )
        marked = np.broadcast_to(marked, len(self.points))
        return marked[self.cells[:, facet_vertices(self.dim)]].all(axis=2)


def as_dolfinx_points(points: np.ndarray) -> np.ndarray:
    """Return points (..., dim) in the shape (3, n) that DOLFINx gives to callables."""
    dim = points.shape[-1]
    x = np.zeros((3, points.size // dim))
    x[:dim] = points.reshape(-1, dim).T
    return x


def gather_root(
    mesh: dolfinx.mesh.Mesh, cell_tags: Any = None, facet_tags: Any = None
) -> tuple[RootMesh, np.ndarray]:
    """Return a mesh as arrays, and the number in it of each owned cell (collective)."""
    _check_mesh(mesh)
    guard(mesh)
    comm = mesh.comm
    dim = mesh.topology.dim
    with together(comm):
        _check_tags("cell_tags", cell_tags, mesh, dim)
        _check_tags("facet_tags", facet_tags, mesh, dim - 1)
    num_owned = mesh.topology.index_map(dim).size_local
    nodes = mesh.geometry.index_map()
    node_numbers = nodes.local_to_global(np.arange(len(mesh.geometry.x), dtype=np.int32))

    points = _allgather(comm, mesh.geometry.x[: nodes.size_local, :dim]).astype(float)
    given_order = _allgather(comm, mesh.geometry.input_global_indices[: nodes.size_local])
    order = np.lexsort((given_order, *points.T[::-1]))
    vertex_of_node = np.argsort(order)[node_numbers]
    owned = np.sort(vertex_of_node[mesh.geometry.dofmaps[0][:num_owned]], axis=1)
    gathered = _allgather(comm, owned)
    position = _number_rows(gathered)
    cells = gathered[np.argsort(position)]
    first = mesh.topology.index_map(dim).local_range[0]

    root = RootMesh(
        points[order],
        cells,
        _gather_tags(mesh, cell_tags, vertex_of_node, cells, cells.shape[:1]),
        _gather_tags(mesh, facet_tags, vertex_of_node, _facet_rows(cells), cells.shape),
    )
    _check_cells(root)
    owned_numbers = position[first : first + num_owned]
    _warn_of_contact(mesh, root, owned_numbers)
    return root, owned_numbers


def _gather_tags(
    mesh: dolfinx.mesh.Mesh,
    tags: Any,
    vertex_of_node: np.ndarray,
    entities: np.ndarray,
    shape: tuple[int, ...],
) -> Tags:
    """Return the tags of `entities`, rows of ascending vertex numbers, in `shape` (collective)."""
    if tags is None:
        return Tags(np.full(shape, UNTAGGED, dtype=np.int32))
    mesh.topology.create_connectivity(tags.dim, mesh.topology.dim)
    mesh.topology.create_connectivity(mesh.topology.dim, tags.dim)
    nodes = dolfinx.mesh.entities_to_geometry(mesh, tags.dim, tags.indices)
    tagged_here = np.sort(vertex_of_node[nodes], axis=1).reshape(-1, tags.dim + 1)
    tagged = _allgather(mesh.comm, tagged_here)

    numbers = _number_rows(np.vstack([entities, tagged]))
    entity_numbers, tagged_numbers = np.split(numbers, [len(entities)])
    table = np.full(len(numbers), UNTAGGED, dtype=np.int32)
    table[tagged_numbers] = _allgather(mesh.comm, tags.values)
    names = dict(getattr(tags, "names", {}))
    return Tags(table[entity_numbers].reshape(shape), names)


def _check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}")
    cell = mesh.topology.cell_name()
    if cell not in ("triangle", "tetrahedron"):
        raise ValueError(f"mesh has {cell} cells; only triangles and tetrahedra are supported")
    degree = mesh.geometry.cmaps[0].degree
    if degree != 1:
        raise ValueError(f"mesh has higher-order cells (degree {degree}); they must be straight")
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError("mesh is a surface of triangles in 3D; make a planar mesh with gdim=2")
    if mesh.geometry.x.dtype != np.float64:
        raise TypeError(f"mesh has {mesh.geometry.x.dtype} coordinates; they must be float64")


def _check_tags(name: str, tags: Any, mesh: dolfinx.mesh.Mesh, dim: int) -> None:
    if tags is None:
        return
    if not isinstance(tags, dolfinx.mesh.MeshTags):
        raise TypeError(f"{name} must be dolfinx.mesh.MeshTags, not {type(tags).__name__}")
    if tags.dim != dim:
        raise ValueError(f"{name} must tag entities of dimension {dim}, not {tags.dim}")
    if getattr(tags.topology, "_cpp_object", tags.topology) is not mesh.topology._cpp_object:
        raise ValueError(f"{name} belong to another mesh")


def _check_cells(root: RootMesh) -> None:
    corners = root.points[root.cells]
    edges = corners[:, 1:] - corners[:, :1]
    proper = np.abs(np.linalg.det(edges)) > ROUND_OFF * np.linalg.norm(edges, axis=2).prod(axis=1)
    if not proper.all():
        raise ValueError(f"mesh has a cell with no volume at {corners[~proper][0].mean(axis=0)}")


def _warn_of_contact(mesh: dolfinx.mesh.Mesh, root: RootMesh, owned: np.ndarray) -> None:
    """Warn of bodies that touch or overlap without being joined (collective)."""
    contact = find_contact(mesh, owned, root.points, root.cells, root.facets)
    if contact is not None:
        warnings.warn(
            f"mesh has parts that touch or overlap near x = {contact} but share no facets there, "
            "so nothing flows between them. Join them before meshing, with gmsh's occ.fragment "
            "(BooleanFragments or Coherence in a .geo file). If the cut is meant, use "
            "warnings.filterwarnings('ignore', 'mesh has parts')",
            stacklevel=1,  # From one place, so that Python shows it once for each mesh.
        )


def _allgather(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    return np.concatenate(comm.allgather(rows))


def _facet_rows(cells: np.ndarray) -> np.ndarray:
    dim = cells.shape[1] - 1
    return cells[:, facet_vertices(dim)].reshape(-1, dim)


def _number_rows(rows: np.ndarray) -> np.ndarray:
    """Number the distinct rows in sorted order (as `np.unique` does, several times faster)."""
    order = np.lexsort(rows.T[::-1])
    numbers = np.zeros(len(rows), dtype=np.int64)
    numbers[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return numbers
