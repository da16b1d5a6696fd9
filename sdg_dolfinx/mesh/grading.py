"""Cuts thin cells along walls, by splitting the edges that leave them."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from . import simplex
from .points import barycentric_gradients, outward_normals
from .splitting import Pieces

RATIO = 3.0  # Of the distances of successive cuts from a wall.
ROOM = 1.57  # An edge is cut only if it reaches this many times as far; no mesh makes that a tie.
LEVEL = 1e-6  # An edge that falls by less than this share of its length runs along a wall.


@dataclass(frozen=True, eq=False)
class Walls:
    """Facets of the owned cells, each with the distances between which cuts are wanted.

    Attributes:
        cell: The cell on whose side the cuts lie, (walls,).
        side: The facet's number in that cell, (walls,).
        nearest: About where the first cut lies, (walls,).
        farthest: The last cut lies at least this far, if the cells have room, (walls,).
        inner: Whether there are cells behind the facet, which stay whole, (walls,).
    """

    cell: np.ndarray
    side: np.ndarray
    nearest: np.ndarray
    farthest: np.ndarray
    inner: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Walls":
        """Return some of the walls."""
        return Walls(**{name: array[chosen] for name, array in vars(self).items()})


@dataclass(frozen=True, eq=False)
class _Sectors:
    """The corners of wall facets on all ranks, sorted by their nodes.

    Attributes:
        node: The vertex, (sectors,).
        rays: The facet's edges from there, (sectors, dim - 1, dim).
        normal: Its unit normal, towards the cuts, (sectors, dim).
        inner: As in `Walls`, (sectors,).
    """

    node: np.ndarray
    rays: np.ndarray
    normal: np.ndarray
    inner: np.ndarray


def graded(pieces: Pieces, walls: Walls) -> Pieces:
    """Cut at distances from the walls that fall geometrically (collective).

    All the walls take their distances from one sequence. So those with layers of like width meet
    in a mitre, and the cuts for a thin layer run right across those for a wide one.
    """
    comm = pieces.coarse.comm
    least = comm.allreduce(walls.nearest.min(initial=np.inf), op=MPI.MIN)
    first = np.round(np.log(walls.nearest / least) / np.log(RATIO))
    last = np.ceil(np.log(walls.farthest / least) / np.log(RATIO))
    for level in range(int(comm.allreduce(last.max(initial=-1), op=MPI.MAX)), -1, -1):
        active = (first <= level) & (level <= last)
        if comm.allreduce(active.any(), op=MPI.LOR):
            pieces = _cut(pieces, walls[active], least * RATIO**level)
    return pieces


def _cut(pieces: Pieces, walls: Walls, distance: float) -> Pieces:
    """Split every edge that leaves a wall where it is at a distance from it."""
    comm = pieces.coarse.comm
    from_start, from_end = _fractions(pieces, walls, distance)

    # A tetrahedron in a corner may have all its edges on walls; halving them gives it others.
    at_wall = (_wall_facets(pieces, walls) >= 0).any(axis=1)
    uncut = np.flatnonzero(at_wall & ~(from_start + from_end).any(axis=1))
    inverse_heights = np.linalg.norm(barycentric_gradients(pieces.vertices[uncut]), axis=2)
    enclosed = np.zeros(from_start.shape)
    enclosed[uncut[inverse_heights.max(axis=1) * ROOM * RATIO * distance < 1]] = 1
    if comm.allreduce(enclosed.any(), op=MPI.LOR):
        pieces = pieces.split(enclosed / 2)
        from_start, from_end = _fractions(pieces, walls, distance)

    # An edge from wall to wall needs a cut at each end, so each half takes one.
    bridges = (from_start > 0) & (from_end > 0)
    if comm.allreduce(bridges.any(), op=MPI.LOR):
        pieces = pieces.split(bridges / 2)
        from_start, from_end = _fractions(pieces, walls, distance)
    return pieces.split(np.where(from_end > 0, 1 - from_end, from_start))


def _wall_facets(pieces: Pieces, walls: Walls) -> np.ndarray:
    """Return the wall, or -1, on each side of its parent where a piece has a facet."""
    mesh = pieces.coarse
    wall_at = np.full((mesh.num_owned, mesh.dim + 1), -1)
    wall_at[walls.cell, walls.side] = np.arange(len(walls.cell))
    touching = (pieces.corners == 0).sum(axis=1)  # Zeros are exact.
    return np.where(touching == mesh.dim, wall_at[pieces.parents], -1)


def _sectors(pieces: Pieces, walls: Walls) -> _Sectors:
    """Return the corners of the pieces' facets that lie on the walls (collective)."""
    mesh = pieces.coarse
    dim = mesh.dim
    wall_at = _wall_facets(pieces, walls)
    piece, side = np.nonzero(wall_at >= 0)
    wall = wall_at[piece, side]
    on_wall = pieces.corners[piece, :, side] == 0
    vertices = pieces.vertices[piece][on_wall].reshape(-1, dim, dim)
    rays = vertices[:, simplex.facet_vertices(dim - 1)] - vertices[:, :, None]
    normals = -outward_normals(mesh.vertices[walls.cell[wall]])[np.arange(len(wall)), side]
    here = [
        pieces.nodes[piece][on_wall],
        rays.reshape(-1, dim - 1, dim),
        normals.repeat(dim, axis=0),
        walls.inner[wall].repeat(dim),
    ]
    node, *rest = (np.concatenate(mesh.comm.allgather(array)) for array in here)
    order = np.argsort(node)
    return _Sectors(node[order], *(array[order] for array in rest))


def _fractions(pieces: Pieces, walls: Walls, distance: float) -> list[np.ndarray]:
    """Return where each edge is at a distance from the wall at its start, and at its end.

    Both are (pieces, edges), are counted from that end, and are 0 where no cut is due.
    """
    dim = pieces.coarse.dim
    sectors = _sectors(pieces, walls)
    start, end = simplex.edge_vertices(dim).T
    fractions = []
    for near, far in [(start, end), (end, start)]:
        nodes = pieces.nodes[:, near]
        vectors = pieces.vertices[:, far] - pieces.vertices[:, near]
        rise = _rise(sectors, nodes.ravel(), vectors.reshape(-1, dim)).reshape(nodes.shape)
        fractions.append(distance / np.where(rise > ROOM * distance, rise, np.inf))
    return fractions


def _rise(sectors: _Sectors, nodes: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return how far vectors (n, dim) lead from the walls at their nodes; 0 if there are none."""
    first = np.searchsorted(sectors.node, nodes)
    counts = np.searchsorted(sectors.node, nodes, side="right") - first
    vector = np.repeat(np.arange(len(nodes)), counts)
    sector = np.arange(len(vector)) + (first + counts - counts.cumsum())[vector]
    v = vectors[vector]
    normal = sectors.normal[sector]

    rise = np.full(len(nodes), np.inf)
    np.minimum.at(rise, vector, _distance_to_sector(v, sectors.rays[sector], normal))
    in_front = (v * normal).sum(axis=1) > -LEVEL * np.linalg.norm(v, axis=1)
    wanted = np.zeros(len(nodes), dtype=bool)
    wanted[vector[in_front | ~sectors.inner[sector]]] = True
    return np.where(wanted, rise, 0)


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
