"""The error budget of some goals. Arrays are (2, goals): of the mean, and of the deviation."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ...policy.estimation import SAMPLING
from ...policy.machine import RESOLVED
from ...ratios import ratios
from ..budget import Budget, Part, Tolerance
from ..modes import Split


@dataclass(frozen=True)
class ProbabilityEstimate:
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


@dataclass(frozen=True, eq=False, kw_only=True)
class GoalBudget(Budget):
    """A `Budget` of the moments of the goals; for a probability, of the number that it is about.

    Attributes:
        moments: Their values.
        summands: The size of what is summed to give each goal, (goals,).
        thresholds: Those of the probabilities, by the position of their goal.
        probabilities: Those that have been computed, by the same.
    """

    moments: np.ndarray
    summands: np.ndarray
    thresholds: Mapping[int, float]
    probabilities: Mapping[int, ProbabilityEstimate] = field(default_factory=dict)

    @property
    def norms(self) -> np.ndarray:
        """What errors are relative to: the root mean square, and the deviation."""
        mean, std = self.moments
        return np.array([np.hypot(mean, std), std])

    @property
    def relative(self) -> np.ndarray:
        """The errors over the norms; 0 where both are round-off."""
        is_nothing = np.maximum(self.norms, self.total) <= self._noise
        return np.where(is_nothing, 0, self.total / np.maximum(self.norms, self._noise))

    @property
    def allowed(self) -> np.ndarray:
        """The tolerance; but the number of a probability need only be a good surrogate.

        Its scale is its deviation, or a fifth of its distance from the threshold if that is more.
        """
        allowed = (self.tolerance or Tolerance(rtol=0.01)).allowed(self.norms)
        for k, threshold in self.thresholds.items():
            mean, std = self.moments[:, k]
            allowed[:, k] = SAMPLING.surrogate_accuracy * max(std, abs(threshold - mean) / 5)
        return np.maximum(allowed, self._noise)

    @property
    def worst_column(self) -> str:
        """The one that all goals share."""
        return "error_goal"

    @property
    def algebraic_scale(self) -> float:
        """Zero, as a goal may be a very small part of the solution."""
        return 0.0

    @property
    def sampling_tolerance(self) -> float:
        """That of the deviation that has the least."""
        _, of_deviations = ratios(self.allowed, self.norms)
        return float(of_deviations[of_deviations > 0].min(initial=np.inf))

    @property
    def mode_weights(self) -> Split[float]:
        """Each goal adds 1 to its moment with the tighter tolerance, and less to the other."""
        allowed = self.allowed
        return Split(*np.sum((allowed.min(axis=0) / allowed) ** 2, axis=1).tolist())

    def columns(self) -> dict[str, float]:
        """Return the worst relative error; of a probability not yet computed, its number's."""
        errors = self.relative.max(axis=0)
        for k, found in self.probabilities.items():
            errors[k] = found.error / max(found.value, found.error)
        return {"error_goal": float(errors.max())}

    def describe(self) -> str:
        """Return that error, and the values of the goals."""
        values = [f"{mean:.4g} ± {std:.3g}" for mean, std in self.moments.T]
        for k, found in self.probabilities.items():
            values[k] = f"P = {found.value:.3g}"
        return "  ".join([f"goals {self.columns()['error_goal']:.2e}", *values])

    def raised(self, parts: Part, least: np.ndarray) -> Self:
        """The errors of a number may have one sign, so its total grows by as much as the parts."""
        lacking = (least - self.of(parts)).clip(0)
        return replace(super().raised(parts, least), total=self.total + lacking)

    @property
    def _noise(self) -> np.ndarray:
        return RESOLVED * self.summands + np.finfo(float).tiny


def moments_of(modes: np.ndarray) -> np.ndarray:
    """Return the mean and the deviation of numbers with orthonormal modes (modes, goals)."""
    return np.array([modes[0], np.linalg.norm(modes[1:], axis=0)])
