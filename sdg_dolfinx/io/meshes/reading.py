"""Meshes and their tags from gmsh and XDMF files."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from ...mesh.partition import partitioner
from ...mesh.tags import NamedTags
from ...parallel import together
from .mesh_arrays import Marked, MeshArrays, MeshFileError
from .msh import read_msh
from .xdmf import read_xdmf


class TaggedMesh(NamedTuple):
    """A mesh with its tags, which cover ghosts too and are None if the file has none."""

    mesh: dolfinx.mesh.Mesh
    cell_tags: NamedTags | None
    facet_tags: NamedTags | None


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    tags: str | Collection[str] = (),
) -> TaggedMesh:
    """Read a mesh of triangles or tetrahedra with its cell and facet tags (collective).

    The first rank reads the file. Triangles in a plane z = constant give a 2D mesh. The mesh is
    ghosted by shared facet, and tags on interior facets are kept.

    Args:
        path: A gmsh `.msh` file (format 2.2 or 4.1, text or binary), or an `.xdmf` file as DOLFINx
            or meshio writes it.
        comm: The ranks that share the mesh.
        tags: For an XDMF file with several sets of cell or facet tags, the names of those to read.

    Raises:
        FileNotFoundError: If the file, or a data file that it refers to, does not exist.
        ValueError: If it is damaged, has other cells, or gives two tags to one cell or facet.
    """
    arrays = None
    with together(comm):
        path = Path(path)
        if comm.rank == 0:
            arrays = _read(path, [tags] if isinstance(tags, str) else tags)
    dim = comm.bcast(arrays.points.shape[1] if arrays else None)
    if arrays is None:
        arrays = MeshArrays(np.empty((0, dim)), np.empty((0, dim + 1), np.int64), None, None)
    element = basix.ufl.element(
        "Lagrange", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,)
    )
    mesh = dolfinx.mesh.create_mesh(
        comm, arrays.cells, element, arrays.points, partitioner(comm, len(arrays.cells))
    )
    mesh.topology.create_connectivity(dim - 1, dim)
    return TaggedMesh(
        mesh,
        _distribute(mesh, dim, arrays.cell_tags, "cell_tags"),
        _distribute(mesh, dim - 1, arrays.facet_tags, "facet_tags"),
    )


def _read(path: Path, tags: Collection[str]) -> MeshArrays:
    """Read a file on one rank, and turn whatever a parser makes of damage into a ValueError."""
    if not path.exists():
        raise FileNotFoundError(f"the mesh file {path} does not exist")
    try:
        if path.suffix.lower() in (".xdmf", ".xmf"):
            return read_xdmf(path, tags)
        if path.suffix.lower() not in (".msh", ".msh2", ".msh4"):
            raise MeshFileError("path must end in .msh or .xdmf")
        if tags:
            raise MeshFileError("the argument tags applies only to XDMF files")
        return read_msh(path)
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        cause = str(error) if isinstance(error, MeshFileError) else f"it is damaged ({error!r})"
        raise ValueError(f"cannot read the mesh file {path}: {cause}") from error


def _distribute(
    mesh: dolfinx.mesh.Mesh, dim: int, marked: Marked | None, name: str
) -> NamedTags | None:
    """Hand the first rank's tags to every rank that has their entities (collective)."""
    names = mesh.comm.bcast(marked.names if marked else None)
    if names is None:
        return None
    marked = marked or Marked(np.empty((0, dim + 1), np.int64), np.empty(0, np.int32))
    vertices, values = dolfinx.io.distribute_entity_data(mesh, dim, marked.vertices, marked.values)
    mesh.topology.create_connectivity(dim, 0)
    entities = dolfinx.graph.adjacencylist(vertices.astype(np.int32))
    tags = dolfinx.mesh.meshtags_from_entities(mesh, dim, entities, values)
    tags.name = name
    return NamedTags(tags, names)
