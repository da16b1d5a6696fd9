"""The error budget of a field or of goals at some times; a steady problem has one time.

Arrays are (2, quantities, times): of the mean, and of the deviation. The energy has the first row
alone. Each error is relative to the largest value of its norm over the times.

A probability has its error in the first row, and that of its number's mean in the second. A mesh
that smears a plume may give a probability of 0 at every degree; only the number shows that.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import nan

import numpy as np

from ..policy.estimation import SAMPLING
from ..ratios import ratios
from .budget import Budget, Part, Tolerance
from .goals.definitions import Goal, Probability
from .modes import Split


def with_layers(
    errors: np.ndarray, shares: np.ndarray, layers: np.ndarray, whole: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the spatial errors of a field and the cells' shares, with the layers that it misses.

    Args:
        errors: Those without, (2, 1, times).
        shares: The same, (1, owned cells).
        layers: The squared norms of the layers in each moment, (2, 1, times, owned cells).
        whole: Their sums over all cells.
    """
    squares = errors**2 + whole
    of_cells = errors[..., None] ** 2 * shares[:, None] + layers
    return np.sqrt(squares), ratios(of_cells, squares[..., None])


def are_probabilities(goals: Sequence[Goal]) -> np.ndarray:
    """Return a mask of the quantities. With no goals, the one quantity is the field."""
    return np.array([isinstance(goal, Probability) for goal in goals] or [False])


def margins_of(goals: Sequence[Goal], mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Return the errors that the numbers of probabilities may have, (goals, times).

    They are a share of the number's distance from the limit, or of five deviations if that is more.
    A source that the cells smear gives a number near its first value at every degree. So a distance
    counts only up to five times what the number varies by, unless that is next to nothing.
    """
    limits = np.array([goal.above if isinstance(goal, Probability) else 0 for goal in goals])
    distances = np.abs(limits[:, None] - mean)
    variations = np.max(std + np.abs(mean - mean[:, :1]), axis=1, keepdims=True)
    counted = np.clip(5 * variations, distances / 50, distances)
    return SAMPLING.surrogate_accuracy * np.maximum(counted, 5 * std)


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesBudget(Budget):
    """A `Budget` of some quantities.

    Attributes:
        goals: One for each quantity. With none, the one quantity is the field.
        values: Their means and deviations; of the field, the L² norms of those.
        noise: Below this a quantity cannot be told from zero, (quantities,).
        is_energy: Whether the field is measured in energy, and not by its moments.
        margins: See `margins_of`.
    """

    goals: Sequence[Goal]
    values: np.ndarray
    noise: np.ndarray
    is_energy: bool = False
    margins: np.ndarray | float = 0.0

    @classmethod
    def summed(
        cls,
        tolerance: Tolerance,
        goals: Sequence[Goal],
        values: np.ndarray,
        parts: Mapping[Part, np.ndarray],
        noise: np.ndarray,
        *,
        is_energy: bool = False,
        margins: np.ndarray | float = 0.0,
    ) -> "SeriesBudget":
        """Return the budget of some parts. Space and polynomials add, and the others in squares."""
        biases = [errors for part, errors in parts.items() if part in Part.SPACE | Part.POLYNOMIALS]
        others = [
            errors for part, errors in parts.items() if part not in Part.SPACE | Part.POLYNOMIALS
        ]
        total = np.linalg.norm([np.sum(biases, axis=0), *others], axis=0)
        margins = np.maximum(margins, noise[:, None])
        noise = noise * ~are_probabilities(goals)
        return cls(
            tolerance=tolerance,
            parts=parts,
            total=total,
            goals=goals,
            values=values,
            noise=noise,
            is_energy=is_energy,
            margins=margins,
        )

    @property
    def is_probability(self) -> np.ndarray:
        """A mask of the quantities."""
        return are_probabilities(self.goals)

    @property
    def norms(self) -> np.ndarray:
        """What errors are relative to: root mean square and deviation, (2, quantities, 1)."""
        mean, std = self.values
        return np.array([np.hypot(mean, std), std]).max(axis=-1, keepdims=True)

    @property
    def relative(self) -> np.ndarray:
        """The errors over the norms; 0 where both are round-off."""
        floor = self.noise[:, None]
        is_nothing = np.maximum(self.norms, self.total) <= floor
        found = np.where(is_nothing, 0, ratios(self.total, np.maximum(self.norms, floor)))
        found[0, self.is_probability] = found[0, self.is_probability].clip(max=1)
        found[1, self.is_probability] = 0
        return found

    @property
    def allowed(self) -> np.ndarray:
        """The tolerance, but no less than the noise."""
        of_norms = (self.tolerance or Tolerance(rtol=0.01)).allowed(self.norms)
        allowed = np.maximum(of_norms, self.noise[:, None]) + np.zeros(self.values.shape)
        allowed[1] = np.where(self.is_probability[:, None], self.margins, allowed[1])
        if self.is_energy:
            allowed[1] = np.inf
        return allowed + np.finfo(float).tiny ** 0.25

    @property
    def excess_of_numbers(self) -> float:
        """The largest share of its margin that the mesh takes, of the probabilities' numbers."""
        return float(self.scaled(Part.SPATIAL)[1, self.is_probability].max(initial=0))

    @property
    def worst_column(self) -> str:
        """That of the largest relative error."""
        columns = {name: e for name, e in self.columns().items() if name.startswith("error")}
        return max(columns, key=lambda name: np.nan_to_num(columns[name], nan=-1))

    @property
    def algebraic_scale(self) -> float:
        """Zero, as the linear solves need not follow the error."""
        return 0.0

    @property
    def sampling_tolerance(self) -> float:
        """That of the deviation that has the least."""
        _, of_deviations = ratios(np.nan_to_num(self.allowed[..., :1], posinf=0), self.norms)
        return float(of_deviations[of_deviations > 0].min(initial=np.inf))

    @property
    def mode_weights(self) -> Split[float]:
        """Mean and fluctuation count alike."""
        return Split(1.0, 1.0)

    def columns(self) -> dict[str, float]:
        """Return the worst relative errors."""
        of_mean, of_std = self.relative.max(axis=(1, 2)).tolist()
        if self.goals:
            return {"error_goal": max(of_mean, of_std)}
        if self.is_energy:
            return {"error_energy": of_mean, "energy_norm": float(self.norms[0].item())}
        return {"error_mean": of_mean, "error_std": of_std, "error_energy": nan}

    def describe(self) -> str:
        """Return those errors, and each goal where its mean is largest."""
        errors = [
            f"{name.removeprefix('error_')} {error:.2e}"
            for name, error in self.columns().items()
            if name.startswith("error") and not np.isnan(error)
        ]
        for goal, (mean, std) in zip(self.goals, self.values.swapaxes(0, 1), strict=False):
            k = np.abs(mean).argmax()
            is_probability = isinstance(goal, Probability)
            errors.append(
                f"P = {mean[k]:.3g}" if is_probability else f"{mean[k]:.4g} ± {std[k]:.3g}"
            )
        return "  ".join(errors)
