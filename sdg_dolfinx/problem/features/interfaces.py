"""Cuts cells where a coefficient jumps within them, so that the interface lies on facets.

Halving would lower the error of an interface only like h. A straight one is exact once it is cut.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...mesh import simplex
from ...mesh.cutting.splitting import Pieces
from ...mesh.points import MeshPoints
from ...mesh.root import RootMesh
from ...parallel import together, total
from ...policy.machine import HELD_VALUES, NOISE, ROUND_OFF, batches
from ..affine import Field

INSET = 1e-6  # Edges are searched so far inside their cell, so as not to see jumps on facets.


def cut_at_jumps(pieces: Pieces, fields: Sequence[Field], rounds: int = 4) -> Pieces:
    """Split each edge where one of the fields jumps along it (collective).

    A round takes one jump of an edge. Edges with more jumps than there are rounds are not cut.
    """
    comm = pieces.coarse.comm
    for _ in range(rounds if fields else 0):
        edges = total(comm, len(pieces.parents)) * len(simplex.edge_vertices(pieces.coarse.dim))
        intervals = int(np.clip(HELD_VALUES / 4 / edges / len(fields), 16, 1024))
        with together(comm):
            fractions = np.max([_jumps(pieces, f, intervals, rounds) for f in fields], axis=0)
        if not total(comm, fractions.any()):
            break
        pieces = pieces.split(fractions)
    return pieces


def halved_where_rough(
    pieces: Pieces,
    fields: Sequence[Field],
    cells: np.ndarray,
    rounds: int = 3,
    misfit: float = 0.05,
) -> Pieces:
    """Halve the edges in some owned cells along which a field is not resolved (collective).

    That is where its logarithm is further than `misfit` from a parabola. Across layers, the cells
    so become thin. The rounds end early once the mesh has grown eightfold.
    """
    mesh = pieces.coarse
    t = np.linspace(0, 1, 17)
    powers = np.vander(t, 3)
    unfitted = np.eye(len(t)) - powers @ np.linalg.pinv(powers)
    for _ in range(rounds if fields else 0):
        if total(mesh.comm, len(pieces.parents)) > 8 * mesh.num_cells:
            break
        chosen = cells[pieces.parents].repeat(len(simplex.edge_vertices(mesh.dim)))
        lines = _edges(pieces, len(t) - 1, INSET)[chosen]
        with together(mesh.comm):
            sizes = np.array([np.linalg.norm(field(lines), axis=0) for field in fields])
            floors = np.array([_floor(field, mesh.root) for field in fields])
        logs = np.log(sizes + floors[:, None, None])
        chosen[chosen] = np.abs(logs @ unfitted).max(axis=(0, 2)) > misfit
        pieces = pieces.split(
            chosen.reshape(len(pieces.parents), len(simplex.edge_vertices(mesh.dim))) / 2
        )
    return pieces


def _floor(field: Field, root: RootMesh) -> float:
    """Return the size below which the changes of a field do not count relative to its value.

    A conductivity matters in every decade, and a mode that changes sign by its amplitude.
    """
    rule, _ = simplex.quadrature(root.dim, 4)
    values = field(MeshPoints.in_cells(root, np.arange(len(root.cells)), rule))
    is_signed = (values.min(axis=(1, 2)) < 0) == (values.max(axis=(1, 2)) > 0)
    amplitude = np.abs(values).max()
    return float(max(amplitude * (1 if is_signed.all() else NOISE), np.finfo(float).tiny))


def _edges(pieces: Pieces, intervals: int, inset: float) -> MeshPoints:
    """Return equally spaced points on the edges of each piece, moved towards its middle."""
    mesh = pieces.coarse
    ends = simplex.edge_vertices(mesh.dim)
    corners = pieces.corners @ mesh.corners[pieces.parents]
    inside = (1 - inset) * corners + inset * corners.mean(axis=1, keepdims=True)
    steps = simplex.to_barycentric(np.linspace(0, 1, intervals + 1)[:, None])
    root_cells = mesh.root_cells[pieces.parents].repeat(len(ends))
    return MeshPoints(mesh.root, root_cells, inside[:, ends].reshape(-1, 2, mesh.dim + 1), steps)


def _jumps(
    pieces: Pieces,
    field: Field,
    intervals: int,
    most: int,
    least: float = 0.02,
) -> np.ndarray:
    """Return how far along each edge a field jumps, or 0, (pieces, edges).

    Args:
        pieces: The cells.
        field: A coefficient.
        intervals: Of each edge, that are compared. A thinner wall may be missed.
        most: An edge with more jumps is passed over.
        least: The smallest jump, relative to the values at it.
    """
    lines = _edges(pieces, intervals, INSET)
    edges = _edges(pieces, 1, 0).corners
    floor = _floor(field, pieces.coarse.root)

    def changes(points: MeshPoints) -> np.ndarray:
        values = field(points)
        sizes = np.linalg.norm(values, axis=0)
        scales = np.maximum(sizes[:, 1:], sizes[:, :-1]) + floor
        return np.linalg.norm(np.diff(values), axis=0) / scales

    found = [np.empty((0, 2), int)]
    for part in batches(len(edges), intervals * field.size):
        found.append(np.argwhere(changes(lines[part]) > least) + np.array([part.start, 0]))
    line, interval = np.vstack(found).T
    low = interval / intervals
    width = 1 / intervals
    halving = np.array([[1, 0], [0.5, 0.5], [0, 1]])
    while len(line) and width > ROUND_OFF:
        brackets = simplex.to_barycentric(np.c_[low, low + width].reshape(-1, 1)).reshape(-1, 2, 2)
        halves = changes(replace(lines[line], corners=brackets @ edges[line], points=halving))
        width /= 2
        still_jumps = halves.max(axis=1) > least
        low = (low + width * halves.argmax(axis=1))[still_jumps]
        line = line[still_jumps]

    fractions = np.zeros(len(edges))
    is_cut = (np.minimum(low, 1 - low) > INSET) & (np.bincount(line)[line] <= most)
    np.maximum.at(fractions, line[is_cut], low[is_cut])
    return fractions.reshape(-1, len(simplex.edge_vertices(pieces.coarse.dim)))
