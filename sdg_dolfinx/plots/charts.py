"""Curves and bars. Only `line` is collective."""

from typing import Any

import numpy as np

from .. import checks
from ..mesh.location import locate
from ..policy.machine import RESOLVED
from ..results.arguments import checked_ends
from ..results.quantity import Quantity
from ..results.result import Result
from ..results.statistics import quantiles_of
from ..results.summary import counted
from .canvas import Axes, axes, remark, require_solution

PARTS = {
    "eta_h": ("C0.--", r"$\eta_h$ space"),
    "eta_theta": ("C1.--", r"$\eta_\theta$ data"),
    "eta_q": ("C2.--", r"$\eta_q$ chaos"),
    "eta_z": ("C3.--", r"$\eta_z$ KL tail"),
    "reference_error": ("C5x:", "reference"),
}
LINE_POINTS = 600  # About one to a pixel.


def convergence(solution: Result, ax: Axes | None = None, *, relative: bool = True) -> Axes:
    """Draw the estimated energy error η and its parts against the number of unknowns.

    If `relative`, they are divided by the energy norm and joined by the errors of the moments.
    """
    require_solution(solution)
    ax = axes(ax)
    history = solution.history
    curves = _error_curves(solution, relative)
    ax.set_title(f"estimated {'relative' if relative or solution.goals else 'energy'} error")
    if not curves:
        if not len(history):
            return remark(ax, "no history")
        is_unknown = np.isnan(history.eta).all() and not (relative or solution.goals)
        return remark(ax, "the energy was not estimated" if is_unknown else "the estimate is zero")
    is_sampled = history.samples > 0
    unknowns = np.where(is_sampled, history.spatial_dofs * history.samples, history.dofs)
    for values, style, label in curves:
        is_total = {"color": "0.75", "lw": 5} if style == "o-" else {}
        ax.loglog(unknowns, values, style, label=label, **is_total)
    ax.set_xlabel("unknowns of all samples" if is_sampled.any() else "unknowns")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    least, most = unknowns.min(), unknowns.max()
    if most < 10 * least:
        ax.set_xticks([least, most], [f"{least:,}", f"{most:,}"])
    low, high = ax.get_ylim()
    if high < 4 * low:  # Else a change in the last digits would look like a trend.
        ax.set_ylim(low / 2, high * 2)
    ax.grid(alpha=0.3)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, frameon=False)
    return ax


def _error_curves(solution: Result, relative: bool) -> list[tuple[np.ndarray, str, str]]:
    """Return those of the history that are known and not zero, with their styles and labels."""
    history = solution.history
    if solution.goals:
        return [(history.error_goal, "k.-", "worst goal")] * bool((history.error_goal > 0).any())
    norm = np.where(history.energy_norm > 0, history.energy_norm, np.nan) if relative else 1.0
    curves = [(history.eta / norm, "o-", r"$\eta$ energy")]
    curves += [(history[name] / norm, style, label) for name, (style, label) in PARTS.items()]
    if relative:
        curves += [(history.error_mean, "k.-", "mean"), (history.error_std, "C4.-", "std")]
    floor = RESOLVED * np.nan_to_num(history.eta / norm)
    return [
        (np.where(values > floor, values, np.nan), style, label)
        for values, style, label in curves
        if (values > floor).any()
    ]


def indices(solution: Result, ax: Axes | None = None) -> Axes:
    """Draw the index set: a column for each index, with a mark at each variable that it holds."""
    require_solution(solution)
    ax = axes(ax)
    sparse = solution.indices.sparse
    ax.set_title(counted(len(sparse), "index", "indices"))
    if len(sparse) == 1:
        return remark(ax, "only the mean")
    marks = []
    for column, index in enumerate(sparse):
        marks += [(column, variable, index.count(variable)) for variable in set(index)]
    columns, variables, degrees = np.transpose(marks)
    mark_ink = 3000  # Square points that the marks of an index set share, so that they stay apart.
    size = np.clip(mark_ink / len(sparse), 4, 50)
    style = {"s": size, "marker": "s", "linewidths": 0}
    for degree in np.unique(degrees):
        chosen = degrees == degree
        ax.scatter(columns[chosen], variables[chosen], label=f"degree {degree}", **style)
    ax.set(xlabel="index", ylabel="variable", xlim=(-0.5, len(sparse) - 0.5))
    ax.locator_params(integer=True, min_n_ticks=1)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), markerscale=np.sqrt(50 / size))
    return ax


