"""Finding bodies that touch or overlap, but whose meshes are not joined.

Points are put just outside the boundary facets. One that lies in a cell shows a contact. That is
taken for a slit, and as meant, if both sides belong to one body and their facets coincide.
"""

import dolfinx
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..policy.machine import NOISE
from .simplex import facet_vertices

REACH = 1e-6  # Of a cell's size: a gap that is narrower is none.


def find_contact(
    mesh: dolfinx.mesh.Mesh,
    owned: np.ndarray,
    points: np.ndarray,
    cells: np.ndarray,
    facets: np.ndarray,
) -> np.ndarray | None:
    """Return a point at which the mesh touches itself other than in a slit, or None (collective).

    Args:
        mesh: The distributed mesh, in which each rank searches its own cells.
        owned: The row in `cells` of each owned cell.
        points: The vertices of the whole mesh, (points, dim).
        cells: Their numbers, (cells, dim + 1).
        facets: A number for each facet of each cell, (cells, dim + 1).
    """
    dim = points.shape[1]
    exterior = np.bincount(facets.ravel())[facets] == 1
    bodies = _bodies(facets)
    several = bodies.max() > 0
    cell, side = np.nonzero(exterior)
    corners = points[cells[cell[:, None], facet_vertices(dim)[side]]]  # (facets, dim, dim)
    middles = corners.mean(axis=1, keepdims=True)
    spots = middles  # (facets, spots on each, dim)
    near_corner = 0.95  # How far from a facet's middle to each corner further points are put.
    if several:  # Their corners may overlap by a part of a facet.
        spots = np.hstack([middles, middles + near_corner * (corners - middles)])
    opposite = points[cells[cell, side]]
    probes = (spots + REACH * (spots - opposite[:, None])).reshape(-1, dim)

    # One body can lie wholly inside another, but meets itself at its boundary.
    searched = np.flatnonzero(exterior[owned].any(axis=1) | several)
    probe, local_cell = _in_boxes(mesh, searched, probes)
    hit = owned[local_cell]
    facet = probe // spots.shape[1]
    found = (hit != cell[facet]) & _contains(points[cells[hit]], probes[probe])
    hit = hit[found]
    facet = facet[found]

    one_body = bodies[hit] == bodies[cell[facet]]
    slit = one_body & _has_facet_at(points[cells[hit]], middles[facet])
    contacts = np.concatenate(mesh.comm.allgather(facet[~slit]))
    return middles[contacts.min(), 0] if len(contacts) else None


def _bodies(facets: np.ndarray) -> np.ndarray:
    """Number the sets of cells that are joined by facets, and return each cell's."""
    num_cells, sides = facets.shape
    size = num_cells + facets.max() + 1
    links = (np.repeat(np.arange(num_cells), sides), num_cells + facets.ravel())
    graph = coo_array((np.ones(facets.size, bool), links), shape=(size, size))
    _, labels = connected_components(graph, directed=False)
    return labels[:num_cells]


def _in_boxes(
    mesh: dolfinx.mesh.Mesh, cells: np.ndarray, probes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of a probe and a local cell whose bounding box holds it (collective)."""
    dim = probes.shape[1]
    tree = dolfinx.geometry.bb_tree(mesh, dim, entities=cells.astype(np.int32))
    if not len(cells):
        return cells, cells
    in_space = np.pad(probes, [(0, 0), (0, 3 - dim)])
    boxes = dolfinx.geometry.compute_collisions_points(tree, in_space)
    return np.repeat(np.arange(len(probes)), np.diff(boxes.offsets)), boxes.array.copy()


def _contains(corners: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """Return whether each cell (n, dim + 1, dim) holds its probe (n, dim)."""
    edges = corners[:, 1:] - corners[:, :1]
    offsets = probes - corners[:, 0]
    weights = np.linalg.solve(edges.mT, offsets[..., None])[..., 0]
    return (weights.min(axis=1) >= -NOISE) & (weights.sum(axis=1) <= 1 + NOISE)


def _has_facet_at(corners: np.ndarray, middles: np.ndarray) -> np.ndarray:
    """Return whether each cell (n, dim + 1, dim) has a facet with this middle (n, 1, dim)."""
    dim = corners.shape[2]
    own_middles = corners[:, facet_vertices(dim)].mean(axis=2)
    distances = np.linalg.norm(own_middles - middles, axis=2)
    return distances.min(axis=1) <= REACH * distances.max(axis=1)
