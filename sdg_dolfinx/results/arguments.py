"""Checks of the arrays that users hand to a solution."""

from hashlib import sha256
from typing import Any

from mpi4py import MPI

import numpy as np

from .. import checks
from ..mesh.refined import RefinedMesh
from ..parallel import together


def checked_points(name: str, mesh: RefinedMesh, points: Any) -> np.ndarray:
    """Return points (..., dim); in 2D they may come with a third coordinate 0 (collective)."""
    with together(mesh.comm):
        points = np.atleast_1d(checks.real_array(name, points))
        if points.shape[-1] not in (mesh.dim, 3):
            raise ValueError(
                f"{name} must have {mesh.dim} coordinates in each row, not shape {points.shape}"
            )
        if points[..., mesh.dim :].any():
            raise ValueError(
                f"{name}: the mesh is 2D, so a third coordinate must be 0; each row is one point"
            )
    require_same(name, mesh.comm, points)
    return points[..., : mesh.dim]


def require_same(name: str, comm: MPI.Comm, array: np.ndarray) -> None:
    """Refuse an array that differs between the ranks, as unseeded random ones do (collective)."""
    fingerprint = (array.shape, sha256(array.tobytes()).digest())
    if len(set(comm.allgather(fingerprint))) > 1:
        raise ValueError(f"{name} must be the same on every rank")


def checked_ends(mesh: RefinedMesh, start: Any, end: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of a line as arrays."""
    start = checked_points("start", mesh, start)
    end = checked_points("end", mesh, end)
    if start.ndim != 1 or end.ndim != 1 or (start == end).all():
        raise ValueError("start and end must be two different points")
    return start, end
