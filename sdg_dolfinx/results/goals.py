"""What the goals of a run came to."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, isnan, nan

import numpy as np

from ..estimators.field_budget import Error
from ..estimators.goals.definitions import Goal, Probability
from ..estimators.goals.goal_budget import GoalBudget
from ..estimators.goals.goal_set import GoalSet
from ..galerkin.approximation import Approximation
from ..sampling.ensemble import Ensemble
from .basis import Basis
from .quantity import Quantity
from .readings import rule_of


@dataclass(frozen=True, eq=False, repr=False)
class GoalQuantity(Quantity):
    """A `Quantity` that was a goal, so that its error is known.

    Attributes:
        name: What it is.
        error: The estimated errors: `error.mean` relative to its root mean square, and `error.std`
            relative to its standard deviation.
    """

    name: str
    error: Error

    def outcome(self) -> str:
        """Return the moments with their errors, in words. Internal."""
        mean = f"mean {self.mean:.6g} (relative error {self.error.mean:.1e})"
        return (
            f"{mean}, std {self.std:.6g} (relative error {self.error.std:.1e})"
            if self.varies
            else mean
        )

    def __repr__(self) -> str:
        """Show the name, the moments and their relative errors."""
        return f"<{self.name}: {self.outcome()}>"


@dataclass(frozen=True, repr=False)
class GoalProbability:
    """A probability that was a goal.

    Attributes:
        name: What it is.
        value: The probability, which `float` gives too.
        uncertainty: Its estimated absolute error, from mesh, polynomials and sampling together.
    """

    name: str
    value: float
    uncertainty: float

    @property
    def error(self) -> float:
        """The estimated error relative to the value."""
        return self.uncertainty / self.value if self.value else inf

    @property
    def bound(self) -> float:
        """What the probability is at most."""
        return min(self.value + self.uncertainty, 1.0)

    @property
    def is_bound(self) -> bool:
        """Whether it cannot be told from zero, so that only `bound` says something."""
        return self.uncertainty >= self.value

    def outcome(self) -> str:
        """Return the value with its error, in words. Internal."""
        if isnan(self.uncertainty):
            return f"{self.value:.4g} (error not estimated yet)"
        if self.is_bound:
            return f"below {self.bound:.2g}"
        return f"{self.value:.4g} (relative error {self.error:.1e})"

    def __float__(self) -> float:
        """Return the value."""
        return self.value

    def __repr__(self) -> str:
        """Show the name, the value and its relative error."""
        return f"<{self.name}: {self.outcome()}>"


GoalResult = GoalQuantity | GoalProbability


def goal_modes(
    goals: GoalSet,
    u: Approximation | Ensemble,
    values: np.ndarray,
    outflow: np.ndarray,
    basis: Basis,
) -> np.ndarray:
    """Return the modes (modes, goals) of the goals, from those of a solution (collective)."""
    functionals = goals.functionals(u.space)
    if isinstance(u, Approximation):
        return functionals.modes(values, outflow, lambda: rule_of(basis))
    modes = functionals.linear(values, outflow)
    for k in functionals.nonlinear:  # The samples were compressed with these numbers among them.
        modes[:, k] = rule_of(basis).corrected(modes[:, k], u.observed[:, k])
    return modes


def results_of(
    goals: Sequence[Goal], found: GoalBudget, modes: np.ndarray, basis: Basis
) -> tuple[GoalResult, ...]:
    """Return the goals of a step, from the modes (modes, goals) of the numbers they are about."""
    results: list[GoalResult] = []
    for k, goal in enumerate(goals):
        of_mean, of_std = found.relative[:, k].tolist()
        error = Error(of_mean, of_std, nan)
        number = GoalQuantity(modes[:, k], basis, np.array(found.summands[k]), str(goal), error)
        if not isinstance(goal, Probability):
            results.append(number)
        elif computed := found.probabilities.get(k):
            results.append(GoalProbability(str(goal), computed.value, computed.error))
        else:
            results.append(
                GoalProbability(str(goal), float(number.probability_above(goal.above)), nan)
            )
    return tuple(results)
