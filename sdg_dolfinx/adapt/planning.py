"""Sizes the next step: as marked, unless another size will just reach the tolerance, or fit."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from math import expm1, inf, log

import numpy as np

from ..chaos.indices import Index
from ..estimators.estimate import Error, Estimate, Estimator, Evidence, Target, ratio
from ..estimators.goals.pursuit import Pursuit
from ..galerkin.approximation import Approximation
from ..linalg.free_memory import shortage
from . import memory
from .marking import SMALL_STEP, Marking, mark, mark_down_to, mark_indices, resized
from .refining import Proposal, propose

AIM = 0.9  # Of the tolerance: what the last step aims at, so that it seldom takes two.
NEAR = 3.0  # Times the tolerance: the end is a step or two away.
SPAN = 4  # The rate of convergence is measured over this much growth in the unknowns, ...
SLOWEST_RATE = 0.2  # ... and trusted from this, which is assumed until it is known, ...
FASTEST_RATE = 1.0  # ... up to this.
STRETCH = 1.7  # Times its logarithmic growth: a step gets so large if that spares another.
LEAP = 10  # Times the cells, as walls are cut in 3D: every later step will cost that much more.
FOUND_EARLY = 24  # Indices: a mesh that misses its layers is not trusted to choose more.
RETREATS = (0.8, 0.65, 0.5, 0.35, 0.2)  # Portions of the marks to try if a full step is barred.
WORTH_A_STEP = 1.25  # Growth of such a step; less will do only if it may reach the tolerance.
MAY_REACH = 0.5  # Of the logarithmic growth that is foreseen: the rate may be twice as high.


@dataclass(frozen=True)
class Settings:
    """The arguments of `solve` that steer the loop."""

    estimator: Estimator
    target: Target
    theta_h: float
    theta_q: float
    strategy: str
    refinement: str
    max_dofs: int
    pursuit: Pursuit | None  # The goals of the run, if it has any.


def check_first_step(u: Approximation, max_dofs: int) -> None:
    """Refuse a first step that is too large, as there is no solution to end with (collective)."""
    mesh = u.space.mesh
    if u.num_dofs > max_dofs:
        raise ValueError(f"max_dofs is {max_dofs:,}, but the first step has {u.num_dofs:,}")
    needed = memory.needed(u.space, mesh.num_cells, u.indices)
    lacking = shortage(mesh.comm, needed)
    if lacking:
        raise MemoryError(f"the first step needs {lacking}; start from a coarser mesh")


def plan(estimate: Estimate, settings: Settings, rate: float) -> Proposal | str:
    """Mark, and return the next mesh and index set or why there are none (collective).

    The error is taken to fall like unknowns^-rate.
    """
    u = estimate.approximation
    marking = mark(
        estimate, theta_h=settings.theta_h, theta_q=settings.theta_q, strategy=settings.strategy
    )
    if not estimate.sharp or settings.strategy == "uniform":
        proposal = propose(u, marking)
        return _obstacle(estimate, proposal, settings.max_dofs) or proposal

    evidence = estimate.evidence if settings.refinement == "auto" else None
    marking = _with_needed_indices(estimate, marking, settings)
    proposal = propose(u, marking, evidence)
    if indices := _indices_to_go_first(estimate, proposal, settings):
        return propose(u, Marking(np.zeros_like(marking.cells), indices))
    enough = log(_excess(estimate, settings.target) / AIM) / rate
    portion = _portion(u, _growth(u, proposal), enough)
    if portion != 1:
        marking = resized(estimate, marking, portion)
        proposal = propose(u, marking, evidence)
    reason = _obstacle(estimate, proposal, settings.max_dofs)
    if not reason:
        return proposal
    for proposal in _retreats(estimate, marking, evidence):
        if _growth(u, proposal) < min(MAY_REACH * enough, log(WORTH_A_STEP)):
            break
        if not _obstacle(estimate, proposal, settings.max_dofs):
            return proposal
    return reason


def _excess(estimate: Estimate, target: Target) -> float:
    """Return the error over the tolerance. If its two parts cancel, the next step's may not."""
    apart = Error(*np.hypot(astuple(estimate.spatial), astuple(estimate.stochastic)).tolist())
    return max(target.excess(error, estimate.norm) for error in (estimate.error, apart))


