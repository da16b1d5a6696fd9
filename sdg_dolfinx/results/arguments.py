"""Checks of the arrays that users hand to a solution."""

from hashlib import sha256
from typing import Any

from mpi4py import MPI

import numpy as np

from ..geometry.grid import Grid
from ..parallel import together


def real_array(name: str, values: Any) -> np.ndarray:
    """Return an argument as an array of finite floats."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length") from None
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, not {values!r}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds {array[~np.isfinite(array)][0]}")
    return array.astype(float)


def checked_points(name: str, grid: Grid, points: Any) -> np.ndarray:
    """Return points (..., dim); in 2D they may come with a third coordinate 0 (collective)."""
    with together(grid.comm):
        points = np.atleast_1d(real_array(name, points))
        if points.shape[-1] not in (grid.dim, 3):
            raise ValueError(
                f"{name} must have {grid.dim} coordinates in each row, not shape {points.shape}"
            )
        if points[..., grid.dim :].any():
            raise ValueError(
                f"{name}: the mesh is 2D, so a third coordinate must be 0; each row is one point"
            )
    require_same(name, grid.comm, points)
    return points[..., : grid.dim]


def require_same(name: str, comm: MPI.Comm, array: np.ndarray) -> None:
    """Refuse an array that differs between the ranks, as unseeded random ones do (collective)."""
    if len(set(comm.allgather((array.shape, sha256(array.tobytes()).digest())))) > 1:
        raise ValueError(f"{name} must be the same on every rank")
