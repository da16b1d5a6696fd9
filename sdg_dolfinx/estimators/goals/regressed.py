"""The modes of a number that is not linear in the solution, fitted to its values at some points."""

from typing import NamedTuple

import numpy as np

from ...chaos.polynomials import Chaos

POINTS = 2**12  # Sobol' points give the mean of what is fitted to a thousandth of its deviation.
POINTS_A_MODE = 16  # With fewer, a fit would follow the points and not the number.
UNSEEN = 0.01  # Of 1: a combination of modes that is smaller at the points lives in the far tails.


class Rule(NamedTuple):
    """Points of the variables: the value of each mode there (points, modes), and their weights."""

    table: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_chaos(cls, chaos: Chaos) -> "Rule":
        """Return evenly spread points for polynomials."""
        if len(chaos.indices) == 1:
            return cls(np.ones((1, 1)), np.ones(1))
        xi = np.hstack(list(chaos.samples(POINTS, 0, even=True)))
        return cls(chaos.values(xi).T, np.full(POINTS, 1 / POINTS))

    def corrected(self, linear: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the modes of a linear likeness, with a fit to what it lacks of some values."""
        roots = np.sqrt(self.weights / self.weights.sum())
        leading = slice(max(len(roots), POINTS) // POINTS_A_MODE)
        lacking = roots * (values - self.table @ linear)
        modes = linear.copy()
        modes[leading] += np.linalg.lstsq(roots[:, None] * self.table[:, leading], lacking, UNSEEN)[
            0
        ]
        return modes
