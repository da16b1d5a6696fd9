"""Data that depend on time alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ... import checks
from ...fields.algebra import Operation, Product, RandomDatum, Sum, is_random
from ...fields.graph import fold
from .substitution import found_in, parts_of


@dataclass(frozen=True, eq=False)
class Signal:
    """A function of time. It is zero before its first time, and constant after its last.

    Attributes:
        times: Ascending.
        values: One for each time.
        linear: Whether they are joined by lines; else each holds from its time on.
    """

    times: np.ndarray
    values: np.ndarray
    linear: bool = False

    def at(self, times: np.ndarray, *, before: bool = False) -> np.ndarray:
        """Return the values just after some times, or just before them."""
        passed = np.searchsorted(self.times, times, "left" if before else "right")
        held = np.interp(times, self.times, self.values) if self.linear else self.values[passed - 1]
        return np.where(passed > 0, held, 0.0)


ALWAYS = Signal(np.zeros(1), np.ones(1))


class Schedule(RandomDatum):
    """What `schedule` returns. The solver puts its values in its place, one after the other."""

    operands = ()

    def __init__(self, times: np.ndarray, values: Sequence[Any], linear: bool) -> None:
        self._times = times
        self._values = values
        self._linear = linear
        self.is_random = is_random(list(values))

    def terms(self) -> Iterator[tuple[Any, Signal]]:
        """Yield data and signals whose products sum to it: 1, and each value that is no number."""
        numbers = np.array([v if isinstance(v, Real) else 0 for v in self._values], dtype=float)
        if numbers.any():
            yield 1.0, Signal(self._times, numbers, self._linear)
        for datum in {id(v): v for v in self._values if not isinstance(v, Real)}.values():
            holds = np.array([value is datum for value in self._values], dtype=float)
            yield datum, Signal(self._times, holds, self._linear)

    def __repr__(self) -> str:
        """Summarise the schedule."""
        first, last = self._times[[0, -1]]
        return f"<Schedule: {len(self._times)} values from t = {first:g} to {last:g}>"


def schedule(times: Any, values: Any, *, linear: bool = False) -> Schedule:
    """Return a source or boundary value that depends on time alone, or a factor of one.

    It is zero before the first time, and keeps its last value.

    Args:
        times: Ascending, and not negative.
        values: One for each time: numbers or random data.
        linear: Joins the values by lines. By default each holds from its time on.
    """
    times = checked_times("schedule: times", times)
    if not isinstance(linear, bool | np.bool_):
        raise TypeError(f"linear must be True or False, not {linear!r}")
    if isinstance(values, dict | str) or not hasattr(values, "__len__"):
        raise TypeError(f"schedule: values must be a list, not {type(values).__name__}")
    if len(values) != len(times):
        raise ValueError(f"schedule: there are {len(times)} times, but {len(values)} values")
    checks.unmasked("schedule: values", values)
    values = [
        value if isinstance(value, RandomDatum) else checks.number("schedule: values", value)
        for value in values
    ]
    if found_in(values, Schedule):
        raise TypeError("schedule: values cannot hold another schedule")
    return Schedule(times, values, bool(linear))


def checked_times(name: str, times: Any) -> np.ndarray:
    """Return one time or several as an array."""
    times = np.atleast_1d(checks.real_array(name, times))
    if times.ndim != 1 or not times.size:
        raise ValueError(f"{name} must be a list of numbers, but has the shape {times.shape}")
    if times.min() < 0:
        raise ValueError(f"{name} must not be negative, but holds {times.min():g}")
    if (unsorted := np.flatnonzero(np.diff(times) <= 0)).size:
        earlier, later = times[unsorted[0] :][:2]
        raise ValueError(f"{name} must be ascending, but {later:g} follows {earlier:g}")
    return times


def require_linear(name: str, datum: Any) -> None:
    """Refuse a datum that is not a sum of schedules, each times a factor."""

    def degree(node: Any, degrees: list[int]) -> int:
        if isinstance(node, Schedule):
            return 1
        if isinstance(node, Product):
            return sum(degrees)
        is_linear = isinstance(node, Sum) or not isinstance(node, Operation)
        return max(degrees, default=0) * (1 if is_linear else 2)

    if fold(datum, degree, parts_of) > 1:
        raise ValueError(
            f"{name} holds a function of a schedule, or a product of two; give one schedule of "
            "the resulting values"
        )
