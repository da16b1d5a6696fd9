"""Meshes and their tags from gmsh and XDMF files."""

import os
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from ...mesh.partition import partitioner
from ...mesh.tags import UNTAGGED, NamedTags
from ...parallel import guard, together
from ..files import PathLike
from .elements import MeshFileError
from .mesh_arrays import Marked, MeshArrays, assemble

MSH = (".msh", ".msh2", ".msh4")
XDMF = (".xdmf", ".xmf")


class TaggedMesh(NamedTuple):
    """A mesh with its tags, which cover ghosts too and are None if the file has none."""

    mesh: dolfinx.mesh.Mesh
    cell_tags: NamedTags | None
    facet_tags: NamedTags | None


def read_mesh(
    path: PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    tags: str | Collection[str] = (),
    facets: PathLike | None = None,
) -> TaggedMesh:
    """Read a mesh with its cell and facet tags (collective).

    The first rank reads the file. Cells in a plane of constant x, y or z give a 2D mesh. Other
    cells than straight triangles and tetrahedra are made into those, with a warning. The mesh is
    ghosted by shared facet, and tags on interior facets are kept.

    Args:
        path: A gmsh `.msh` file (format 2.2 or 4.1, text or binary), or an `.xdmf` file as DOLFINx
            or meshio writes it.
        comm: The ranks that share the mesh.
        tags: The names of the physical groups, or of an XDMF file's sets of tags, to read.
            By default all.
        facets: A second XDMF file, which holds the facet tags.

    Raises:
        FileNotFoundError: If a file, or a data file that it refers to, does not exist.
        ValueError: If it is damaged, or holds no mesh of a 2D or 3D domain.
    """
    arrays = None
    with together(comm):
        path = _as_path("path", path)
        facets = None if facets is None else _as_path("facets", facets)
        chosen = [tags] if isinstance(tags, str) else list(tags)
        if comm.rank == 0:
            read = _from_xdmf if path.suffix.lower() in XDMF else _from_msh
            arrays = read(path, chosen, facets)
    outline = comm.bcast(_without_rows(arrays) if arrays else None)
    arrays = arrays or outline
    for notice in arrays.notices:
        warnings.warn(f"the mesh file {path} {notice}", stacklevel=2)

    dim = arrays.points.shape[1]
    cells = arrays.cells.vertices
    shape = "triangle" if dim == 2 else "tetrahedron"
    element = basix.ufl.element("Lagrange", shape, 1, shape=(dim,))
    points = np.ascontiguousarray(arrays.points)
    mesh = dolfinx.mesh.create_mesh(comm, cells, element, points, partitioner(comm, len(cells)))
    guard(mesh)
    mesh.topology.create_connectivity(dim - 1, dim)
    return TaggedMesh(
        mesh,
        _distribute(mesh, dim, arrays.cells, "cell_tags"),
        _distribute(mesh, dim - 1, arrays.facets, "facet_tags"),
    )


def _from_msh(path: Path, chosen: list[str], facets: Path | None) -> MeshArrays:
    from .msh import read_msh  # It imports meshio, which is slow.

    with _blaming(path):
        if path.suffix.lower() not in MSH:
            raise MeshFileError("path must end in .msh or .xdmf")
        if facets:
            raise MeshFileError("the argument facets applies only to XDMF files")
        return assemble(read_msh(path, chosen))


def _from_xdmf(path: Path, chosen: list[str], facets: Path | None) -> MeshArrays:
    from .xdmf import attribute_names, read_xdmf, with_facets  # It imports meshio, which is slow.

    with _blaming(path):
        listing = read_xdmf(path, chosen)
        present = attribute_names(path)
    if facets:
        with _blaming(facets):
            if facets.suffix.lower() not in XDMF:
                raise MeshFileError("facets must end in .xdmf")
            names = attribute_names(facets)
            listing = with_facets(listing, facets, [name for name in chosen if name in names])
            present += names
    with _blaming(path):
        if missing := [name for name in chosen if name not in present]:
            raise MeshFileError(f"tags names {missing}, but its attributes are {present}")
        arrays = assemble(listing)
    if len(arrays.points) < len(listing.points) and not len(arrays.facets.values):
        notice = (
            "has nodes that are no cell's corner, so the others are renumbered: read facet tags "
            "with the argument facets, as DOLFINx's read_meshtags would misplace them"
        )
        arrays = replace(arrays, notices=(*arrays.notices, notice))
    return arrays


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Turn whatever a parser makes of damage into a ValueError that names the file."""
    if not path.exists():
        raise FileNotFoundError(f"the mesh file {path} does not exist")
    try:
        if not path.is_file():
            raise MeshFileError("it is not a regular file")
        with np.errstate(all="ignore"):  # Numbers that are out of range are refused by name.
            yield
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        cause = str(error) if isinstance(error, MeshFileError) else f"it is damaged ({error!r})"
        raise ValueError(f"cannot read the mesh file {path}: {cause}") from error


def _as_path(argument: str, path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{argument} must be a string or a Path, not {path!r}")
    return Path(path).expanduser()


def _without_rows(arrays: MeshArrays) -> MeshArrays:
    """Return what the other ranks start from: the dimension, the names and the notices."""
    cells, facets = (
        Marked(marked.vertices[:0], marked.values[:0], marked.names)
        for marked in (arrays.cells, arrays.facets)
    )
    return MeshArrays(arrays.points[:0], cells, facets, arrays.notices)


def _distribute(mesh: dolfinx.mesh.Mesh, dim: int, marked: Marked, name: str) -> NamedTags | None:
    """Hand the first rank's tags to every rank that has their entities (collective)."""
    tagged = marked.values != UNTAGGED
    if not mesh.comm.bcast(tagged.any()) and not marked.names:
        return None
    vertices, values = dolfinx.io.distribute_entity_data(
        mesh, dim, marked.vertices[tagged], marked.values[tagged]
    )
    mesh.topology.create_connectivity(dim, 0)
    entities = dolfinx.graph.adjacencylist(vertices.astype(np.int32))
    tags = dolfinx.mesh.meshtags_from_entities(mesh, dim, entities, values)
    tags.name = name
    return NamedTags(tags, marked.names)
