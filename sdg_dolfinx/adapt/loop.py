"""The paper's Algorithm 1: solve, estimate, mark, refine."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from ..estimators.condition_number import conditioning
from ..estimators.estimate import Estimate, Target, ratio
from ..galerkin.approximation import Approximation
from ..galerkin.solver import solve_galerkin
from .history import extended
from .planning import Settings, observed_rate, plan
from .referee import Referee, hopeless
from .refining import Proposal
from .step import MET, RunStep

ALGEBRAIC = 1e-2  # Of the last step's error: what a linear solve may leave.
FIRST_RTOL = 1e-8  # Of the first linear solve, when no error is known.
FINAL_RTOL = 1e-10  # Of the last, so that the result is the Galerkin solution and conservative.


@dataclass(frozen=True, eq=False)
class Step(RunStep):
    """A finished Galerkin step."""

    u: Approximation
    estimate: Estimate
    sequel: Proposal | str


def steps(u: Approximation, settings: Settings, history: np.recarray, seed: int) -> Iterator[Step]:
    """Yield the steps from a guess until the target is met or none can follow (collective)."""
    target = settings.target
    referee = Referee(settings, seed)
    rtol = FIRST_RTOL
    start = perf_counter()
    while True:
        u = solve_galerkin(u, rtol=rtol)
        estimate = referee.adjusted(settings.estimator(u, target))
        prospect = _prospect(estimate, referee, settings)
        estimate = replace(estimate, shortcut=None)  # Frees the leaders.
        if target.is_met(prospect):
            u = _polished(prospect.approximation)
            estimate = prospect = referee.checked(u, prospect)
        converged = target.is_met(estimate) and not referee.obstacle
        sequel = MET if converged else _sequel(estimate, prospect, referee, settings, history)
        if isinstance(sequel, str) and not converged:
            u = _polished(u)
            estimate = referee.closed(u, estimate)
        history = extended(history, u, estimate, perf_counter() - start, referee.solves)
        yield Step(u, estimate, history, converged, sequel, referee.remark)
        if isinstance(sequel, str):
            return
        start = perf_counter()
        u = sequel.carry(u)
        rtol = _solver_tolerance(u, estimate, target)
        del estimate, prospect  # Frees the last mesh before the next is factorised.


def _prospect(estimate: Estimate, referee: Referee, settings: Settings) -> Estimate:
    """Return the estimate after its shortcut, if it needs one and may take it (collective)."""
    may_take = referee.is_trusting and settings.strategy == "adaptive"
    is_missed = 1 < settings.target.excess(estimate.error, estimate.norm) < np.inf
    if not (estimate.shortcut and may_take and is_missed):
        return replace(estimate, shortcut=None)
    return estimate.shortcut(settings.max_dofs)


def _sequel(
    estimate: Estimate,
    prospect: Estimate,
    referee: Referee,
    settings: Settings,
    history: np.recarray,
) -> Proposal | str:
    """Mark and refine after a step that missed the target, or return why the run must end."""
    obstacle = referee.obstacle or hopeless(estimate, settings.target)
    if obstacle:
        return obstacle
    return plan(prospect, settings, observed_rate(estimate, settings.target, history))


def _polished(u: Approximation) -> Approximation:
    polished = solve_galerkin(u, rtol=FINAL_RTOL)
    return replace(polished, iterations=u.iterations + polished.iterations)


def _solver_tolerance(u: Approximation, estimate: Estimate, target: Target) -> float:
    """Return a relative tolerance that lies well below the errors that count."""
    error = estimate.error
    norm = estimate.norm
    if estimate.goals:  # They may be a very small part of the solution.
        return FINAL_RTOL
    errors = [error.energy, error.mean]
    if error.std and target.name == "moments":
        errors.append(error.std * ratio(norm.std, norm.mean))
    margin = ALGEBRAIC if estimate.sharp else ALGEBRAIC**2  # A bound may be far above the error.
    rtol = min(margin * np.nanmin(errors), ALGEBRAIC)
    return float(max(rtol / conditioning(u.space.problem.variables, u.indices.sparse), FINAL_RTOL))
