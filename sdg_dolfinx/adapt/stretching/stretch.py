"""Turns marked cells into edges to split, where the solution prefers a direction."""

import numpy as np

from ...estimators.estimate import Estimate
from ...estimators.modes import Split
from ...estimators.spatial import SpatialError
from ...galerkin.system import SpatialSystem
from ...mesh.cutting.grading import graded
from ...mesh.cutting.splitting import Pieces
from ...mesh.refined import RefinedMesh
from ...parallel import total
from ...policy.adaptivity import STRETCHING
from .directions import edge_lengths, flatness, metrics
from .rough_facets import rough_edges
from .walls import find_walls


def stretched(space: SpatialSystem, marked: np.ndarray, estimate: Estimate) -> Pieces | None:
    """Return the pieces of the marked owned cells, or None if no direction is to be preferred.

    Walls with a layer are cut along as a whole, at cells that are not marked too. Collective.
    """
    in_space = estimate.in_space
    assert in_space
    weights = estimate.budget.mode_weights
    rough = rough_edges(in_space, weights, marked)
    walls = find_walls(in_space, weights, marked)
    if walls:
        others = marked.copy()
        others[walls.cell] = False  # What else these need shows once the layer is resolved.
        cells = np.flatnonzero(others)
        pieces = graded(
            _halved(space.mesh, cells, _metrics(in_space, weights, cells), rough), walls
        )
        if pieces:
            return pieces
    cells = np.flatnonzero(marked)
    metric = _metrics(in_space, weights, cells)
    if not _prefer_a_direction(space.mesh, cells, metric):
        return None
    return _halved(space.mesh, cells, metric, rough)


def _metrics(
    in_space: SpatialError, weights: Split[float], cells: np.ndarray, no_sign: float = 1e-4
) -> np.ndarray:
    """Return how the solution measures the edges of some owned cells, (cells, dim, dim).

    Highest terms that hold less than `no_sign` of a cell's squared error do not show its cause.
    """
    better = in_space.better
    by_mode = np.r_[weights.mean, np.full(len(better.values) - 1, weights.fluctuation)]
    mesh = better.space.mesh
    metric = metrics(better.values[:, cells], by_mode, mesh.dim, better.space.degree)

    # Where the error has another cause, such as an interface within the cell, plain length counts.
    shown = np.trace(metric, axis1=1, axis2=2) * mesh.determinants[cells]
    unexplained = shown <= no_sign * np.dot(weights, in_space.mass)[cells]
    unexplained |= (np.dot(weights, in_space.misfit) > np.dot(weights, in_space.energy))[cells]
    axes = mesh.vertices[cells, 1:] - mesh.vertices[cells, :1]
    return np.where(unexplained[:, None, None], axes @ axes.transpose(0, 2, 1), metric)


def _halved(mesh: RefinedMesh, cells: np.ndarray, metric: np.ndarray, rough: np.ndarray) -> Pieces:
    """Halve the `rough` edges, and those of some cells that are long in their metrics."""
    lengths = edge_lengths(metric)
    chosen = rough.copy()
    chosen[cells] |= lengths > STRETCHING.long_edge * lengths.max(axis=1, keepdims=True)
    return Pieces.whole(mesh).split(chosen / 2)


def _prefer_a_direction(mesh: RefinedMesh, cells: np.ndarray, metric: np.ndarray) -> bool:
    """Return whether enough of some owned cells, on all ranks, have a direction (collective)."""
    is_slim = mesh.heights[cells].min(axis=1) < STRETCHING.slim * mesh.diameters[cells]
    is_flat = flatness(metric, mesh.vertices[cells]) < STRETCHING.flat
    directed, count = total(mesh.comm, [np.count_nonzero(is_slim | is_flat), len(cells)])
    return directed > STRETCHING.directed * count