def _portion(u: Approximation, growth: float, enough: float) -> float:
    """Return how many times its marks a step takes, if they give `growth` in place of `enough`."""
    if growth > enough:
        return enough / growth
    if enough < STRETCH * growth and u.num_dofs > SMALL_STEP:
        return expm1(enough / 2) / expm1(growth / 2)  # Mesh and index set each give a half.
    return 1.0


def _with_needed_indices(estimate: Estimate, marking: Marking, settings: Settings) -> Marking:
    """Add the indices that no mesh can spare the run, as each step that waits costs an estimate.

    Where data span decades, an index changes what the others are worth, so none is sure.
    """
    u = estimate.approximation
    found = estimate.indicators
    excess = settings.target.excess(estimate.stochastic, estimate.norm)
    if not AIM < excess < inf or u.space.spans_decades(u.indices.sparse):
        return marking
    balanced = ratio(found.spatial, found.stochastic)
    needed = mark_down_to(estimate, max((AIM / excess) ** 2, balanced))
    if settings.target.excess(estimate.error, estimate.norm) < NEAR:
        needed += mark_indices(estimate, settings.theta_q)
    return replace(marking, indices=list(dict.fromkeys(marking.indices + needed)))


def _retreats(
    estimate: Estimate, marking: Marking, evidence: Evidence | None
) -> Iterator[Proposal]:
    """Yield ever smaller steps (collective)."""
    u = estimate.approximation
    for portion in RETREATS:
        proposal = propose(u, resized(estimate, marking, portion), evidence)
        yield proposal
    if evidence:  # A wall is cut whole however few of its cells are marked, but halving may fit.
        yield replace(proposal, indices=u.indices)
        for portion in (1, *RETREATS):
            yield propose(u, resized(estimate, marking, portion))


def _indices_to_go_first(estimate: Estimate, proposal: Proposal, settings: Settings) -> list[Index]:
    """Return those that a mesh can find cheaply before it leaps, if the leap still fits."""
    u = estimate.approximation
    is_leap = proposal.mesh.num_cells > LEAP * u.space.mesh.num_cells
    is_lacking = 1 < settings.target.excess(estimate.stochastic, estimate.norm) < inf
    if not (is_leap and is_lacking and len(u.indices) < FOUND_EARLY):
        return []
    indices = mark_indices(estimate, settings.theta_q)
    later = replace(proposal, indices=u.indices.enriched(indices))
    return [] if _obstacle(estimate, later, settings.max_dofs) else indices


def observed_rate(estimate: Estimate, target: Target, earlier: np.recarray) -> float:
    """Return r in error ~ unknowns^-r, for the error that is furthest from its tolerance."""
    excesses = target.excesses(estimate.error, estimate.norm)
    worst = max(excesses, key=excesses.__getitem__)
    dofs = estimate.approximation.num_dofs
    then = earlier[SPAN * earlier.dofs <= dofs]
    if not len(then):
        return SLOWEST_RATE
    fall = then[f"error_{worst}"][-1] / getattr(estimate.error, worst)
    if not 0 < fall < inf:
        return SLOWEST_RATE
    rate = log(fall) / log(dofs / then.dofs[-1])
    return float(np.clip(rate, SLOWEST_RATE, FASTEST_RATE))


def _growth(u: Approximation, proposal: Proposal) -> float:
    """Return the logarithm of the factor by which the unknowns grow."""
    return log(_unknowns(u, proposal) / u.num_dofs)


def _unknowns(u: Approximation, proposal: Proposal) -> int:
    return proposal.mesh.num_cells * u.space.shape[1] * len(proposal.indices)


def _obstacle(estimate: Estimate, proposal: Proposal, max_dofs: int) -> str:
    """Return why a step cannot be taken, if it cannot."""
    u = estimate.approximation
    mesh = u.space.mesh
    dofs = _unknowns(u, proposal)
    if dofs == u.num_dofs:
        return (
            "no step can lower the error: it lies in cells near round-off size, "
            "or in KL terms that cannot be computed"
        )
    if dofs > max_dofs:
        return f"the next step has {dofs:,} unknowns, more than max_dofs={max_dofs:,}"
    freed = memory.KEPT * memory.needed(u.space, mesh.num_cells, u.indices, estimate.sharp)
    needed = memory.needed(u.space, proposal.mesh.num_cells, proposal.indices, estimate.sharp)
    lacking = shortage(mesh.comm, needed - freed)
    return f"the next step needs {lacking}" if lacking else ""
