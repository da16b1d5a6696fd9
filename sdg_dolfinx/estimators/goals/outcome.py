"""What a step knows of its goals. Arrays are (2, goals): of the mean, and of the deviation."""

from dataclasses import dataclass, field

import numpy as np

ROUND_OFF = 1e-8  # Of the parts of a goal: a smaller error cannot be told from zero.


@dataclass(frozen=True)
class Chance:
    """A probability with the absolute errors that it may have.

    Attributes:
        value: The probability.
        spatial: Due to the mesh.
        sampling: Due to the points. If the value is 0, this is its bound.
        solves: How many solves at given ξ it took.
    """

    value: float
    spatial: float
    sampling: float
    solves: int

    @property
    def error(self) -> float:
        """The two errors together."""
        return float(np.hypot(self.spatial, self.sampling))


@dataclass(frozen=True, eq=False)
class GoalErrors:
    """The moments of the goals, or of what a probability is about, and their absolute errors.

    Attributes:
        moments: The values.
        error: The best guess at their errors.
        spatial: The part due to the mesh, or what may be hidden by cancellation if that is more.
        stochastic: The part due to missing polynomials, terms or samples.
        parts: The size of what is summed to give each goal, (goals,).
        chances: The probabilities that have been computed, by the position of their goal.
    """

    moments: np.ndarray
    error: np.ndarray
    spatial: np.ndarray
    stochastic: np.ndarray
    parts: np.ndarray
    chances: dict[int, Chance] = field(default_factory=dict)

    @property
    def norms(self) -> np.ndarray:
        """What errors are relative to: the root mean square, and the deviation."""
        mean, std = self.moments
        return np.array([np.hypot(mean, std), std])

    @property
    def relative(self) -> np.ndarray:
        """The errors over the norms; 0 where both are round-off."""
        noise = ROUND_OFF * self.parts + np.finfo(float).tiny
        is_nothing = np.maximum(self.norms, self.error) <= noise
        return np.where(is_nothing, 0, self.error / np.maximum(self.norms, noise))

    @property
    def worst(self) -> float:
        """The largest relative error; for a probability not yet computed, that of its number."""
        errors = self.relative.max(axis=0)
        for position, chance in self.chances.items():
            errors[position] = chance.error / max(chance.value, chance.error)
        return float(errors.max())


def moments_of(modes: np.ndarray) -> np.ndarray:
    """Return the mean and the deviation of numbers with orthonormal modes (modes, goals)."""
    return np.array([modes[0], np.linalg.norm(modes[1:], axis=0)])
