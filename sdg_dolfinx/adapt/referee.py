"""Holds the estimator to what solves at given ξ show, and ends a run that polynomials lose."""

from dataclasses import astuple, replace

import numpy as np

from ..estimators.estimate import Error, Estimate, Target, ratio
from ..estimators.goals.goal_check import GoalRemainders
from ..estimators.goals.settling import closing, settled
from ..estimators.margin import HIGHEST_DEGREE
from ..estimators.sampled.check import Remainders, check, raised
from ..estimators.sampled.field_remainders import FieldRemainders
from ..fields.numbering import input_name
from ..galerkin.approximation import Approximation
from ..galerkin.solver import one_thread
from .planning import Settings

CAUTION = 1.3  # Times what a check has seen beyond doubt: what the next steps assume.
MOST_DISTRUST = 30.0  # An estimate that is further off says nothing, and the next check decides.


class Referee:
    """Checks sharp estimates that meet the target, and distrusts the next ones if they fail.

    Attributes:
        solves: How many solves at given ξ the present step has taken.
        remark: What they showed, if the check failed.
        obstacle: Why a probability cannot meet its tolerance, if so.
    """

    def __init__(self, settings: Settings, seed: int) -> None:
        self._target = settings.target
        self._pursuit = settings.pursuit
        self._seed = seed
        self._distrust = 1.0
        self.solves = 0
        self.remark = ""
        self.obstacle = ""

    @property
    def is_trusting(self) -> bool:
        """Whether no check has failed."""
        return self._distrust == 1

    def adjusted(self, estimate: Estimate) -> Estimate:
        """Begin a step: return its estimate, as low as earlier checks give reason to believe."""
        self.solves = 0
        self.remark = ""
        expected = self._distrust * np.array(astuple(estimate.stochastic))
        return self._at_least(estimate, Error(*expected.tolist()))

    @one_thread
    def checked(self, u: Approximation, estimate: Estimate) -> Estimate:
        """Return an estimate, raised to what solves at given ξ show (collective)."""
        if estimate.sharp and len(u.space.problem.variables):
            estimate = self._against_solves(u, estimate)
        if not (self._pursuit and self._target.is_met(estimate)):
            return estimate
        settlement = settled(self._pursuit, u, estimate, self._seed)
        self.solves += settlement.solves
        self.obstacle = settlement.obstacle
        if self._target.is_met(settlement.estimate):
            return settlement.estimate
        return replace(settlement.estimate, indicators=estimate.indicators.times_stochastic(0))

    def closed(self, u: Approximation, estimate: Estimate) -> Estimate:
        """Return the last estimate of a run that missed its target, with its probabilities."""
        settlement = closing(self._pursuit, u, estimate, self._seed)
        self.solves += settlement.solves
        return settlement.estimate

    def _against_solves(self, u: Approximation, estimate: Estimate) -> Estimate:
        pursuit = self._pursuit
        remainders: Remainders = (
            GoalRemainders(pursuit, u, estimate) if pursuit else FieldRemainders(u, estimate)
        )
        finding = check(u, estimate, self._target, remainders, self._seed)
        self.solves = finding.solves
        result = self._at_least(remainders.corrected(estimate), finding.seen)
        if not self._target.is_met(result):
            growth = CAUTION * self._growth(estimate, result)
            self._distrust = min(self._distrust * growth, MOST_DISTRUST)
            self.remark = f"{finding.solves} solves at given ξ show more error than was estimated"
        return result

    def _at_least(self, estimate: Estimate, stochastic: Error) -> Estimate:
        result = raised(estimate, stochastic)
        if result is estimate:
            return estimate
        growth = min(self._growth(estimate, result), MOST_DISTRUST)
        return replace(result, indicators=estimate.indicators.times_stochastic(growth))

    def _growth(self, estimate: Estimate, result: Estimate) -> float:
        """Return the factor by which the stochastic error has been raised."""
        target = self._target if self._target.rtol or self._target.atol else Target("moments", 1)
        before, after = (target.excess(e.stochastic, e.norm) for e in (estimate, result))
        return ratio(after, before) or MOST_DISTRUST


def hopeless(estimate: Estimate, target: Target) -> str:
    """Return why more polynomials are in vain, if they are."""
    u = estimate.approximation
    highest = max(u.indices.sparse, key=len)
    if len(highest) < HIGHEST_DEGREE or target.excess(estimate.stochastic, estimate.norm) <= 1:
        return ""
    variables = u.space.problem.variables
    source, _ = variables.locate(max(highest, key=highest.count))
    return (
        f"polynomials of degree {len(highest)} in {input_name(variables, source)!r} do not "
        "converge: the variance may not exist, as when the diffusion can come near zero, or the "
        "solution is nearly discontinuous in that input"
    )
