"""From what a file lists to a mesh of simplices, with the checks that make it safe for DOLFINx."""

from dataclasses import dataclass

import numpy as np

from ...mesh.tags import UNTAGGED, merge_groups, overlaps
from ...policy.machine import NOISE
from .elements import Block, Listing, MeshFileError, require_nodes, top_dimension
from .to_simplices import split_cells, split_facets

#: Fills the row of an element that has fewer corners than others.
NO_CORNER = -1


@dataclass(frozen=True)
class Marked:
    """Cells or facets, each once, with their tags.

    Attributes:
        vertices: Shape (n, vertices an entity).
        values: A tag or `UNTAGGED`, shape (n,).
        names: The tag for each physical name, and for each overlap of groups.
    """

    vertices: np.ndarray
    values: np.ndarray
    names: dict[str, int]


@dataclass(frozen=True)
class MeshArrays:
    """A valid mesh of simplices.

    Attributes:
        points: Shape (V, dim), all in use.
        cells: All the cells.
        facets: The facets that have a tag.
        notices: What the user should know, worded to follow "the mesh file NAME ".
    """

    points: np.ndarray
    cells: Marked
    facets: Marked
    notices: tuple[str, ...] = ()


def assemble(listing: Listing) -> MeshArrays:
    """Check, merge and split what a file lists."""
    blocks = [block for block in listing.blocks if len(block.nodes)]
    dim = top_dimension(blocks)
    if dim < 2:
        raise MeshFileError(
            "it has no triangles or tetrahedra, nor other cells (once there are physical groups, "
            "gmsh saves only their elements: add one for the surface or volume; an XDMF file of "
            "facets goes in the argument facets)"
        )
    require_nodes(blocks, len(listing.points))
    cell_blocks = [block for block in blocks if block.dim == dim]
    facet_blocks = [block for block in blocks if block.dim == dim - 1 and block.tags is not None]
    cells = _merged(cell_blocks, listing.names.get(dim, {}))
    facets = _merged(facet_blocks, listing.names.get(dim - 1, {}))

    corners = cells.vertices[cells.vertices != NO_CORNER]
    axes = _axes(listing.points[np.unique(corners)], dim)
    points, cells = _simplex_cells(listing.points[:, axes].astype(np.float64), cells)
    facets = _simplex_facets(points, facets)
    _check_facets(points, cells.vertices, facets)

    used = np.unique(cells.vertices)
    return MeshArrays(
        points[used],
        Marked(np.searchsorted(used, cells.vertices), cells.values, cells.names),
        Marked(np.searchsorted(used, facets.vertices), facets.values, facets.names),
        (*listing.notices, *_notices(cell_blocks, axes, cells.names | facets.names)),
    )


