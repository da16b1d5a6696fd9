"""A solution on a regular grid, as an xarray Dataset."""

from typing import Any

import dolfinx
import numpy as np

from .. import checks
from ..mesh.location import Location, locate
from ..mesh.refined import RefinedMesh
from ..mesh.root import as_dolfinx_points
from ..parallel import together, total
from ..policy.machine import HELD_VALUES, NOISE, batches
from ..results.arguments import Fields, require_same
from ..results.maps import in_range

MOST_PIXELS = 10**8  # Each field then takes 800 MB on every rank.


def dataset(
    mesh: RefinedMesh, degree: int, coefficients: np.ndarray, spacing: Any, fields: Fields
) -> Any:
    """Return mean, std and some Functions at the centres of pixels (collective)."""
    with together(mesh.comm):
        xarray = _import_xarray()
        axes = _axes(mesh, spacing)
    require_same("spacing", mesh.comm, np.concatenate(list(axes.values())))
    centres = np.meshgrid(*axes.values(), indexing="ij", copy=False)
    shape = centres[0].shape
    arrays = {name: np.empty(centres[0].size) for name in ("mean", "std", *fields)}
    for part in batches(centres[0].size, len(coefficients), 4 * HELD_VALUES):
        points = np.column_stack([coordinate.flat[part] for coordinate in reversed(centres)])
        location = locate(mesh, points)
        modes = location.values(coefficients, degree)
        arrays["mean"][part] = modes[0]
        arrays["std"][part] = np.where(location.counts, np.linalg.norm(modes[1:], axis=0), np.nan)
        for name, function in fields.items():
            arrays[name][part] = in_range(function.name, _values(function, location, points))
    variables = {name: (list(axes), array.reshape(shape)) for name, array in arrays.items()}
    return xarray.Dataset(variables, coords=axes)


def along_time(datasets: list[Any], times: np.ndarray) -> Any:
    """Join one dataset for each time."""
    return _import_xarray().concat(datasets, dim="time").assign_coords(time=times)


def _import_xarray() -> Any:
    try:
        import xarray
    except ImportError as error:
        raise ImportError(
            "to_xarray needs xarray; install it, or this package with the extra `xarray`"
        ) from error
    return xarray


def _axes(mesh: RefinedMesh, spacing: Any) -> dict[str, np.ndarray]:
    """Return the centres of pixels that cover the mesh's box from its least corner, x last."""
    steps = checks.positive_array("spacing", spacing, "a number, or one for each axis")
    if steps.shape not in ((), (mesh.dim,)):
        raise ValueError(f"spacing must be a number or {mesh.dim} of them, not {spacing!r}")
    steps = np.broadcast_to(steps, mesh.dim)
    low = mesh.root.points.min(axis=0)
    counts = np.ceil(np.ptp(mesh.root.points, axis=0) / steps * (1 - NOISE))
    if counts.prod() > MOST_PIXELS:
        raise ValueError(f"spacing {spacing!r} gives {counts.prod():.3g} pixels; raise it")
    return {
        "xyz"[k]: low[k] + steps[k] * (np.arange(counts[k]) + 0.5)
        for k in reversed(range(mesh.dim))
    }


def _values(function: dolfinx.fem.Function, location: Location, points: np.ndarray) -> np.ndarray:
    """Return a Function at points, averaged where cells meet and NaN outside (collective)."""
    sums = np.zeros(len(points))
    if len(location.cell):
        x = np.ascontiguousarray(as_dolfinx_points(points[location.point]).T)
        np.add.at(sums, location.point, function.eval(x, location.cell).ravel())
    return total(location.mesh.comm, sums) / np.where(location.counts, location.counts, np.nan)
