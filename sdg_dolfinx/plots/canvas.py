"""What all the plots share. matplotlib is slow to import, so that waits for the first figure."""

from typing import Any

from ..results.result import Result

Axes = Any  # matplotlib.axes.Axes


def subplots(*shape: int, **options: Any) -> tuple[Any, Any]:
    """Return a new figure and its axes."""
    from matplotlib import pyplot

    return pyplot.subplots(*shape, layout="constrained", **options)


def axes(ax: Axes | None) -> Axes:
    """Return the axes that were given, or new ones."""
    if ax is None:
        _, ax = subplots()
    return ax


def remark(ax: Axes, text: str) -> Axes:
    """Say why there is nothing to draw."""
    ax.text(0.5, 0.5, text, ha="center", va="center", color="0.4", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax


def require_solution(solution: Any) -> None:
    """Refuse what is no Solution."""
    if not isinstance(solution, Result):
        kind = type(solution).__name__
        raise TypeError(f"solution must come from `solve`, `load` or `Solution.of`, not be {kind}")