def _distinct(entities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each distinct entity, and for each row the number of its entity."""
    rows = np.sort(entities, axis=1)
    order = np.lexsort(rows.T)
    new = np.r_[True, np.diff(rows[order], axis=0).any(axis=1)]
    labels = np.empty_like(order)
    labels[order] = np.cumsum(new) - 1
    return order[new], labels


def _merged(blocks: list[Block], names: dict[str, int]) -> Marked:
    """Return each element once, in the file's order, with its row filled up by `NO_CORNER`."""
    if not blocks:
        return Marked(np.empty((0, 0), np.int64), np.empty(0, np.int32), names)
    width = max(block.corners.shape[1] for block in blocks)
    rows = []
    tags = []
    for block in blocks:
        filling = np.full((len(block.nodes), width - block.corners.shape[1]), NO_CORNER)
        rows.append(np.hstack([block.corners, filling]))
        tags.append(np.full(len(block.nodes), UNTAGGED) if block.tags is None else block.tags)
    vertices = np.concatenate(rows)
    first, labels = _distinct(vertices)
    values, names = merge_groups(labels, np.concatenate(tags), names)
    order = np.argsort(first)
    return Marked(vertices[first[order]], values[order], names)


def _by_shape(marked: Marked) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the corners and the tags of the elements of each shape."""
    counts = (marked.vertices != NO_CORNER).sum(axis=1)
    return [
        (marked.vertices[counts == count, :count], marked.values[counts == count])
        for count in np.unique(counts)
    ]


def _simplex_cells(points: np.ndarray, cells: Marked) -> tuple[np.ndarray, Marked]:
    vertices = []
    values = []
    for corners, tags in _by_shape(cells):
        points, simplices, parents = split_cells(points, corners)
        if len(np.unique(parents)) < len(corners):
            raise MeshFileError("a cell repeats its nodes, and has no area or volume")
        vertices.append(simplices)
        values.append(tags[parents])
    return points, Marked(np.concatenate(vertices), np.concatenate(values), cells.names)


def _simplex_facets(points: np.ndarray, facets: Marked) -> Marked:
    vertices = [np.empty((0, points.shape[1]), np.int64)]
    values = [np.empty(0, np.int32)]
    for corners, tags in _by_shape(facets):
        simplices, parents = split_facets(points, corners)
        vertices.append(simplices)
        values.append(tags[parents])
    return Marked(np.concatenate(vertices), np.concatenate(values), facets.names)


def _axes(points: np.ndarray, dim: int) -> list[int]:
    """Return the `dim` axes along which the points extend."""
    if points.ndim != 2 or not dim <= points.shape[1] <= 3:
        raise MeshFileError(f"its nodes do not have {dim} coordinates")
    if not np.isfinite(points).all():
        raise MeshFileError("a coordinate is NaN or infinite")
    axes = list(range(points.shape[1]))
    if len(axes) == dim:
        return axes
    extents = np.ptp(points, axis=0)
    #: Relative error of a coordinate that has been through a few operations, or a text file.
    round_off = 16 * np.finfo(np.float64).eps
    constant = extents <= NOISE * extents.max() + round_off * np.abs(points).max(axis=0)
    if not constant.any():
        raise MeshFileError(
            "its cells are surfaces that do not lie in a plane of constant x, y or z "
            "(for a solid, mesh the volume and put it in a physical group)"
        )
    axes.remove(np.flatnonzero(constant)[-1])
    return axes


def _check_facets(points: np.ndarray, cells: np.ndarray, tagged: Marked) -> None:
    """Refuse flat or overlapping cells, and tags on what is not a facet."""
    cells = np.sort(cells, axis=1)
    volumes = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])
    if not volumes.all():
        where = points[cells[volumes == 0][0]].mean(axis=0)
        raise MeshFileError(f"the cell at {where} has no area or volume")

    corners = range(cells.shape[1])
    facets = np.concatenate([np.delete(cells, i, axis=1) for i in corners])
    sides = np.concatenate([(-1) ** i * volumes > 0 for i in corners])  # Where the cell lies.
    first, labels = _distinct(np.vstack([facets, tagged.vertices]))
    facet_labels, tagged_labels = np.split(labels, [len(facets)])
    for side in (sides, ~sides):
        neighbours = np.bincount(facet_labels[side], minlength=1)
        if neighbours.max() > 1:
            where = points[facets[first[neighbours.argmax()]]].mean(axis=0)
            raise MeshFileError(
                f"its cells overlap near {where}: a cell is inverted or too twisted to be split, "
                "or bodies overlap that gmsh's fragment would join"
            )

    stray = first[tagged_labels] >= len(facets)
    if stray.any():
        raise MeshFileError(
            f"an element with tag {tagged.values[stray][0]} is not a facet of any cell "
            "(in gmsh, embed its curve or surface, and put the cells beside it in a physical group)"
        )


def _notices(cells: list[Block], axes: list[int], names: dict[str, int]) -> list[str]:
    """Say how the mesh differs from the file's."""
    notices = []
    if kinds := sorted({block.kind for block in cells if block.kind != block.shape}):
        notices.append(
            f"has higher-order cells ({', '.join(kinds)}): only their corners are kept, so curved "
            "sides become straight"
        )
    if shapes := sorted({block.shape for block in cells} - {"triangle", "tetra"}):
        simplices = "triangles" if len(axes) == 2 else "tetrahedra"
        notices.append(f"has cells of type {', '.join(shapes)}: they are split into {simplices}")
    if axes[:2] != [0, 1]:
        first, second = ("xyz"[axis] for axis in axes)
        notices.append(f"lies in the {first}{second} plane: {first} becomes x[0] and {second} x[1]")
    if overlaps(names):
        notices.append(
            "has groups that overlap: `where`, dicts of data and `find` take a whole group, but "
            "UFL's measures see one tag on each cell or facet, as the tags' `names` list them"
        )
    return notices
