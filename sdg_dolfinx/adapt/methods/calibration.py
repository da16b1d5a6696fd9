"""Carries what a failed check has shown into the estimates of the next steps."""

from dataclasses import replace

import numpy as np

from ...estimators.budget import Budget, Part
from ...estimators.estimate import Estimate
from ...policy.estimation import ESTIMATION

# An estimate of the stochastic error that is further off says nothing, and the next check decides.
LARGEST_FACTORS = {Part.SPATIAL: np.inf, Part.STOCHASTIC: 30.0}


class Calibration:
    """The factors by which the estimator has been too low, for each part and component."""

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
            budget = budget.raised(parts, factors * budget.of(parts))
        return replace(estimate, budget=budget)

    def learn(self, estimated: Budget, checked: Budget) -> None:
        """Multiply the factors by what a check has raised the components that it failed."""
        for parts, largest in LARGEST_FACTORS.items():
            before = estimated.of(parts)
            after = checked.of(parts)
            failed = (checked.scaled(checked.total) > 1) & (after > before)
            if failed.any():
                growth = np.divide(after, before, out=np.ones(before.shape), where=before > 0)
                factors = self._factors.get(parts, 1) * (ESTIMATION.caution * growth) ** failed
                self._factors[parts] = np.minimum(factors, largest)
