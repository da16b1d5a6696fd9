"""MARK: bulk marking of cells and of indices, and the choice between the two."""

from dataclasses import dataclass
from itertools import compress
from math import log1p

from mpi4py import MPI

import numpy as np

from .. import checks
from ..chaos.indices import Index, IndexSet
from ..estimators.estimate import GalerkinEstimate
from ..galerkin.approximation import Approximation
from ..mesh.refinement import divisible
from ..parallel import bulk, total
from ..policy.adaptivity import STEPS
from ..policy.machine import NOISE
from ..ratios import ratio

STRATEGIES = ("adaptive", "uniform")
REFINEMENTS = ("auto", "isotropic")


@dataclass(frozen=True, eq=False)
class Marking:
    """What to add to an approximation.

    Attributes:
        cells: A mask of the owned cells to refine.
        indices: The indices to add, each a tuple of its variables repeated by degree.
    """

    cells: np.ndarray
    indices: list[Index]


def mark(
    estimate: GalerkinEstimate,
    *,
    theta_h: float = 0.5,
    theta_q: float = 0.5,
    strategy: str = "adaptive",
) -> Marking:
    """Choose the cells and indices that hold given shares of the error (collective).

    The paper's estimators refine or enrich, whichever part is the larger. The hierarchical one
    does both if both pay. Nothing is marked if no step can lower the error.

    Args:
        estimate: What `estimate` returned.
        theta_h: The share of the squared spatial error to mark.
        theta_q: The share of the squared stochastic error to mark.
        strategy: "uniform" marks every cell, or one more term and one more degree.
    """
    if not isinstance(estimate, GalerkinEstimate):
        raise TypeError(f"estimate must come from `estimate`, not be {type(estimate).__name__}")
    check_marking(theta_h, theta_q, strategy)
    u = estimate.approximation
    found = estimate.indicators
    mesh = u.space.mesh
    error = found.spatial + found.stochastic
    of_cells = found.cells * divisible(mesh)
    listed = found.indices.sum()
    reachable = total(mesh.comm, of_cells.sum())

    chosen = _chosen(estimate, theta_q)
    cells = bulk(mesh.comm, of_cells, theta_h)
    refine = reachable > NOISE * error
    enrich = listed > NOISE * error
    if not estimate.sharp:  # Line 8 of Algorithm 1.
        enrich &= found.stochastic > found.spatial or not refine
        refine &= not enrich
    elif reachable + listed <= error / 1000:  # All that a step could reach is next to nothing.
        refine = enrich = False
    else:
        refine, enrich, cells, chosen = _weigh(u, of_cells, cells, found.indices, chosen)

    if strategy == "uniform":
        return Marking(divisible(mesh) & refine, _next_set(u) if enrich else [])
    return Marking(cells & refine, list(compress(found.candidates, chosen & enrich)))


def mark_indices(estimate: GalerkinEstimate, theta_q: float) -> list[Index]:
    """Return the indices that hold a share of the stochastic error, whatever the cells hold."""
    return list(compress(estimate.indicators.candidates, _chosen(estimate, theta_q)))


def mark_down_to(estimate: GalerkinEstimate, share: float, least: float = 0.01) -> list[Index]:
    """Return the fewest indices that leave a share of the stochastic error on the candidates.

    They leave at `least` so much of the candidates' own, however far off the tolerance is.
    """
    found = estimate.indicators
    left = max(ratio(share * found.stochastic, found.indices.sum()), least)
    if left >= 1:
        return []
    return list(compress(found.candidates, bulk(MPI.COMM_SELF, found.indices, 1 - left)))


def check_marking(theta_h: float, theta_q: float, strategy: str) -> None:
    """Refuse options that are out of range."""
    checks.number("theta_h", theta_h, 0, 1, strict=True)
    checks.number("theta_q", theta_q, 0, 1, strict=True)
    checks.choice("strategy", strategy, STRATEGIES)


def resized(estimate: GalerkinEstimate, marking: Marking, portion: float) -> Marking:
    """Return so many times as many cells and indices as are marked: the best (collective)."""
    found = estimate.indicators
    mesh = estimate.approximation.space.mesh
    cells = marking.cells
    if num_marked := total(mesh.comm, cells.sum()):
        cells = bulk(mesh.comm, found.cells * divisible(mesh), share=0, least=portion * num_marked)
    if not marking.indices:
        return Marking(cells, [])
    chosen = bulk(MPI.COMM_SELF, found.indices, share=0, least=portion * len(marking.indices))
    return Marking(cells, list(compress(found.candidates, chosen)))


def _chosen(estimate: GalerkinEstimate, theta_q: float, most: float = 0.9) -> np.ndarray:
    """Return a mask of the fewest candidates that hold a share of the stochastic error.

    Those of a sharp estimate also stand in for the error that falls on none of them. But no more
    than the `most` of their own error is marked, as the rest lies on many worthless indices.
    """
    found = estimate.indicators
    share = theta_q
    if estimate.sharp:
        share = min(theta_q * ratio(found.stochastic, found.indices.sum()), max(theta_q, most))
    return bulk(MPI.COMM_SELF, found.indices, share)


def _weigh(
    u: Approximation,
    of_cells: np.ndarray,
    cells: np.ndarray,
    of_indices: np.ndarray,
    chosen: np.ndarray,
) -> tuple[bool, bool, np.ndarray, np.ndarray]:
    """Return whether to refine and whether to enrich, and the marks for a step that is not tiny.

    The number of unknowns is a product, so each is judged by the squared error that it removes
    over the logarithm of its growth.
    """
    mesh = u.space.mesh
    held, count = total(mesh.comm, [of_cells[cells].sum(), cells.sum()])
    added = 2**mesh.dim - 1  # Cells that splitting one adds.
    per_cell = 1.5 * added / mesh.num_cells  # The closure splits half as many again.
    per_index = 1 / len(u.indices)
    mesh_growth = min(count * per_cell, added)
    index_growth = chosen.sum() * per_index

    kept = 4.0**-u.space.degree  # Of a squared error ~ h^2p, when h is halved.
    mesh_return = ratio(held * (1 - kept), log1p(mesh_growth))
    index_return = ratio(of_indices[chosen].sum(), log1p(index_growth))
    enough = STEPS.comparable_gain * max(mesh_return, index_return)
    refine = mesh_return >= enough
    enrich = index_return >= enough

    growth = mesh_growth * refine + index_growth * enrich
    if u.num_dofs > STEPS.small_step and growth < STEPS.least_growth:
        more = STEPS.least_growth / growth
        cells = bulk(mesh.comm, of_cells, share=0, least=more * count)
        chosen = bulk(MPI.COMM_SELF, of_indices, share=0, least=more * chosen.sum())
    return refine, enrich, cells, chosen


def _next_set(u: Approximation) -> list[Index]:
    """Return the indices of total degree with one more degree, and one more term of each input."""
    numbering = u.space.problem.variables
    degree = max(map(len, u.indices.sparse)) + 1
    variables: list[int] = []
    for source in numbering.inputs:
        reached = numbering.terms_reached(source, u.indices)
        variables += numbering.of(source)[: reached + 1]
    return list(IndexSet.total_degree(len(variables), degree).renumbered(variables).sparse)
