"""The times at which a run looks at its solution."""

from collections.abc import Sequence

import numpy as np

from ..estimators.goals.definitions import Arrival, Goal
from ..problem.stages.model import Model


class Watch:
    """Those of a model and its goals. A steady model has the one time 0.

    Attributes:
        times: Those of the answers; for an `Arrival`, also enough between them to find a peak.
        answered: Where the answers stand among them.
        course: A few that show where errors are made on the way to the answers.
    """

    def __init__(self, model: Model, goals: Sequence[Goal]) -> None:
        evolution = model.evolution
        answers = evolution.times if evolution else np.zeros(1)
        starts = [signal.times for signal in evolution.signals] if evolution else []
        knots = np.unique(np.concatenate([[0.0], *starts]))
        self._arrives = np.array([isinstance(goal, Arrival) for goal in goals], dtype=bool)
        self.times = answers
        if self._arrives.any():
            self.times = np.union1d(
                np.r_[answers, knots[knots < answers[-1]]], _spread(knots, answers[-1], 128)
            )
        self.answered = np.searchsorted(self.times, answers)
        some = answers[np.linspace(0, len(answers) - 1, 8).astype(int)]
        self.course = np.union1d(some, np.linspace(0, answers[-1], 17)[1:])

    def answers(self, numbers: np.ndarray) -> np.ndarray:
        """Turn numbers (rows, `times`, goals) into (rows, goals, answers).

        That of an arrival is its greatest so far.
        """
        found = np.where(self._arrives, np.maximum.accumulate(numbers, axis=1), numbers)
        return found[:, self.answered].swapaxes(1, 2)


def _spread(knots: np.ndarray, end: float, count: int) -> np.ndarray:
    """Return even times, and ladders after the first knots, since an early peak is narrow."""
    ladders = (knots[:3, None] + end * np.geomspace(1e-4, 0.25, count // 2)).ravel()
    return np.r_[np.linspace(0, end, count + 1), ladders[ladders < end]]
