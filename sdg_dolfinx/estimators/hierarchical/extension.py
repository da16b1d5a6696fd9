"""Spares a run its last step, by keeping modes that the estimator has solved for anyway.

If u is nearly linear in ξ, the mode of a first-order candidate is nearly what a Galerkin solve
would give it. So u takes the best of them, and is compared with the same corrected solution as
before. This saves a fifth to a third of a run with an untruncated field of small deviation.
"""

from dataclasses import replace
from math import inf

import numpy as np

from ...chaos.indices import Index
from ...galerkin.approximation import Approximation
from ...policy.adaptivity import SHARES
from ...policy.estimation import ESTIMATION
from ...policy.machine import TIE
from ...ratios import ratios
from ..budget import Part
from ..estimate import FieldEstimate, Indicators
from ..field_budget import FieldBudget
from .corrected import Corrected


def extended(corrected: Corrected, estimate: FieldEstimate, room: int) -> FieldEstimate:
    """Return the estimate of the solution with enough candidates to meet the target (collective).

    They are at most `room`, and at most as many as it has indices. If that is not enough, the
    solution stays as it is, and the estimate only tells the next step what they would gain.
    """
    u = corrected.u
    budget = estimate.budget
    candidates = corrected.in_chaos.margin.candidates
    is_missed = budget.name == "moments" and 1 < budget.excess() < inf
    if not (room > 0 and is_missed and _is_nearly_linear(u, candidates)):
        return estimate
    firsts = _best_first(candidates, estimate.indicators)[: min(room, len(u.indices))]

    def taking(count: int) -> FieldEstimate:
        found = corrected.taking(firsts[:count]).estimate(budget.name, budget.tolerance)
        return replace(found, budget=_credited(found.budget, budget))

    best = taking(len(firsts))
    if not best.is_met:
        return replace(estimate, extended=best.budget)
    for count in np.linspace(0, len(firsts), num=7, dtype=int)[1:]:
        best = taking(count)
        if best.budget.excess() <= (1 + SHARES.aim) / 2:  # This is computed, not foreseen.
            break
    taken = firsts[:count]
    indices = u.indices.enriched(candidates[k] for k in taken)
    modes = np.concatenate([u.coefficients, corrected.in_chaos.candidates.values[taken]])
    return replace(best, approximation=Approximation(u.space, indices, modes, u.iterations))


def _is_nearly_linear(u: Approximation, candidates: list[Index]) -> bool:
    higher = sum(len(index) > 1 for index in u.indices.sparse)
    is_low = higher <= ESTIMATION.nearly_linear * len(u.indices)
    return is_low and not u.space.spans_decades(candidates)


def _best_first(candidates: list[Index], found: Indicators) -> np.ndarray:
    """Return the positions of the first-order candidates that may join, by their indicators."""
    positions = {index: k for k, index in enumerate(candidates)}
    shares = np.round(ratios(found.indices, TIE * found.indices.sum()))
    ranked = (found.candidates[k] for k in np.argsort(-shares, kind="stable"))
    return np.array([positions[index] for index in ranked if len(index) == 1], int)


def _credited(after: FieldBudget, before: FieldBudget) -> FieldBudget:
    """Return a budget that keeps 2β of what the moments have gained, for the saturation β.

    The corrected solution misses as much as before, and the new modes' spatial error is unknown.
    """
    kept = 2 * ESTIMATION.saturation * np.array([1, 1, 0])

    def blend(new: np.ndarray, old: np.ndarray) -> np.ndarray:
        return new + kept * (old - new).clip(0)

    stochastic = blend(after.of(Part.STOCHASTIC), before.of(Part.STOCHASTIC))
    return replace(
        after.raised(Part.STOCHASTIC, stochastic), total=blend(after.total, before.total)
    )
