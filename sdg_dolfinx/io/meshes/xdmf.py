"""Reading XDMF files, with tags in grids of their own (DOLFINx) or as cell data (meshio)."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from scipy.spatial import KDTree

from .elements import Block, Listing, MeshFileError, require_nodes, top_dimension
from .xdmf_arrays import read_array, read_elements, read_points

#: The attribute in which meshio keeps gmsh's physical groups, with 0 for none.
PHYSICAL = "gmsh:physical"


@dataclass(frozen=True)
class TagSet:
    """An attribute that may hold tags.

    Attributes:
        name: Its name.
        blocks: The elements of its grid, with its values as their tags.
        floating: Whether the values are stored as floats, and so may be data and not tags.
    """

    name: str
    blocks: list[Block]
    floating: bool


def read_xdmf(path: Path, chosen: Collection[str]) -> Listing:
    """Read the file's mesh, with the tags named in `chosen`, or if that is empty with all."""
    grids = _grids(path)
    points = _points(grids, path)
    if points is None:
        raise MeshFileError("it has no Geometry (a file of facet tags goes in the argument facets)")
    blocks = []
    sets = []
    for grid in grids:
        elements = read_elements(grid.findall("Topology")[0], path)
        if grid.find("Geometry") is not None:  # DOLFINx's grids of tags only include it.
            blocks += elements
        sets += _tag_sets(grid, elements, path, chosen)
    dim = top_dimension(blocks)
    return Listing(points, blocks + _choose(sets, dim) + _choose(sets, dim - 1))


def with_facets(mesh: Listing, path: Path, chosen: Collection[str]) -> Listing:
    """Return a mesh with the facet tags of another file in place of its own."""
    grids = _grids(path)
    sets = []
    for grid in grids:
        sets += _tag_sets(grid, read_elements(grid.findall("Topology")[0], path), path, chosen)
    dim = top_dimension(mesh.blocks)
    facets = _choose(sets, dim - 1)
    if not facets:
        raise MeshFileError(
            f"it was given as facets, but has no tags on elements of dimension {dim - 1}"
        )
    cells = [block for block in mesh.blocks if block.dim == dim]
    points = _points(grids, path)
    if points is not None:
        facets = _renumbered(facets, points, mesh.points)
    return replace(mesh, blocks=cells + facets)


def attribute_names(path: Path) -> list[str]:
    """Return the names of the attributes that a file has on its elements."""
    return [attribute.get("Name", "") for grid in _grids(path) for attribute in _attributes(grid)]


def _grids(path: Path) -> list[Element]:
    return ElementTree.parse(path).findall("Domain/Grid[Topology]")


def _attributes(grid: Element) -> list[Element]:
    return grid.findall("Attribute[@Center='Cell']")


def _points(grids: list[Element], path: Path) -> np.ndarray | None:
    geometries = [geometry for grid in grids for geometry in grid.iterfind("Geometry")]
    if len({geometry.findtext("DataItem", "").strip() for geometry in geometries}) > 1:
        raise MeshFileError(f"it must hold one mesh, but holds {len(geometries)}")
    return read_points(geometries[0], path) if geometries else None


def _tag_sets(
    grid: Element, elements: list[Block], path: Path, chosen: Collection[str]
) -> list[TagSet]:
    """Return the attributes in `chosen`, or if that is empty all that can be tags."""
    sizes = [len(block.nodes) for block in elements]
    sets = []
    for attribute in _attributes(grid):
        name = attribute.get("Name", "")
        bookkeeping = name.startswith("gmsh:") and name != PHYSICAL
        if name not in chosen and (chosen or bookkeeping):
            continue
        values = read_array(attribute, path)
        floating = values.dtype.kind == "f" and not chosen
        vector = values.size > len(values) and not chosen
        if vector or (floating and np.any(values != values.astype(np.int32))):
            continue
        if values.size != sum(sizes):
            raise MeshFileError(f"{name!r} has {values.size} values for {sum(sizes)} elements")
        parts = np.split(values.ravel(), np.cumsum(sizes)[:-1])
        none = 0 if name == PHYSICAL else None
        blocks = [
            block.tagged(tags, none=none) for block, tags in zip(elements, parts, strict=True)
        ]
        sets.append(TagSet(name, blocks, floating))
    return sets


def _choose(sets: list[TagSet], dim: int) -> list[Block]:
    """Return the tagged elements of a dimension: gmsh's groups, else integers, else floats."""
    sets = [tags for tags in sets if any(block.dim == dim for block in tags.blocks)]
    physical = [tags for tags in sets if tags.name == PHYSICAL]
    integers = [tags for tags in sets if not tags.floating]
    lone = sets if len(sets) == 1 else []
    best = physical or integers or lone
    names = sorted({tags.name for tags in best})
    if len(names) > 1:
        raise MeshFileError(
            f"it has several sets of tags in dimension {dim}, {names}: "
            "name the cell and facet tags to read with the argument tags"
        )
    return [block for tags in best for block in tags.blocks if block.dim == dim]


def _renumbered(facets: list[Block], theirs: np.ndarray, ours: np.ndarray) -> list[Block]:
    """Return facets whose nodes are numbered in the points `theirs`, numbered in `ours`."""
    require_nodes(facets, len(theirs))
    shared_axes = min(theirs.shape[1], ours.shape[1])  # One file may have dropped z.
    theirs = theirs[:, :shared_axes]
    ours = ours[:, :shared_axes]
    #: Nodes of two files are the same within this share of the mesh's extent: single precision.
    same_node = 1e-6
    tolerance = same_node * np.ptp(ours, axis=0).max()
    if theirs.shape == ours.shape and np.abs(theirs - ours).max() <= tolerance:
        return facets  # The numbers also tell apart the two sides of a slit.
    distances, nearest = KDTree(ours).query(theirs)
    for block in facets:
        strays = block.corners[distances[block.corners] > tolerance]
        if len(strays):
            raise MeshFileError(
                f"it was given as facets, but the mesh has no node at {theirs[strays[0]]}"
            )
    return [replace(block, nodes=nearest[block.nodes]) for block in facets]
