"""The moments across a layer, on a logarithmic scale, for one that is thinner than a pixel."""

from typing import Any

from mpi4py import MPI

import numpy as np

from ..mesh.location import locate
from ..mesh.refined import RefinedMesh
from ..results.arguments import checked_ends
from ..results.result import Result
from .canvas import Axes, axes, require_solution
from .charts import LINE_POINTS


def layer(solution: Result, start: Any, end: Any, ax: Axes | None = None) -> Axes:
    """Draw mean and deviation against the logarithm of the distance from a point (collective).

    Args:
        solution: The solution.
        start: A point on the wall, or in the middle of an inner layer.
        end: Where the line ends. Where it leaves the domain, the curves have a gap.
        ax: Where to draw the mean. The standard deviation gets a scale on the right.
    """
    require_solution(solution)
    mesh = solution.refined_mesh
    start, end = checked_ends(mesh, start, end)
    length = np.linalg.norm(end - start)
    # Of the thinnest cell at the start: nearer than this, its polynomial is constant.
    nearest = 1e-2
    distances = np.geomspace(nearest * min(_thinnest_at(mesh, start), length), length, LINE_POINTS)
    points = start + distances[:, None] / length * (end - start)
    inside = locate(mesh, points).counts > 0
    if not inside.any():
        raise ValueError("end: the line from start leaves the mesh at once")
    values = solution.at(points[inside])

    ax = axes(ax)
    coordinates = ", ".join(f"{x:g}" for x in start)
    ax.set(xscale="log", xlabel=f"distance from ({coordinates})")
    for scale, name, colour in [(ax, "mean", "C0"), (ax.twinx(), "std", "C3")]:
        curve = np.full(LINE_POINTS, np.nan)
        curve[inside] = getattr(values, name)
        scale.plot(distances, curve, color=colour, label=name)
        scale.set_ylabel(name, color=colour)
    return ax


def _thinnest_at(mesh: RefinedMesh, start: np.ndarray) -> float:
    """Return the least height of the cells that hold a point (collective)."""
    location = locate(mesh, start[None])
    if not location.counts.all():
        raise ValueError(f"start: {start.tolist()} lies outside the mesh")
    return mesh.comm.allreduce(mesh.heights[location.cell].min(initial=np.inf), op=MPI.MIN)
