"""The numbers that a user may give `solve` as its `target`."""

from collections.abc import Sequence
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
    """The goal ∫ (b u - a∇u)·n ds over some facets, as `Solution.flux` gives it."""

    where: Any = None
    _: KW_ONLY
    out_of: Any = None

    def __str__(self) -> str:
        side = "" if self.out_of is None else f" out of {self.out_of!r}"
        return _named("flux", self.where) + side


@dataclass(frozen=True, eq=False)
class Average:
    """The goal ∫ weight u / ∫ weight, as `Solution.average` gives it.

    Attributes:
        where: Cell tags; None for all cells. With `facets`, the side that these are seen from.
        facets: Facet tags or a marker `f(x)`, to average over those and not over cells.
        weight: A deterministic datum, or "flow" for |b·n| on the `facets`: the mixing cup.
    """

    where: Any = None
    _: KW_ONLY
    facets: Any = None
    weight: Any = 1.0

    def __post_init__(self) -> None:
        """Check the weight."""
        if self.is_cup:
            checks.choice("weight", self.weight, ["flow"])
            if self.facets is None:
                raise ValueError("weight: 'flow' needs the `facets` that the flow passes")

    @property
    def is_cup(self) -> bool:
        """Whether the flow is the weight. Internal."""
        return isinstance(self.weight, str)

    def __str__(self) -> str:
        kind = "mixing cup" if self.is_cup else "average"
        return _named(kind, self.where if self.facets is None else self.facets)


@dataclass(frozen=True, eq=False)
class Maximum:
    """The goal max u over some cell tags, in each realisation, as `Solution.maximum` gives it."""

    where: Any = None

    def __str__(self) -> str:
        return _named("maximum", self.where)


Number = PointValue | Integral | Flux | Average | Maximum


@dataclass(frozen=True, eq=False)
class Probability:
    """The goal P(goal > above), where `goal` is any goal but a probability."""

    goal: Number
    _: KW_ONLY
    above: float

    def __post_init__(self) -> None:
        """Check the arguments."""
        if not isinstance(self.goal, Number):
            raise TypeError(
                f"goal must be a PointValue, an Integral, a Flux, an Average or a Maximum, "
                f"not {self.goal!r}"
            )
        object.__setattr__(self, "above", checks.number("above", self.above))

    def __str__(self) -> str:
        return f"P({self.goal} > {self.above:g})"


@dataclass(frozen=True, eq=False)
class Arrival(Probability):
    """The goal P(goal has exceeded `above` by then), for each of the times of a run."""

    def __str__(self) -> str:
        return f"P({self.goal} has exceeded {self.above:g})"


Goal = Number | Probability


def numbers_of(goals: Sequence[Goal]) -> list[Number]:
    """Return the goals, with the number that each probability is about in its place."""
    return [goal.goal if isinstance(goal, Probability) else goal for goal in goals]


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
