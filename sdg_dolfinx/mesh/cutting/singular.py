"""Grades a mesh geometrically towards some vertices of the first mesh, and in 3D their edges."""

import numpy as np

from .. import simplex
from ..refined import RefinedMesh
from .splitting import Pieces


def at_singularities(
    mesh: RefinedMesh, is_singular: np.ndarray, pieces: Pieces | None = None
) -> np.ndarray:
    """Return which corners of the owned cells, or of pieces of them, lie at one, (cells, dim + 1).

    `is_singular` is a mask of the vertices of the first mesh.
    """
    parents = pieces.parents if pieces else np.arange(mesh.num_owned)
    corners = pieces.corners @ mesh.corners[parents] if pieces else mesh.corners[parents]
    holds = corners > 0  # (cells, corners, vertices of the root cell)
    singular = is_singular[mesh.root.cells[mesh.root_cells[parents]]]
    return (holds <= singular[:, None]).all(axis=2) & (holds.sum(axis=2) < mesh.dim)


def graded_towards(pieces: Pieces, is_singular: np.ndarray, rings: int) -> Pieces:
    """Cut rings round the singularities, each a quarter as wide as the last (collective)."""
    start, end = simplex.edge_vertices(pieces.coarse.dim).T
    for _ in range(rings):
        at = at_singularities(pieces.coarse, is_singular, pieces)
        pieces = pieces.split(np.where(at[:, start], 1 / 4, 3 / 4) * (at[:, start] != at[:, end]))
    return pieces


def singular_in(mesh: RefinedMesh, is_singular: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return a mask of the singular vertices that a mask of owned cells touches (collective)."""
    at = at_singularities(mesh, is_singular)[cells]
    holds = ((mesh.corners[: mesh.num_owned][cells] > 0) & at[..., None]).any(axis=1)
    touched = mesh.root.cells[mesh.root_cells[: mesh.num_owned][cells]][holds]
    return np.isin(np.arange(len(is_singular)), np.concatenate(mesh.comm.allgather(touched)))


def room_for_rings(mesh: RefinedMesh, is_singular: np.ndarray, floor: float) -> int:
    """Return how many rings leave the cells there a height of at least `floor` (collective)."""
    at = at_singularities(mesh, is_singular).any(axis=1)
    least = mesh.comm.allreduce(
        mesh.heights[: mesh.num_owned][at].min(initial=mesh.root.diameter), min
    )
    return max(int(np.log(least / floor) / np.log(4)), 0)
