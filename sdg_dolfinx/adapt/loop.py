"""The paper's Algorithm 1: solve, estimate, mark, refine."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import isnan
from time import perf_counter

import numpy as np

from ..estimators.result import Estimate, Estimator, Target, ratio
from ..galerkin.approximation import Approximation
from ..galerkin.solver import solve_galerkin
from . import history as histories
from . import memory
from .marking import mark
from .refining import Proposal, propose

ALGEBRAIC = 1e-2  # Of the last step's error: what a linear solve may leave.
FIRST_RTOL = 1e-8  # Of the first linear solve, when no error is known.
FINAL_RTOL = 1e-10  # Of the last, so that the result is the Galerkin solution and conservative.


@dataclass(frozen=True)
class Settings:
    """The arguments of `solve` that steer the loop."""

    estimator: Estimator
    target: Target
    theta_h: float
    theta_q: float
    strategy: str
    max_dofs: int


@dataclass(frozen=True, eq=False)
class Step:
    """A finished step. It keeps its mesh and matrices alive, so do not collect steps.

    Attributes:
        u: The solution.
        estimate: Its error.
        history: A row for each step so far.
        converged: Whether the target is met.
        reason: Why the run ends here; empty if it goes on.
        proposal: The next step's mesh and index set, if it goes on.
    """

    u: Approximation
    estimate: Estimate
    history: np.recarray
    converged: bool
    reason: str
    proposal: Proposal | None


def steps(u: Approximation, settings: Settings, history: np.recarray) -> Iterator[Step]:
    """Yield the steps from a guess until the target is met or none can follow (collective)."""
    rtol, start = FIRST_RTOL, perf_counter()
    while True:
        u = solve_galerkin(u, rtol=rtol)
        estimate = settings.estimator(u, settings.target)
        converged = settings.target.is_met(estimate.error, estimate.norm)
        proposal, reason = (
            (None, "the tolerance is met") if converged else _next(estimate, settings)
        )
        if proposal is None:
            polished = solve_galerkin(u, rtol=FINAL_RTOL)
            u = replace(polished, iterations=u.iterations + polished.iterations)
        seconds = u.space.grid.comm.bcast(perf_counter() - start)
        history = histories.extended(history, u, estimate, seconds)
        yield Step(u, estimate, history, converged, reason, proposal)
        if proposal is None:
            return
        start = perf_counter()
        u, rtol = proposal.carry(u), _solver_tolerance(estimate, settings.target)
        del estimate  # Frees the last mesh before the next is factorised.


def check_first_step(u: Approximation, max_dofs: int) -> None:
    """Refuse a first step that is too large, as there is no solution to end with (collective)."""
    if u.num_dofs > max_dofs:
        raise ValueError(
            f"max_dofs is {max_dofs:,}, but the first step has {u.num_dofs:,} unknowns"
        )
    grid = u.space.grid
    if lacking := memory.shortage(grid.comm, memory.needed(u.space, grid.num_cells, u.indices)):
        raise MemoryError(f"the first step needs {lacking}; start from a coarser mesh")


def _next(estimate: Estimate, settings: Settings) -> tuple[Proposal | None, str]:
    """Return the next mesh and index set, or the reason why there are none."""
    u, grid = estimate.approximation, estimate.approximation.space.grid
    marking = mark(
        estimate, theta_h=settings.theta_h, theta_q=settings.theta_q, strategy=settings.strategy
    )
    proposal = propose(u, marking)
    cells, indices = proposal.grid.num_cells, proposal.indices
    if proposal.refinement is None and indices == u.indices:
        return None, (
            "no step can lower the error: it lies in cells near round-off size, "
            "or in KL terms that cannot be computed"
        )
    if (dofs := cells * u.space.shape[1] * len(indices)) > settings.max_dofs:
        return (
            None,
            f"the next step has {dofs:,} unknowns, more than max_dofs={settings.max_dofs:,}",
        )
    extra = (
        memory.needed(u.space, cells, indices)
        - memory.needed(u.space, grid.num_cells, u.indices) / 2
    )
    if lacking := memory.shortage(grid.comm, extra):
        return None, f"the next step needs {lacking}"
    return proposal, ""


def _solver_tolerance(estimate: Estimate, target: Target) -> float:
    """Return a relative tolerance that lies well below every error that is estimated."""
    error, norm = estimate.error, estimate.norm
    errors = [error.energy, error.mean]
    if error.std and target.name == "moments":
        errors.append(error.std * ratio(norm.std, norm.mean))
    margin = ALGEBRAIC if estimate.sharp else ALGEBRAIC**2  # A bound may be far above the error.
    return float(np.clip(margin * min(e for e in errors if not isnan(e)), FINAL_RTOL, ALGEBRAIC))
