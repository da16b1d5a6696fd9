"""Checks of the arrays that users hand to a solution."""

from collections.abc import Mapping
from hashlib import sha256
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from .. import checks
from ..mesh.refined import RefinedMesh
from ..parallel import together

type Fields = dict[str, dolfinx.fem.Function]


def checked_fields(mesh: RefinedMesh, fields: Any, taken: tuple[str, ...]) -> Fields:
    """Return a Function, or a list or dict of them, by their names (collective)."""
    with together(mesh.comm):
        if isinstance(fields, Mapping):
            pairs = list(fields.items())
        else:
            functions = fields if isinstance(fields, list | tuple) else [fields]
            pairs = [(getattr(function, "name", None), function) for function in functions]
        named: Fields = {}
        for name, function in pairs:
            if not isinstance(function, dolfinx.fem.Function):
                raise TypeError(f"fields must hold DOLFINx Functions, not {function!r}")
            if not (isinstance(name, str) and name):
                raise TypeError(f"fields must have strings as names, not {name!r}")
            if function.function_space.mesh is not mesh.dolfinx_mesh or function.ufl_shape:
                raise ValueError(f"fields: {name!r} must be a scalar Function on solution.mesh")
            if name in named or name in taken:
                raise ValueError(f"fields: the name {name!r} is taken; give a dict of new names")
            named[name] = function
    require_same("fields", mesh.comm, np.array(list(named), dtype=str))
    return named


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
