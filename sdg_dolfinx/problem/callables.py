"""Reads a datum that is a Python callable of the coordinates."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import checks
from ..mesh.points import MeshPoints
from ..policy.machine import ROUND_OFF
from .affine import Field

SAME_RELATIVE = 1e-6  # Two values at one point differ by round-off at most.


def read_callable(name: str, function: Callable[[np.ndarray], Any], probe: MeshPoints) -> Field:
    """Return `function(x)` as a field; `probe` is a point where it is defined."""

    def call(x: np.ndarray) -> Any:
        try:
            with np.errstate(all="ignore"):
                return function(x)
        except Exception as error:
            error.add_note(f"{name}: raised by the callable, for an array x of shape {x.shape}")
            raise

    # Of the probe: more than a vector has components, and enough to fill any SIMD lanes.
    copies = 16
    few = np.repeat(probe.x[:, :1], copies, axis=1)
    many = np.tile(few, 2)
    result = call(few)
    has_rows = 0 < _length(result) < copies
    is_matrix = has_rows and all(_length(row) == len(result) > 1 for row in result)

    def values(x: np.ndarray) -> np.ndarray:
        result = call(x)
        if is_matrix:
            result = [entry for row in result for entry in row]
        rows = result if has_rows else [result]
        return np.array([_row(name, row, x.shape[1]) for row in rows])

    first = values(few)[:, 0]
    again = values(many)[:, 0]
    if not np.allclose(first, again, rtol=SAME_RELATIVE, atol=ROUND_OFF, equal_nan=True):
        raise ValueError(
            f"{name}: the callable's value at a point changes from call to call; it must treat "
            "each column of x on its own (a sum or norm needs axis=0) and draw no random numbers"
        )
    return Field(lambda points: values(points.x).reshape(len(first), *points.shape), len(first))


def _length(value: Any) -> int:
    return len(value) if isinstance(value, tuple | list) or np.ndim(value) > 0 else 0


def _row(name: str, row: Any, n: int) -> np.ndarray:
    """Return one component at n points; a constant may come as one number."""
    checks.unmasked(f"{name}: what the callable returns", row)
    values = np.asarray(row)
    if values.dtype.kind not in "fiub":
        raise TypeError(f"{name}: the callable must return real numbers, not {values.dtype}")
    if values.shape not in ((), (1,), (n,)):
        raise ValueError(
            f"{name}: the callable must return shape (n,) or (components, n) for x of shape "
            f"(3, n), but a component has shape {values.shape} for n = {n}"
        )
    return np.broadcast_to(values, n).astype(float, copy=False)
