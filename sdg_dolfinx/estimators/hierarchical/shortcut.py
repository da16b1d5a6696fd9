"""Spares a run a step, where modes that the estimator has found would meet the target.

The solution takes leaders of first order, and is compared with the same corrected solution as
before. What that one misses has not become less, so a share of the gain is not credited.
"""

from dataclasses import astuple, replace

import numpy as np

from ...chaos.indices import Index
from ...galerkin.approximation import Approximation
from ..estimate import Error, Estimate, Indicators, Target, ratio
from .findings import Findings

UNCREDITED = 0.2  # Twice the usual saturation, as the leaders' spatial error is not measured.
AIM = 0.95  # Of the tolerance: no more leaders are taken than reach this.
MOST_HIGHER = 0.15  # Of the active indices: the share of higher order in a nearly linear set.
PORTIONS = 6  # They are tried in so many, the best first.
DIGITS = 7  # Shares that agree this far are equal, so that round-off does not order them.


def is_nearly_linear(findings: Findings) -> bool:
    """Return whether the corrected solution can be trusted so far; else the check would pay."""
    u = findings.u
    is_low = sum(len(index) > 1 for index in u.indices.sparse) <= MOST_HIGHER * len(u.indices)
    return is_low and not u.space.spans_decades(findings.in_chaos.margin.leaders)


def shortcut(findings: Findings, estimate: Estimate, target: Target, max_dofs: int) -> Estimate:
    """Return the estimate for the solution with the best leaders, at most doubled (collective).

    If even that misses the target, it is only a prospect to plan the next step by: the solution and
    the candidates stay as they are.
    """
    u = findings.u
    leaders = findings.in_chaos.margin.leaders
    room = np.clip(max_dofs // u.space.num_dofs - len(u.indices), 0, len(u.indices))
    found = estimate.indicators
    firsts = _best_first(leaders, found)[:room]

    def with_leaders(count: int) -> Estimate:
        return _credited(findings.taking(firsts[:count]).estimate(target), estimate)

    best = with_leaders(len(firsts))
    if not target.is_met(best):
        before, after = (target.excess(e.stochastic, e.norm) for e in (estimate, best))
        return replace(best, indicators=found.times_stochastic(ratio(after, before) or 1))
    for count in np.linspace(0, len(firsts), PORTIONS + 1, dtype=int)[1:]:
        best = with_leaders(count)
        if target.excess(best.error, best.norm) <= AIM:
            break
    taken = firsts[:count]
    indices = u.indices.enriched(leaders[k] for k in taken)
    modes = np.concatenate([u.coefficients, findings.in_chaos.leaders.values[taken]])
    return replace(best, approximation=Approximation(u.space, indices, modes, u.iterations))


def _best_first(leaders: list[Index], found: Indicators) -> np.ndarray:
    """Return the numbers among the leaders of the candidates of first order."""
    numbers = {index: k for k, index in enumerate(leaders)}
    shares = np.round(found.indices / (found.indices.sum() or 1), DIGITS)
    ranked = (found.candidates[k] for k in np.argsort(-shares, kind="stable"))
    return np.array([numbers[index] for index in ranked if len(index) == 1], int)


def _credited(after: Estimate, before: Estimate) -> Estimate:
    def blend(new: Error, old: Error) -> Error:
        gain = np.subtract(astuple(old), astuple(new)).clip(0)
        return Error(*(astuple(new) + UNCREDITED * gain).tolist())

    error = replace(blend(after.error, before.error), energy=after.error.energy)
    stochastic = replace(blend(after.stochastic, before.stochastic), energy=after.stochastic.energy)
    return replace(after, error=error, stochastic=stochastic)
