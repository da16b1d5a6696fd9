"""Carries what a failed check has shown into the estimates of the next steps."""

from dataclasses import replace

import numpy as np

from ...estimators.budget import Part
from ...estimators.estimate import Estimate
from ...policy.estimation import ESTIMATION
from ...ratios import ratios


class Calibration:
    """The factors by which the estimator has been too low, for each part and component.

    The error at singular points is a multiple of the estimator's own there, so that those cells
    alone are refined for it. Methods are collective.
    """

    def __init__(self) -> None:
        self._factors: dict[Part, np.ndarray] = {}

    @property
    def is_neutral(self) -> bool:
        """Whether no check has failed."""
        return not self._factors

    def applied[E: Estimate](self, estimate: E) -> E:
        """Return an estimate whose parts are multiplied by the factors."""
        budget = estimate.budget
        for parts, factors in self._factors.items():
            own = estimate.at_singular_points if parts is Part.SINGULAR else budget.of(parts)
            budget = budget.raised(parts, factors * own)
        return replace(estimate, budget=budget, uncalibrated=estimate.budget)

    def learn(self, estimated: Estimate, checked: Estimate, largest: float = 30.0) -> None:
        """Take in what a check has raised the components that it failed.

        An estimate that is off by more than the `largest` factor says nothing, and the next check
        decides.
        """
        failed = checked.budget.scaled(checked.budget.total) > 1
        for parts in (Part.SPACE | Part.DATA, Part.STOCHASTIC, Part.SINGULAR):
            before = estimated.budget.of(parts)
            after = checked.budget.of(parts)
            is_raised = failed & (after > before)
            if not is_raised.any():
                continue
            if parts is Part.SINGULAR:
                self._factors[parts] = ratios(after, estimated.at_singular_points)
                continue
            growth = (ESTIMATION.caution * ratios(after, before)) ** is_raised
            self._factors[parts] = (self._factors.get(parts, 1) * growth).clip(1, largest)
