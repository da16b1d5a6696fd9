"""Quantities against time."""

from typing import Any

import numpy as np

from .. import checks
from ..results.in_time.series_result import ProbabilityCurve, SeriesResult
from ..results.quantity import Quantity
from .canvas import Axes, axes, subplots

BAND_SAMPLES = 2**13  # They place the edges of a band to well within a line's width.


def curve(
    series: SeriesResult, quantity: Any, ax: Axes | None = None, *, band: float = 0.9
) -> Axes:
    """Draw the mean of a quantity against time, in a band that holds a share of its values.

    Args:
        series: Gives the times.
        quantity: One of its `goals`, or any quantity of it with one number for each time. The band
            of a probability is its uncertainty.
        ax: Where to draw.
        band: That share; as much lies above the band as below it.
    """
    if not isinstance(series, SeriesResult):
        raise TypeError(
            f"series must come from `solve` with `times`, not be {type(series).__name__}"
        )
    band = checks.number("band", band, 0, 1)
    if isinstance(quantity, ProbabilityCurve):
        line, labels = quantity.value, ("probability", "its uncertainty")
        edges = (line + np.outer([-1, 1], quantity.uncertainty)).clip(0, 1)
    elif isinstance(quantity, Quantity) and quantity.shape == series.times.shape:
        line, labels = quantity.mean, ("mean", f"{band:.0%} of the values")
        edges = quantity.quantile([(1 - band) / 2, (1 + band) / 2], samples=BAND_SAMPLES)
    else:
        raise ValueError(f"quantity must have one number for each of the {len(series)} times")
    ax = axes(ax)
    (drawn,) = ax.plot(series.times, line, marker="." * (len(series) < 25), label=labels[0])
    ax.fill_between(
        series.times, *edges, color=drawn.get_color(), alpha=0.25, lw=0, label=labels[1]
    )
    ax.set_xlabel("time")
    ax.set_title(getattr(quantity, "name", ""), parse_math=False)
    ax.legend()
    return ax


def curves(series: SeriesResult) -> Any:
    """Return a figure of each goal of a series, or else of ∫ u (collective)."""
    quantities = series.goals or (series.integral(),)
    figure, panels = subplots(
        1, len(quantities), figsize=(4.8 * len(quantities), 3.6), squeeze=False
    )
    for ax, quantity in zip(panels[0], quantities, strict=True):
        curve(series, quantity, ax)
    if not series.goals:
        ax.set_title("integral")
    return figure
