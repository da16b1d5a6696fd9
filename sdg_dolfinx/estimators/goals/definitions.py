"""The numbers that a user may give `solve` as its `target`."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from ... import checks


@dataclass(frozen=True, eq=False)
class PointValue:
    """The goal u(point), as `Solution.at` gives it."""

    point: Any

    def __post_init__(self) -> None:
        """Check the point."""
        point = checks.real_array("point", self.point)
        if point.shape not in ((2,), (3,)):
            raise ValueError(
                f"point must have 2 or 3 coordinates, not the shape {point.shape}; "
                "give a list of goals for several points"
            )
        object.__setattr__(self, "point", tuple(point.tolist()))

    def __str__(self) -> str:
        return "u(" + ", ".join(f"{x:g}" for x in self.point) + ")"


@dataclass(frozen=True, eq=False)
class Integral:
    """The goal ∫ weight u dx over some cell tags, as `Solution.integral` gives it."""

    weight: Any = 1.0
    where: Any = None

    def __str__(self) -> str:
        return _named("integral", self.where)


@dataclass(frozen=True, eq=False)
class Flux:
    """The goal ∫ (b u - a∇u)·n ds over a part of the boundary, as `Solution.flux` gives it."""

    where: Any = None

    def __str__(self) -> str:
        return _named("flux", self.where)


Linear = PointValue | Integral | Flux


@dataclass(frozen=True, eq=False)
class Probability:
    """The goal P(goal > above), where `goal` is a `PointValue`, an `Integral` or a `Flux`."""

    goal: Linear
    _: KW_ONLY
    above: float

    def __post_init__(self) -> None:
        """Check the arguments."""
        if not isinstance(self.goal, Linear):
            raise TypeError(f"goal must be a PointValue, an Integral or a Flux, not {self.goal!r}")
        object.__setattr__(self, "above", checks.number("above", self.above))

    def __str__(self) -> str:
        return f"P({self.goal} > {self.above:g})"


Goal = Linear | Probability


def goals_of(target: Any) -> tuple[Goal, ...]:
    """Return the goals of the argument `target`; none if it is a name."""
    if isinstance(target, str):
        return ()
    goals = tuple(target) if isinstance(target, list | tuple) else (target,)
    if not goals or not all(isinstance(goal, Goal) for goal in goals):
        raise ValueError(
            f"target must be one of 'moments', 'energy', a goal or a list of goals, not {target!r}"
        )
    return goals


def _named(kind: str, where: Any) -> str:
    return kind if where is None or callable(where) else f"{kind} on {where!r}"
