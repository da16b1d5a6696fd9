"""Pictures over the domain. All are collective; in 3D they show the cut with a `plane`."""

from typing import Any

import dolfinx
import numpy as np

from ..policy.machine import ROUND_OFF
from ..results.maps import PROBABILITY_PREFIX, SOBOL_PREFIX, in_range
from ..results.result import Result
from .canvas import Axes, axes, require_solution, subplots
from .charts import convergence
from .sections import AXES, Plane, Section, section


def field(
    solution: Result,
    function: dolfinx.fem.Function,
    ax: Axes | None = None,
    *,
    plane: Plane = None,
    **style: Any,
) -> Axes:
    """Draw a scalar Function on the solution's mesh, such as a mode or a Sobol field.

    Args:
        solution: The solution.
        function: What to draw.
        ax: Where to draw.
        plane: In 3D, an axis and a position, such as ("z", 0.5); by default halfway up.
        **style: Passed to matplotlib's `tripcolor`: `cmap`, `vmin`, `vmax`, ...
    """
    require_solution(solution)
    if not isinstance(function, dolfinx.fem.Function):
        raise TypeError(f"function must be a DOLFINx Function, not {type(function).__name__}")
    if function.function_space.mesh is not solution.mesh or function.ufl_shape:
        raise ValueError("function must be a scalar Function on solution.mesh")
    cut = section(solution.refined_mesh, plane)
    points, values = cut.triangles(function)
    title = function.name
    is_sobol = title.startswith(SOBOL_PREFIX)
    quiet = 1e-2  # Of the largest deviation: below it a Sobol index is noise, and is left blank.
    if is_sobol:
        title = f"Sobol index of {title.removeprefix(SOBOL_PREFIX)}"
        _, deviations = cut.triangles(solution.std)
        varies = deviations.max(axis=1, initial=0) >= quiet * deviations.max(initial=0)
        points = points[varies]
        values = values[varies]
    if title.startswith(PROBABILITY_PREFIX):
        title = f"P(u > {title.removeprefix(PROBABILITY_PREFIX)})"
        limits = {} if "norm" in style else {"vmin": 0, "vmax": 1}
        style = {"cmap": "YlOrRd"} | limits | style
    ax = _frame(axes(ax), cut, title)
    if not len(points):
        return ax
    if np.ptp(values) <= ROUND_OFF * np.abs(values).max():
        values[:] = values.mean()
    values = in_range(function.name, values)
    triangles = np.arange(values.size).reshape(-1, 3)
    style = {"shading": "gouraud", "rasterized": True} | style
    x, y = points.reshape(-1, 2).T
    colours = ax.tripcolor(x, y, triangles, values.ravel(), **style)
    ax.figure.colorbar(colours, cax=ax.inset_axes((1.04, 0, 0.05, 1)))
    return ax


def mean(solution: Result, ax: Axes | None = None, *, plane: Plane = None, **style: Any) -> Axes:
    """Draw the mean. The arguments are those of `field`."""
    require_solution(solution)
    return field(solution, solution.mean, ax, plane=plane, **style)


def std(solution: Result, ax: Axes | None = None, *, plane: Plane = None, **style: Any) -> Axes:
    """Draw the standard deviation. The arguments are those of `field`."""
    require_solution(solution)
    return field(solution, solution.std, ax, plane=plane, **{"cmap": "magma"} | style)


def probability_above(
    solution: Result, c: float, ax: Axes | None = None, *, plane: Plane = None, **style: Any
) -> Axes:
    """Draw the map of P(u > c). The other arguments are those of `field`."""
    require_solution(solution)
    return field(solution, solution.probability_above(c), ax, plane=plane, **style)


def quantile(
    solution: Result, p: float, ax: Axes | None = None, *, plane: Plane = None, **style: Any
) -> Axes:
    """Draw the map of the p-quantile. The other arguments are those of `field`."""
    require_solution(solution)
    ax = field(solution, solution.quantile(p), ax, plane=plane, **style)
    ax.set_title(ax.get_title().replace(f"quantile_{p:g}", f"{100 * p:g} % quantile"))
    return ax


def mesh(solution: Result, ax: Axes | None = None, *, plane: Plane = None, **style: Any) -> Axes:
    """Draw the edges of the last mesh. `style` is passed to matplotlib's `PolyCollection`."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.collections import PolyCollection

    require_solution(solution)
    cut = section(solution.refined_mesh, plane)
    outlines = list(cut.outlines())
    ink = 20  # Points: edges are this wide over the root of the number of cells.
    width = np.clip(ink / np.sqrt(len(outlines) + 1), *(0.1, 0.6))
    defaults = {"facecolor": "none", "edgecolor": "black", "linewidth": width}
    style = defaults | normalize_kwargs(style, PolyCollection)
    ax = axes(ax)
    ax.add_collection(PolyCollection(outlines, **style))
    return _frame(ax, cut, f"mesh of {solution.refined_mesh.num_cells:,} cells")


def overview(solution: Result, *, plane: Plane = None) -> Any:
    """Return a new figure of mean, std, mesh and convergence."""
    require_solution(solution)
    cut = section(solution.refined_mesh, plane)  # Refuses a bad plane before a figure is opened.
    width, height = np.ptp(cut.root_points, axis=0)
    label_room = 0.25  # Of a full row: what titles and labels take above and below a flat domain.
    rows = [min(height / width + label_room, 1), 1]  # The convergence plot needs a full row.
    page_width = 10  # Inches, of the overview.
    row_height = 4.2  # Inches, of a full row, in which a square domain fills its panel.
    size = (page_width, row_height * sum(rows))
    figure, panels = subplots(2, 2, figsize=size, height_ratios=rows)
    top_left, top_right, bottom_left, bottom_right = panels.flat
    mean(solution, top_left, plane=plane)
    std(solution, top_right, plane=plane)
    mesh(solution, bottom_left, plane=plane)
    convergence(solution, bottom_right)
    return figure


def _frame(ax: Axes, cut: Section, title: str) -> Axes:
    low = cut.root_points.min(axis=0)
    high = cut.root_points.max(axis=0)
    extent = high - low
    xlim, ylim = zip(low, high, strict=True)
    xlabel, ylabel = (AXES[k] for k in cut.shown)
    max_aspect = 8  # A domain that is longer than this is stretched to fill the axes.
    aspect = "equal" if extent.max() <= max_aspect * extent.min() else "auto"
    ax.set(xlim=xlim, ylim=ylim, xlabel=xlabel, ylabel=ylabel, aspect=aspect)
    ax.set_title(title + cut.caption, parse_math=False)
    ax.locator_params(nbins=5)
    return ax
