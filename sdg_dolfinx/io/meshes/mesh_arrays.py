"""A mesh file's contents as plain arrays, and the checks that make them safe for DOLFINx."""

from dataclasses import dataclass, field

import numpy as np

#: The dimension of each supported element, by meshio's name for it.
SIMPLICES = {"vertex": 0, "line": 1, "triangle": 2, "tetra": 3}

#: Triangles whose z varies by less than this share of their extent lie in a plane.
FLATNESS = 1e-10

#: Relative error of a coordinate that has been through a few operations, or a text file.
ROUND_OFF = 16 * np.finfo(np.float64).eps


class MeshFileError(ValueError):
    """A fault of a mesh file, worded to follow "cannot read the mesh file NAME: "."""


@dataclass(frozen=True)
class Block:
    """Elements of one kind, which other blocks may list again.

    Attributes:
        kind: meshio's name for the kind.
        vertices: Shape (n, vertices an element).
        tags: Shape (n,), or None if the elements have no tags.
    """

    kind: str
    vertices: np.ndarray
    tags: np.ndarray | None = None


@dataclass(frozen=True)
class Marked:
    """Tags on some of the cells or facets of a mesh.

    Attributes:
        vertices: Each entity once, shape (n, vertices an entity).
        values: Shape (n,).
        names: The tag for each physical name.
    """

    vertices: np.ndarray
    values: np.ndarray
    names: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class MeshArrays:
    """A valid mesh: points (V, dim), all in use, cells (C, dim + 1), and tags where it has any."""

    points: np.ndarray
    cells: np.ndarray
    cell_tags: Marked | None
    facet_tags: Marked | None


def assemble(
    points: np.ndarray, blocks: list[Block], names: dict[int, dict[str, int]]
) -> MeshArrays:
    """Check and merge what a file lists; `names` holds the physical names of each dimension."""
    blocks = [block for block in blocks if len(block.vertices)]
    if others := sorted({block.kind for block in blocks} - SIMPLICES.keys()):
        raise MeshFileError(
            f"it has elements of type {', '.join(others)}; quadrilateral, hexahedral and "
            "higher-order cells are not supported, only first-order triangles and tetrahedra"
        )
    dim = max((SIMPLICES[block.kind] for block in blocks), default=0)
    if dim < 2:
        raise MeshFileError(
            "it has no triangles or tetrahedra (once there are physical groups, gmsh saves only "
            "their elements: add one for the surface or volume)"
        )
    for block in blocks:
        if block.vertices.shape[1:] != (SIMPLICES[block.kind] + 1,):
            raise MeshFileError(f"a {block.kind} has the wrong number of nodes")
        if block.vertices.min() < 0 or block.vertices.max() >= len(points):
            raise MeshFileError(f"a {block.kind} refers to a node that does not exist")

    cells = np.concatenate([b.vertices for b in blocks if SIMPLICES[b.kind] == dim])
    cells = cells[np.sort(_distinct(cells)[0])]
    used = np.unique(cells)
    number = np.full(len(points), -1, dtype=np.int64)
    number[used] = np.arange(len(used))
    points, cells = _coordinates(points[used], dim), number[cells]
    cell_tags, facet_tags = (_marked(blocks, d, number, names.get(d, {})) for d in (dim, dim - 1))
    _check_facets(points, cells, facet_tags)
    return MeshArrays(points, cells, cell_tags, facet_tags)


def _distinct(entities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each distinct entity, and for each row the number of its entity."""
    rows = np.sort(entities, axis=1)
    order = np.lexsort(rows.T)
    new = np.r_[True, np.diff(rows[order], axis=0).any(axis=1)]
    labels = np.empty_like(order)
    labels[order] = np.cumsum(new) - 1
    return order[new], labels


def _coordinates(points: np.ndarray, dim: int) -> np.ndarray:
    """Return `dim` coordinates of each point, without the constant z of a planar mesh."""
    if points.ndim != 2 or not dim <= points.shape[1] <= 3:
        raise MeshFileError(f"its nodes do not have {dim} coordinates")
    if not np.isfinite(points).all():
        raise MeshFileError("a coordinate is NaN or infinite")
    z, extent = points[:, dim:], np.ptp(points, axis=0).max()
    if z.size and np.ptp(z) > FLATNESS * extent + ROUND_OFF * np.abs(z).max():
        raise MeshFileError(
            "its triangles do not lie in a plane z = constant, and it has no tetrahedra "
            "(for a solid, mesh the volume and put it in a physical group)"
        )
    return np.ascontiguousarray(points[:, :dim], dtype=np.float64)


def _marked(
    blocks: list[Block], dim: int, number: np.ndarray, names: dict[str, int]
) -> Marked | None:
    """Merge the tags of one dimension, with the vertices renumbered by `number`."""
    tagged = [b for b in blocks if SIMPLICES[b.kind] == dim and b.tags is not None]
    if not tagged:
        return None
    vertices = np.concatenate([block.vertices for block in tagged])
    values = np.concatenate([np.asarray(block.tags) for block in tagged])
    if len(values) != len(vertices) or np.any(values != values.astype(np.int32)):
        raise MeshFileError("its tags are not one 32-bit integer for each element")
    first, labels = _distinct(vertices)
    if (clashes := np.flatnonzero(values != values[first][labels])).size:
        named = {tag: f"{tag} ({name!r})" for name, tag in names.items()}
        one, other = (
            named.get(tag, tag) for tag in values[[first[labels[clashes[0]]], clashes[0]]]
        )
        raise MeshFileError(
            f"a {tagged[0].kind} has both the tags {one} and {other}, but can keep only one: "
            "make the groups disjoint"
        )
    return Marked(number[vertices[first]], values[first].astype(np.int32), names)


def _check_facets(points: np.ndarray, cells: np.ndarray, tags: Marked | None) -> None:
    """Refuse flat or overlapping cells, and tags on what is not a facet."""
    cells = np.sort(cells, axis=1)
    orientation = np.sign(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    if not orientation.all():
        where = points[cells[np.argmin(orientation != 0)]].mean(axis=0)
        raise MeshFileError(f"the cell at {where} has no area or volume")
    corners = range(cells.shape[1])
    facets = np.concatenate([np.delete(cells, i, axis=1) for i in corners])
    sides = np.concatenate([(-1) ** i * orientation > 0 for i in corners])
    first, labels = _distinct(facets if tags is None else np.r_[facets, tags.vertices])
    neighbours = np.bincount(2 * labels[: len(facets)] + sides)  # on each side of each facet
    if neighbours.max() > 1:
        where = points[facets[first[neighbours.argmax() // 2]]].mean(axis=0)
        raise MeshFileError(f"its cells overlap near {where}")
    if tags is not None and (stray := first[labels[len(facets) :]] >= len(facets)).any():
        raise MeshFileError(
            f"an element with tag {tags.values[stray][0]} is not a facet of any cell "
            "(in gmsh, embed its curve or surface, and put the cells beside it in a physical group)"
        )
