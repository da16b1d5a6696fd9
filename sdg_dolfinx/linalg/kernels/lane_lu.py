"""Sparse LU of many matrices with one symmetric pattern, side by side in vector lanes.

There is no pivoting. The matrices are factorised in groups of `LANES`, whose factors stay in the
cache.
"""

from collections.abc import Callable

import numpy as np

from ..._internals import compiled
from .simd import DOUBLE_BYTES, LANES, add_lane_products, aligned

ENTRY = DOUBLE_BYTES * LANES  # The bytes of one entry of a group.


class LaneLU:
    """The pattern of the factors, for the sorted rows of a pattern in an order of little fill."""

    def __init__(self, starts: np.ndarray, columns: np.ndarray) -> None:
        count = len(starts) - 1
        below = _fill(starts, columns)
        above = below % count * count + below // count
        diagonal = np.arange(count) * (count + 1)
        keys = np.sort(np.r_[below, above, diagonal])
        self._matrix = starts.astype(np.uint64), columns.astype(np.uint32)
        self._factors = (
            np.searchsorted(keys, np.arange(count + 1) * count).astype(np.uint64),
            np.searchsorted(keys, diagonal).astype(np.uint64),
            (keys % count).astype(np.uint32),
        )

    def factorised(self, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the solver for loads (matrices, unknowns), of values (entries, matrices)."""
        _, diagonal, columns = self._factors
        groups = -(-values.shape[1] // LANES)
        if spare := groups * LANES - values.shape[1]:
            values = np.pad(values, [(0, 0), (0, spare)], mode="edge")
        lu = aligned(groups, len(columns), LANES)
        _factorise(*self._matrix, values, *self._factors, lu, aligned(len(diagonal), LANES))

        def solve(loads: np.ndarray) -> np.ndarray:
            x = np.zeros((len(diagonal), groups * LANES))
            x[:, : len(loads)] = loads.T
            _solve(*self._factors, lu, x)
            return x.T[: len(loads)]

        return solve


@compiled
def _fill(starts: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Return row × count + column for the entries of L, by the elimination tree (Liu, 1990)."""
    count = len(starts) - 1
    parent = np.full(count, -1)
    seen_by = np.full(count, -1)
    keys = []
    for row in range(count):
        seen_by[row] = row
        for column in neighbours[starts[row] : starts[row + 1]]:
            while column < row and seen_by[column] != row:
                keys.append(row * count + column)
                seen_by[column] = row
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]
    return np.array(keys)


@compiled
def _factorise(
    own_starts: np.ndarray,
    own_columns: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    diagonal: np.ndarray,
    columns: np.ndarray,
    factors: np.ndarray,
    row: np.ndarray,
) -> None:
    """Eliminate row after row, with the one in hand in full. The diagonal of U is inverted."""
    one = np.uint64(1)
    row0 = np.intp(row.ctypes.data)
    row[:] = 0
    for group in range(len(factors)):
        lu = factors[group]
        lu0 = np.intp(lu.ctypes.data)
        first = np.uint64(group * LANES)
        for i in range(len(diagonal)):
            for entry in range(own_starts[i], own_starts[i + 1]):
                for lane in range(LANES):
                    row[own_columns[entry], lane] = values[entry, first + np.uint64(lane)]
            for entry in range(starts[i], diagonal[i]):
                k = columns[entry]
                for lane in range(LANES):
                    lu[entry, lane] = row[k, lane] * lu[diagonal[k], lane]
                    row[k, lane] = 0
                factor = (lu0 + np.intp(entry) * ENTRY,)
                for later in range(diagonal[k] + one, starts[k + one]):
                    target = (row0 + columns[later] * ENTRY,)
                    add_lane_products(target, lu0 + np.intp(later) * ENTRY, factor, (-1.0,), 1, 1)
            for lane in range(LANES):
                row[i, lane] = 1 / row[i, lane]
            for entry in range(diagonal[i], starts[i + 1]):
                for lane in range(LANES):
                    lu[entry, lane] = row[columns[entry], lane]
                    row[columns[entry], lane] = 0


@compiled
def _solve(
    starts: np.ndarray,
    diagonal: np.ndarray,
    columns: np.ndarray,
    factors: np.ndarray,
    x: np.ndarray,
) -> None:
    """Overwrite loads (unknowns, groups × lanes) with the solutions."""
    count = len(x)
    stride = x.strides[0]
    for group in range(len(factors)):
        lu0 = np.intp(factors[group].ctypes.data)
        x0 = np.intp(x.ctypes.data) + group * ENTRY
        for step in range(2 * count):
            is_forward = step < count
            i = step if is_forward else 2 * count - 1 - step
            first = starts[i] if is_forward else diagonal[i] + np.uint64(1)
            for entry in range(first, diagonal[i] if is_forward else starts[i + 1]):
                known = (x0 + columns[entry] * stride,)
                factor = lu0 + np.intp(entry) * ENTRY
                add_lane_products((x0 + i * stride,), factor, known, (-1.0,), 1, 1)
            for lane in range(0 if is_forward else LANES):
                x[i, group * LANES + lane] *= factors[group, diagonal[i], lane]


@compiled
def times(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the products of matrices (entries, matrices) with vectors (unknowns, matrices)."""
    y = np.zeros(x.shape)
    for i in range(len(x)):
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            for lane in range(x.shape[1]):
                y[i, lane] += values[entry, lane] * x[j, lane]
    return y
