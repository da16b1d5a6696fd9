"""Cuts thin cells along walls, by splitting the edges that leave them."""

from dataclasses import dataclass
from itertools import product
from math import ceil, log

from mpi4py import MPI

import numpy as np

from .. import simplex
from ..points import barycentric_gradients
from ..refinement import MIN_SPACINGS_ACROSS
from .slabs import sliced
from .splitting import Pieces, largest_by_key

RATIO = 1.8  # Of the distances of successive cuts from a wall, at most.
ALIKE = 30.0  # Walls whose first cuts differ by up to about this factor are cut together.
ALONG = (7.0, 2.2)  # Times the first cut: how far from a corner its walls are split.


@dataclass(frozen=True, eq=False)
class Walls:
    """Facets of the owned cells, each with the distances between which cuts are wanted.

    Attributes:
        cell: A cell at the facet, (walls,).
        side: The facet's number in that cell, (walls,).
        nearest: Where the first cut is to lie, (walls,).
        farthest: How far the last is to reach, if the cells have room, (walls,).
    """

    cell: np.ndarray
    side: np.ndarray
    nearest: np.ndarray
    farthest: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Walls":
        """Return some of the walls."""
        return Walls(**{name: array[chosen] for name, array in vars(self).items()})


@dataclass(frozen=True, eq=False)
class _Sectors:
    """The corners of the pieces' facets on some walls, from all ranks, sorted by their nodes.

    Attributes:
        node: The vertex, (sectors,).
        others: The facet's other vertices, (sectors, dim - 1).
        rays: Its edges to those, (sectors, dim - 1, dim).
        normal: Its unit normal, out of the wall's cell, (sectors, dim).
        nearest: As in `Walls`, (sectors,).
    """

    node: np.ndarray
    others: np.ndarray
    rays: np.ndarray
    normal: np.ndarray
    nearest: np.ndarray

    def at(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of a position in `nodes` (n,) and a sector at that node."""
        first = np.searchsorted(self.node, nodes)
        counts = np.searchsorted(self.node, nodes, side="right") - first
        position = np.repeat(np.arange(len(nodes)), counts)
        return position, np.arange(len(position)) + (first + counts - counts.cumsum())[position]


def graded(pieces: Pieces, walls: Walls) -> Pieces | None:
    """Cut at distances from the walls that grow geometrically; None if round-off forbids it.

    Walls with layers of like width meet in a mitre. The cuts for a much thinner layer come later,
    and run right across the others. Collective.
    """
    mesh = pieces.coarse
    least = mesh.comm.allreduce(walls.nearest.min(initial=np.inf), op=MPI.MIN)
    groups = np.floor(np.log(walls.nearest / least) / log(ALIKE))
    thinnest = MIN_SPACINGS_ACROSS * mesh.root.spacing
    spare = 0.03  # Of the least height of a cell that may be split: what no cut may go below.
    for group in np.unique(np.concatenate(mesh.comm.allgather(groups)))[::-1]:
        alike = walls[groups == group]
        pieces = _cut(_near_corners(_set_apart(pieces, alike), alike), alike, thinnest)
        if mesh.comm.allreduce((pieces.thicknesses < spare * thinnest).any(), op=MPI.LOR):
            return None
    return pieces


def _near_corners(pieces: Pieces, walls: Walls) -> Pieces:
    """Split the edges on one wall where they run through the layer of another (collective).

    No degree shows a layer in the last sliver of a long cell, so the estimate would miss it.
    """
    start, end = simplex.edge_vertices(pieces.coarse.dim).T
    steep = 0.55  # The sine of the angle by which a wall must turn inwards to make a corner.
    for multiple, backwards in product(ALONG, (False, True)):
        near, far = (end, start) if backwards else (start, end)
        sectors = _sectors(pieces, walls)
        on_walls, _ = _edges_between_walls(pieces, walls)
        vectors = (pieces.vertices[:, far] - pieces.vertices[:, near])[on_walls]
        edge, sector = sectors.at(pieces.nodes[:, near][on_walls])
        rise = -(vectors[edge] * sectors.normal[sector]).sum(axis=1)
        distance = multiple * sectors.nearest[sector]
        due = (rise > steep * np.linalg.norm(vectors[edge], axis=1)) & (rise > RATIO * distance)
        if pieces.coarse.comm.allreduce(due.any(), op=MPI.LOR):
            shares = np.zeros(len(vectors))
            np.maximum.at(shares, edge[due], distance[due] / rise[due])
            fractions = np.zeros(on_walls.shape)
            fractions[on_walls] = np.where(backwards & (shares > 0), 1 - shares, shares)
            pieces = pieces.split(fractions)
    return pieces


def _set_apart(pieces: Pieces, walls: Walls) -> Pieces:
    """Halve edges so that every piece at the walls has a vertex off them (collective)."""
    comm = pieces.coarse.comm
    # A tetrahedron in a corner may have all its edges on walls; halving them gives it others.
    on_walls, _ = _edges_between_walls(pieces, walls)
    enclosed = on_walls & on_walls.all(axis=1, keepdims=True)
    if comm.allreduce(enclosed.any(), op=MPI.LOR):
        pieces = pieces.split(enclosed / 2)
    _, bridges = _edges_between_walls(pieces, walls)
    return pieces.split(bridges / 2) if comm.allreduce(bridges.any(), op=MPI.LOR) else pieces


def _edges_between_walls(pieces: Pieces, walls: Walls) -> tuple[np.ndarray, np.ndarray]:
    """Return masks (pieces, edges) of edges on the walls, and of others with both ends on them."""
    sectors = _sectors(pieces, walls)
    start, end = simplex.edge_vertices(pieces.coarse.dim).T
    keys = pieces.nodes[:, start] * pieces.node_limit + pieces.nodes[:, end]
    on_walls = np.isin(keys, sectors.node[:, None] * pieces.node_limit + sectors.others)
    touches = np.isin(pieces.nodes, sectors.node)
    return on_walls, touches[:, start] & touches[:, end] & ~on_walls


def _cut(pieces: Pieces, walls: Walls, thinnest: float) -> Pieces:
    """Split the edges from the walls' vertices, the bases, to the tips beyond (collective).

    An edge that rises by r from its wall is cut for the distance d at the fraction t with the odds
    t / (1 - t) = d / r. A thin layer thus gets its cuts where it wants them. One that is wider than
    the cell gets evenly spaced ones.
    """
    comm = pieces.coarse.comm
    sectors = _sectors(pieces, walls)
    position, sector = sectors.at(pieces.nodes.ravel())
    nearest = np.full(pieces.nodes.shape, np.inf)
    np.minimum.at(nearest, np.unravel_index(position, nearest.shape), sectors.nearest[sector])
    is_base = np.isfinite(nearest)

    piece, base, tip = np.nonzero(is_base[:, :, None] & ~is_base[:, None, :])
    vectors = pieces.vertices[piece, tip] - pieces.vertices[piece, base]
    rise = _rise(sectors, pieces.nodes[piece, base], vectors)
    first = nearest[piece, base]
    thickness = _thickness(pieces.vertices[piece], is_base[piece])
    rise = np.minimum(rise, first * thickness / thinnest).clip(thinnest)  # No slab gets too thin.
    by_tip = largest_by_key(comm, pieces.nodes[piece, tip], np.column_stack([1 / rise, first]))
    inverse_rise, widest_first = by_tip.T[..., None]

    span = comm.allreduce((walls.farthest / walls.nearest).max(initial=1), op=MPI.MAX)
    num_cuts = 1 + ceil(log(span) / log(RATIO))
    graded_factors = np.geomspace(1, span, num_cuts) * inverse_rise
    even_factors = np.arange(1, num_cuts + 1) / np.arange(num_cuts, 0, -1) / widest_first
    at_tip = np.zeros((*is_base.shape, num_cuts))
    at_tip[piece, tip] = np.minimum(graded_factors, even_factors)
    return sliced(pieces, np.where(is_base, nearest, 0), at_tip)


def _thickness(vertices: np.ndarray, is_base: np.ndarray) -> np.ndarray:
    """Return the least height of each piece that shrinks as the piece does towards its bases."""
    gradients = barycentric_gradients(vertices)
    of_tips = np.linalg.norm(gradients, axis=2) * ~is_base
    of_bases = np.linalg.norm((gradients * is_base[:, :, None]).sum(axis=1), axis=1)
    return 1 / np.maximum(of_tips.max(axis=1), of_bases)


def _sectors(pieces: Pieces, walls: Walls) -> _Sectors:
    """Return the corners of the pieces' facets that lie on the walls (collective)."""
    mesh = pieces.coarse
    dim = mesh.dim
    wall_at = np.full((mesh.num_owned, dim + 1), -1)
    wall_at[walls.cell, walls.side] = np.arange(len(walls.cell))
    touches = pieces.corners == 0  # (pieces, vertices, sides of the parent); zeros are exact.
    piece, side = np.nonzero((touches.sum(axis=1) == dim) & (wall_at[pieces.parents] >= 0))
    wall = wall_at[pieces.parents[piece], side]
    on_wall = touches[piece, :, side]
    nodes = pieces.nodes[piece][on_wall].reshape(-1, dim)
    vertices = pieces.vertices[piece][on_wall].reshape(-1, dim, dim)
    others = simplex.facet_vertices(dim - 1)
    normals = mesh.cell_normals[walls.cell[wall], side]
    here = [
        nodes.ravel(),
        nodes[:, others].reshape(-1, dim - 1),
        (vertices[:, others] - vertices[:, :, None]).reshape(-1, dim - 1, dim),
        normals.repeat(dim, axis=0),
        walls.nearest[wall].repeat(dim),
    ]
    node, *rest = (np.concatenate(mesh.comm.allgather(array)) for array in here)
    order = np.argsort(node)
    return _Sectors(node[order], *(array[order] for array in rest))


def _rise(sectors: _Sectors, nodes: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return how far vectors (n, dim) lead away from the walls at their nodes, (n,)."""
    position, sector = sectors.at(nodes)
    distances = _distance_to_sector(vectors[position], sectors.rays[sector], sectors.normal[sector])
    rise = np.full(len(nodes), np.inf)
    np.minimum.at(rise, position, distances)
    return rise


def _distance_to_sector(v: np.ndarray, rays: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Return the distance from points (n, dim) to the ray, or the sector between two, from 0."""
    along = np.einsum("nra,na->nr", rays, v).clip(0) / (rays**2).sum(axis=2)
    to_rays = np.linalg.norm(v[:, None] - along[..., None] * rays, axis=2).min(axis=1)
    if v.shape[1] == 2:
        return to_rays

    def turn(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.sign((np.cross(a, b) * normal).sum(axis=1))

    left, right = rays.transpose(1, 0, 2)
    above = (turn(left, v) == turn(left, right)) & (turn(v, right) == turn(left, right))
    return np.where(above, np.abs((v * normal).sum(axis=1)), to_rays)
