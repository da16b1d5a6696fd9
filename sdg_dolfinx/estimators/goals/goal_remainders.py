"""The statistics of a check's remainders in the goals."""

import numpy as np

from ...galerkin.approximation import Approximation
from ...policy.estimation import SAMPLING
from ...sampling.ensemble import SMALL_PART
from ...sampling.scatter import Scatter, by_scrambling, per_deviation
from ..sampled.check import Batch, Noisy
from .goal_budget import moments_of
from .goal_set import GoalSet


class GoalRemainders:
    """`Remainders`: what the goals of the solves differ by from those of the chaos."""

    def __init__(self, goals: GoalSet, u: Approximation) -> None:
        self.accuracy = SAMPLING.pilot_accuracy * SMALL_PART
        self.needs_outflow = goals.functionals(u.space).needs_outflow
        self._goals = goals
        self._space = u.space
        self._modes = goals.modes(u)
        self._rows: list[np.ndarray] = []
        self._weights = np.empty(0)

    def add(self, batch: Batch) -> None:
        """Take in some solves."""
        expected = batch.polynomials.T @ self._modes
        remainders = self._goals.observe(self._space, batch.solved) - expected
        first = self._goals.functionals(self._space).linearised(batch.solved.first_change)
        self._rows.append(np.array([expected - self._modes[0], remainders, remainders - first]))
        self._weights = np.r_[self._weights, batch.weights]

    def errors(self, *, controlled: bool) -> Noisy:
        """Return those of the means and the deviations, (2, goals)."""
        fluctuations, r, r_less_first = np.concatenate(self._rows, axis=1)
        linear = r_less_first if controlled else r
        weights = self._weights[:, None]
        means = by_scrambling(weights * linear)
        variances = by_scrambling(weights * (r**2 + 2 * fluctuations * linear))

        _, std = moments_of(self._modes)
        shift = means.mean(axis=0)
        added = variances.mean(axis=0) - shift**2
        errors = np.abs([shift, np.sqrt((std**2 + added).clip(0)) - std])
        deviations = per_deviation(variances, std**2 + np.abs(added) / 4)
        return errors, np.array([Scatter.of(means).error, Scatter.of(deviations).error])
