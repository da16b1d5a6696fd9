"""Pictures over the domain. All are collective; in 3D they show the cut with a `plane`."""

from typing import Any

import dolfinx
import numpy as np

from ..results.result import SOBOL_PREFIX, Result
from .canvas import Axes, axes, require_solution, subplots
from .charts import convergence
from .sections import AXES, Plane, Section, section

MAX_ASPECT = 8  # A domain that is longer than this is stretched to fill the axes.
FLAT = 1e-12  # Values that differ by less than this share of their size get one colour.
QUIET = 1e-2  # Of the largest deviation: below it a Sobol index is noise, and is left blank.
LINE_WIDTHS = (0.1, 0.6)  # Points, for the edges of the finest and of the coarsest meshes, ...
INK = 20  # ... and between them this over the root of the number of cells.
COLOUR_BAR = (1.04, 0, 0.05, 1)  # Left, bottom, width and height, as shares of the axes.
PAGE_WIDTH = 10  # Inches, of the overview ...
ROW_HEIGHT = 4.2  # ... and of a full row of it, in which a square domain fills its panel.
LABEL_ROOM = 0.25  # Of a full row: what titles and labels take above and below a flat domain.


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
    if is_sobol:
        title = f"Sobol index of {title.removeprefix(SOBOL_PREFIX)}"
        _, deviations = cut.triangles(solution.std)
        varies = deviations.max(axis=1, initial=0) >= QUIET * deviations.max(initial=0)
        points = points[varies]
        values = values[varies]
    ax = _frame(axes(ax), cut, title)
    if not len(points):
        return ax
    if np.ptp(values) <= FLAT * np.abs(values).max():
        values[:] = values.mean()
    if function is solution.std or is_sobol:
        # These are only interpolated, and between their nodes may leave their range.
        values = values.clip(0, None if function is solution.std else 1)
    triangles = np.arange(values.size).reshape(-1, 3)
    style = {"shading": "gouraud", "rasterized": True} | style
    x, y = points.reshape(-1, 2).T
    colours = ax.tripcolor(x, y, triangles, values.ravel(), **style)
    ax.figure.colorbar(colours, cax=ax.inset_axes(COLOUR_BAR))
    return ax


def mean(solution: Result, ax: Axes | None = None, *, plane: Plane = None, **style: Any) -> Axes:
    """Draw the mean. The arguments are those of `field`."""
    require_solution(solution)
    return field(solution, solution.mean, ax, plane=plane, **style)


def std(solution: Result, ax: Axes | None = None, *, plane: Plane = None, **style: Any) -> Axes:
    """Draw the standard deviation. The arguments are those of `field`."""
    require_solution(solution)
    return field(solution, solution.std, ax, plane=plane, **{"cmap": "magma"} | style)


def mesh(solution: Result, ax: Axes | None = None, *, plane: Plane = None, **style: Any) -> Axes:
    """Draw the edges of the last mesh. `style` is passed to matplotlib's `PolyCollection`."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.collections import PolyCollection

    require_solution(solution)
    cut = section(solution.refined_mesh, plane)
    outlines = list(cut.outlines())
    width = np.clip(INK / np.sqrt(len(outlines) + 1), *LINE_WIDTHS)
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
    rows = [min(height / width + LABEL_ROOM, 1), 1]  # The convergence plot needs a full row.
    size = (PAGE_WIDTH, ROW_HEIGHT * sum(rows))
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
    aspect = "equal" if extent.max() <= MAX_ASPECT * extent.min() else "auto"
    ax.set(xlim=xlim, ylim=ylim, xlabel=xlabel, ylabel=ylabel, aspect=aspect)
    ax.set_title(title + cut.caption, parse_math=False)
    ax.locator_params(nbins=5)
    return ax
