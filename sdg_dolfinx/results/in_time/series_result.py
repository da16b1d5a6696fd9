"""The result of a run in time."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np

from ...chaos.random_input import RandomInput
from ...estimators.field_budget import Error
from .. import summary
from ..goals import GoalProbability, GoalQuantity, GoalResult
from ..quantity import Quantity
from ..result import Result


@dataclass(frozen=True, eq=False, repr=False)
class GoalCurve(GoalQuantity):
    """A goal at each time. Its errors are arrays, relative to the largest norm over the times."""

    def outcome(self) -> str:
        """Return the largest mean and the largest errors, in words. Internal."""
        peak = self.mean[np.abs(self.mean).argmax()]
        of_mean, of_std = np.max(self.error.mean), np.max(self.error.std)
        mean = f"mean up to {peak:.6g} (relative error {of_mean:.1e})"
        varies = np.any(self.varies)
        return (
            f"{mean}, std up to {self.std.max():.6g} (relative error {of_std:.1e})"
            if varies
            else mean
        )


@dataclass(frozen=True, eq=False, repr=False)
class ProbabilityCurve:
    """A probability at each time.

    Attributes:
        name: What it is.
        value: The probabilities, (times,).
        uncertainty: Their estimated absolute errors.
    """

    name: str
    value: np.ndarray
    uncertainty: np.ndarray

    @property
    def error(self) -> np.ndarray:
        """The estimated errors relative to the largest value."""
        return self.uncertainty / self.value.max() if self.value.any() else self.value + np.inf

    def outcome(self) -> str:
        """Return the largest value and error, in words. Internal."""
        return f"up to {self.value.max():.4g} (uncertainty {self.uncertainty.max():.1e})"

    def __repr__(self) -> str:
        """Show the name, and the largest value and error."""
        return f"<{self.name}: {self.outcome()}>"


class SeriesResult[S: Result]:
    """Solutions at some times, on one mesh and in the same random variables.

    `series[k]` is the solution at `times[k]`. Quantities have time as their first axis.

    Attributes:
        times: Those that were asked for.
        converged: Whether the tolerance was met at all of them.
        reason: Why the run stopped.
        history: A record array with a row for each step.
        method: "galerkin" or "sampling".
        uncounted: The errors of the data that are left out, in words.
        inputs: The random inputs.
        mesh: The last mesh.
        flow: The solution of the steady flow that was solved with it, if any.
    """

    def __init__(self, times: np.ndarray, solutions: Sequence[S]) -> None:
        self.times = times
        self._solutions = list(solutions)
        last = solutions[-1]
        self.converged = last.converged
        self.reason = last.reason
        self.history = last.history
        self.method = last.method
        self.uncounted = last.uncounted
        self.inputs: tuple[RandomInput, ...] = last.inputs
        self.mesh: dolfinx.mesh.Mesh = last.mesh
        self.flow = last.flow

    def __len__(self) -> int:
        """Return the number of times."""
        return len(self._solutions)

    def __iter__(self) -> Iterator[S]:
        """Yield the solutions."""
        return iter(self._solutions)

    def __getitem__(self, position: int) -> S:
        """Return the solution at one of the times."""
        return self._solutions[position]

    @property
    def error(self) -> Error:
        """The largest of the field's errors, each relative to its largest norm over the times."""
        return Error(*np.max([astuple(solution.error) for solution in self], axis=0).tolist())

    @cached_property
    def goals(self) -> tuple[GoalCurve | ProbabilityCurve, ...]:
        """What each goal of the run came to, in order, with its estimated errors."""
        return tuple(map(_curve, zip(*(solution.goals for solution in self), strict=True)))

    def at(self, points: Any) -> Quantity:
        """Return `Solution.at` for each time (collective)."""
        return _stacked([solution.at(points) for solution in self])

    def integral(self, weight: Any = 1.0, where: Any = None) -> Quantity:
        """Return `Solution.integral` for each time (collective)."""
        return _stacked([solution.integral(weight, where) for solution in self])

    def flux(self, where: Any = None, *, out_of: Any = None) -> Quantity:
        """Return `Solution.flux` just before each time."""
        return _stacked([solution.flux(where, out_of=out_of) for solution in self])

    def average(self, where: Any = None, *, facets: Any = None, weight: Any = 1.0) -> Quantity:
        """Return `Solution.average` for each time (collective)."""
        return _stacked([each.average(where, facets=facets, weight=weight) for each in self])

    def maximum(self, where: Any = None) -> Quantity:
        """Return `Solution.maximum` for each time (collective)."""
        return _stacked([solution.maximum(where) for solution in self])

    def __repr__(self) -> str:
        """Summarise the series."""
        return summary.as_text("Series", self._facts())

    def _repr_html_(self) -> str:
        return summary.as_html("Series", self._facts())

    def _facts(self) -> dict[str, str]:
        facts = summary.rows(self[-1], self.goals, self.error)
        span = f"{len(self)} from {self.times[0]:g} to {self.times[-1]:g}"
        return {"status": facts["status"], "times": span} | facts


def _stacked(quantities: Sequence[Quantity]) -> Quantity:
    modes = np.stack([quantity._modes for quantity in quantities], axis=1)
    return Quantity(modes, quantities[0]._basis, np.array([q._scale for q in quantities]))


def _curve(goals: Sequence[GoalResult]) -> GoalCurve | ProbabilityCurve:
    probabilities = [goal for goal in goals if isinstance(goal, GoalProbability)]
    if probabilities:
        values = np.array([(goal.value, goal.uncertainty) for goal in probabilities])
        return ProbabilityCurve(goals[0].name, *values.T)
    numbers = [goal for goal in goals if isinstance(goal, GoalQuantity)]
    stacked = _stacked(numbers)
    errors = Error(*np.array([astuple(goal.error) for goal in numbers]).T)
    return GoalCurve(stacked._modes, stacked._basis, stacked._scale, goals[0].name, errors)
