"""Turns marked cells into edges to split, where the solution prefers a direction."""

import numpy as np

from ...estimators.estimate import Evidence
from ...galerkin.system import SpatialSystem
from ...mesh.grading import graded
from ...mesh.refined import RefinedMesh
from ...mesh.splitting import Pieces
from ...parallel import total
from .directions import edge_lengths, flatness, metrics
from .rough_facets import rough_edges
from .walls import find_walls

LONG = 0.69  # Of a cell's longest edge, as the solution measures them: a longer one is halved.
FLAT = 0.21  # Of the variation in one direction: less in another is a preference, ...
SLIM = 0.09  # ... and so is a height of less than this share of the length of the cell.
DIRECTED = 0.47  # Of the marked cells: if fewer prefer a direction, DOLFINx refines them all.
NO_SIGN = 1e-4  # Of a cell's squared error: highest terms that hold less do not show its cause.


def stretched(space: SpatialSystem, marked: np.ndarray, evidence: Evidence) -> Pieces | None:
    """Return the pieces of the marked owned cells, or None if no direction is to be preferred.

    Walls with a layer are cut along as a whole, at cells that are not marked too. Collective.
    """
    rough = rough_edges(evidence, marked)
    walls = find_walls(evidence.in_space, evidence.worth, marked)
    if walls:
        others = marked.copy()
        others[walls.cell] = False  # What else these need shows once the layer is resolved.
        cells = np.flatnonzero(others)
        pieces = graded(_halved(space.mesh, cells, _metrics(evidence, cells), rough), walls)
        if pieces:
            return pieces
    cells = np.flatnonzero(marked)
    metric = _metrics(evidence, cells)
    if not _prefer_a_direction(space.mesh, cells, metric):
        return None
    return _halved(space.mesh, cells, metric, rough)


def _metrics(evidence: Evidence, cells: np.ndarray) -> np.ndarray:
    """Return how the solution measures the edges of some owned cells, (cells, dim, dim)."""
    in_space = evidence.in_space
    better = in_space.better
    worth = evidence.worth
    weights = np.r_[worth.mean, np.full(len(better.values) - 1, worth.fluctuation)]
    mesh = better.space.mesh
    metric = metrics(better.values[:, cells], weights, mesh.dim, better.space.degree)

    # Where the error has another cause, such as an interface within the cell, plain length counts.
    shown = np.trace(metric, axis1=1, axis2=2) * mesh.determinants[cells]
    unexplained = shown <= NO_SIGN * np.dot(worth, in_space.mass)[cells]
    unexplained |= (np.dot(worth, in_space.misfit) > np.dot(worth, in_space.energy))[cells]
    axes = mesh.vertices[cells, 1:] - mesh.vertices[cells, :1]
    return np.where(unexplained[:, None, None], axes @ axes.transpose(0, 2, 1), metric)


def _halved(mesh: RefinedMesh, cells: np.ndarray, metric: np.ndarray, rough: np.ndarray) -> Pieces:
    """Halve the `rough` edges, and those of some cells that are long in their metrics."""
    lengths = edge_lengths(metric)
    chosen = rough.copy()
    chosen[cells] |= lengths > LONG * lengths.max(axis=1, keepdims=True)
    return Pieces.whole(mesh).split(chosen / 2)


def _prefer_a_direction(mesh: RefinedMesh, cells: np.ndarray, metric: np.ndarray) -> bool:
    """Return whether enough of some owned cells, on all ranks, have a direction (collective)."""
    is_slim = mesh.heights[cells].min(axis=1) < SLIM * mesh.diameters[cells]
    is_flat = flatness(metric, mesh.vertices[cells]) < FLAT
    directed, count = total(mesh.comm, [np.count_nonzero(is_slim | is_flat), len(cells)])
    return directed > DIRECTED * count
