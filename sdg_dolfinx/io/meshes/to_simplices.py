"""Quadrilaterals, pyramids, prisms and hexahedra as conforming simplices.

A quadrilateral is cut along the diagonal through its vertex of the lowest number, and a solid
becomes the cone from its lowest vertex over its cut faces. That is conforming, and valid for
convex cells. Distorted ones take the other diagonal, which depends on the face alone, or
another apex.
"""

import numpy as np

#: The faces of each solid by its number of corners, all anticlockwise when seen from outside.
#: A triangle repeats a corner.
FACES = {
    5: [(0, 3, 2, 1), (0, 1, 4, 4), (1, 2, 4, 4), (2, 3, 4, 4), (3, 0, 4, 4)],
    6: [(0, 2, 1, 1), (3, 4, 5, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    8: [(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
QUADRILATERAL = np.arange(4)  # Its corners, ...
HALVES = [(0, 1, 2), (0, 2, 3)]  # ... and its triangles on the diagonal through corner 0.

#: A diagonal is given up if the product of its halves' areas is below this share of the other's.
UNEVEN = 0.5


def split_cells(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split cells (n, corners) of one shape, whose vertices are `points` (V, dim).

    Returns:
        The points with any new ones after them, the simplices, and the cell of each simplex.
    """
    dim = points.shape[1]
    if cells.shape[1] == dim + 1:
        return points, cells, np.arange(len(cells))
    if dim == 2:
        return points, *_flattened(_halves(points, cells))
    points, cones = _split_solids(points, cells)
    return points, *_flattened(cones)


def split_facets(points: np.ndarray, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return facets (n, corners) as `split_cells` leaves them, and the facet of each simplex."""
    if facets.shape[1] < len(QUADRILATERAL):
        return facets, np.arange(len(facets))
    return _flattened(_halves(points, facets))


def _halves(points: np.ndarray, quadrilaterals: np.ndarray) -> np.ndarray:
    """Cut (n, 4) into (n, 2, 3), in a way that does not depend on which corner is listed first."""
    lowest = quadrilaterals.argmin(axis=1, keepdims=True)
    turned = np.take_along_axis(quadrilaterals, (lowest + QUADRILATERAL) % 4, axis=1)
    corners = np.pad(points[turned], [(0, 0), (0, 0), (0, 3 - points.shape[1])])
    normals = np.cross(
        np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners
    )
    # A diagonal's halves have the normals of the other two corners, opposed if it runs outside.
    through_lowest = (normals[:, 1] * normals[:, 3]).sum(axis=1)
    across = (normals[:, 0] * normals[:, 2]).sum(axis=1)
    uneven = through_lowest < UNEVEN * across
    turned[uneven] = np.roll(turned[uneven], 1, axis=1)
    return turned[:, HALVES]


def _split_solids(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points with some cells' centres after them, and the cones (n, triangles, 4)."""
    faces = cells[:, FACES[cells.shape[1]]].reshape(-1, len(QUADRILATERAL))
    triangles = _halves(points, faces).reshape(len(cells), -1, 3)
    apexes = cells.min(axis=1)
    #: An apex is given up if a tetrahedron would get less than this share of the solid's volume.
    sliver = 0.01
    distorted = _least_share(points, _cones(apexes, triangles)) < sliver

    centres = len(points) + np.arange(distorted.sum())
    points = np.vstack([points, points[cells[distorted]].mean(axis=1)])
    candidates = np.column_stack([cells[distorted], centres])
    shares = [_least_share(points, _cones(apex, triangles[distorted])) for apex in candidates.T]
    apexes[distorted] = candidates[np.arange(len(candidates)), np.argmax(shares, axis=0)]
    return points, _cones(apexes, triangles)


def _cones(apexes: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Join apexes (n,) to facets (n, facets, dim), which gives (n, facets, dim + 1)."""
    return np.insert(facets, 0, apexes[:, None], axis=2)


def _proper(simplices: np.ndarray) -> np.ndarray:
    """Return which simplices (..., vertices) repeat no vertex."""
    return np.diff(np.sort(simplices), axis=-1).all(axis=-1)


def _least_share(points: np.ndarray, cones: np.ndarray) -> np.ndarray:
    """Return the least share of a simplex in each cell's volume; negative if one is inverted."""
    proper = _proper(cones)
    corners = points[cones[proper]]
    volumes = np.zeros(proper.shape)
    volumes[proper] = np.linalg.det(corners[:, 1:] - corners[:, :1])
    shares = volumes / volumes.sum(axis=1, keepdims=True)
    return shares.min(axis=1, where=proper, initial=1)


def _flattened(simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the proper ones of (n, simplices, vertices), and the row that each comes from."""
    proper = _proper(simplices)
    parents, _ = np.nonzero(proper)
    return simplices[proper], parents
