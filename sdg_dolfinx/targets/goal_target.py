"""The target of a run that is about some numbers."""

import numpy as np

from ..estimators.budget import Part
from ..estimators.estimate import Estimate, GalerkinEstimate
from ..estimators.finer.goal_changes import goal_changes
from ..estimators.finer.levels import Levels
from ..estimators.goals.goal_budget import GoalBudget
from ..estimators.goals.goal_remainders import GoalRemainders
from ..estimators.goals.goal_samples import sampled_goal_estimate
from ..estimators.goals.goal_set import GoalSet
from ..estimators.goals.of_chaos import goal_estimate
from ..estimators.risk.events import with_probabilities
from ..estimators.sampled.of_samples import SampledEstimate
from ..estimators.sampled.pilot import Pilot
from ..galerkin.approximation import Approximation
from ..sampling.ensemble import Ensemble


class GoalTarget(GoalSet):
    """The `Target` of some goals."""

    def estimate(
        self, u: Approximation, room: int, last: GalerkinEstimate | None = None
    ) -> GalerkinEstimate:
        """Return the errors of the goals, placed by their adjoints."""
        return goal_estimate(self, u)

    def estimate_samples(self, ensemble: Ensemble, pilot: Pilot) -> SampledEstimate:
        """Return the errors of the samples' goals."""
        return sampled_goal_estimate(self, ensemble, pilot)

    def remainders(self, u: Approximation) -> GoalRemainders:
        """Return those in the goals."""
        return GoalRemainders(self, u)

    def changes(self, estimate: Estimate, levels: Levels) -> dict[Part, np.ndarray]:
        """Return those of the goals."""
        assert isinstance(estimate.budget, GoalBudget)
        return goal_changes(self, estimate.budget, levels)

    def completed[E: Estimate](self, estimate: E, seed: int) -> E:
        """Return the estimate with its probabilities."""
        return with_probabilities(self, estimate, seed)