def line(
    solution: Result, start: Any, end: Any, ax: Axes | None = None, *, band: float = 0.9
) -> Axes:
    """Draw the mean from `start` to `end`, and the central band of probability `band` (collective).

    Where the line leaves the domain, the curve has a gap.
    """
    require_solution(solution)
    mesh = solution.refined_mesh
    band = checks.number("band", band, 0, 1, strict=True)
    start, end = checked_ends(mesh, start, end)
    points = np.linspace(start, end, LINE_POINTS)
    inside = locate(mesh, points).counts > 0
    if not inside.any():
        raise ValueError("start and end: the line between them lies outside the mesh")
    values = solution.at(points[inside])
    mean, lower, upper = np.full((3, LINE_POINTS), np.nan)
    mean[inside] = values.mean
    probabilities = [(1 - band) / 2, (1 + band) / 2]
    band_samples = 2**13  # Place the ends of a band to a pixel.
    lower[inside], upper[inside] = values.quantile(probabilities, samples=band_samples)

    ax = axes(ax)
    distance = np.linspace(0, np.linalg.norm(end - start), LINE_POINTS)
    (curve,) = ax.plot(distance, mean, label="mean")
    style = {"color": curve.get_color(), "alpha": 0.3, "linewidth": 0}
    ax.fill_between(distance, lower, upper, label=f"{100 * band:g} % band", **style)
    ax.set(xlabel=f"distance from {_written(start)} towards {_written(end)}", ylabel="u")
    ax.legend()
    return ax


def density(quantity: Quantity, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the probability density of one number. `style` is passed to matplotlib's `stairs`."""
    quantity = _single(quantity)
    ax = axes(ax)
    ax.set(xlabel="value", ylabel="probability density")
    if quantity.std <= RESOLVED * abs(quantity.mean):
        return remark(ax, f"always {quantity.mean:g}")
    values, weights = quantity.even_samples()
    # Probability that a density leaves out on each side, so that outliers set no scale.
    tail = 5e-4
    levels = np.array([tail, 0.25, 0.75, 1 - tail])
    low, lower, upper, high = quantiles_of(values[:, 0], weights, levels)
    counts, edges = np.histogram(values[:, 0], 80, (low, high), weights=weights)
    heights = counts / np.diff(edges) / (len(values) if weights is None else weights.sum())
    if weights is not None and upper > lower:  # The few samples of a run would give a comb.
        effective_samples = weights.sum() ** 2 / np.sum(weights**2)
        spread = min(quantity.std, (upper - lower) / 1.34)
        bandwidth = 0.9 * spread * effective_samples**-0.2  # Silverman's rule.
        from scipy.ndimage import gaussian_filter1d  # Slow to import.

        heights = gaussian_filter1d(heights, bandwidth / (edges[1] - edges[0]))
    ax.stairs(heights, edges, **{"fill": True, "alpha": 0.6} | style)
    ax.axvline(quantity.mean, color="black", linewidth=1, linestyle="--")
    ax.set_title(f"mean {quantity.mean:.4g}, std {quantity.std:.3g}")
    return ax


def sobol(quantity: Quantity, ax: Axes | None = None, *, by: str | None = None) -> Axes:
    """Draw the largest first-order and total Sobol indices of one number.

    `by` is "input" or "variable"; by default inputs, if there are several.
    """
    quantity = _single(quantity)
    inputs = quantity.inputs
    by = by or ("input" if len(inputs) > 1 else "variable")
    first = quantity.sobol(by=by)
    total = quantity.sobol(total=True, by=by)
    ax = axes(ax)
    if not total.any():
        return remark(ax, "no variance")
    names = [source.name for source in inputs]
    if by == "variable":
        names = [
            f"{source.name}[{term}]" if len(source.variables) > 1 else source.name
            for source in inputs
            for term in range(len(source.variables))
        ]
    max_bars = 12  # More could not be read.
    largest = np.argsort(-total, kind="stable")[:max_bars]
    rows = np.arange(len(largest))
    ax.barh(rows - 0.4 / 2, first[largest], 0.4, label="first order")
    ax.barh(rows + 0.4 / 2, total[largest], 0.4, label="total")
    ax.set_yticks(rows, [names[k] for k in largest], parse_math=False, usetex=False)
    legend_room = 1.12  # Stretches the axis of the bars, so that the legend covers none.
    ax.set(xlabel="Sobol index", ylim=(legend_room * len(rows) - 0.4, 0.4 - 1))
    if len(total) > max_bars:
        ax.set_title(f"the largest {max_bars} of {len(total)}")
    ax.legend(loc="lower right", ncols=2)
    return ax


def _written(point: np.ndarray) -> str:
    coordinates = ", ".join(f"{x:g}" for x in point)
    return f"({coordinates})"


def _single(quantity: Quantity) -> Quantity:
    if not isinstance(quantity, Quantity):
        raise TypeError(
            f"quantity must come from `at`, `integral` or `flux`, not be {type(quantity).__name__}"
        )
    if np.prod(quantity.shape) != 1:
        raise ValueError(f"quantity has shape {quantity.shape}; choose one number, as quantity[0]")
    return quantity[(0,) * len(quantity.shape)] if quantity.shape else quantity
