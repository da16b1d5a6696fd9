"""Sparse LU of many matrices with one pattern, side by side in vector lanes.

The pattern is symmetric, and is analysed once. There is no pivoting, so the matrices must be
coercive. Their values are one array (entries of the factors, matrices).
"""

import numpy as np
from scipy.sparse import csc_array, eye_array
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu

from ..._internals import compiled


class LanePattern:
    """The factors' pattern for the entries at some rows and columns, in an order of little fill.

    Attributes:
        numbers: The place of each unknown in that order, which vectors must be in.
        size: How many entries the factors have.
        work: How many products it takes to make them.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray) -> None:
        graph = csc_array((np.ones(len(rows)), (rows, columns)))
        count, _ = graph.shape
        definite = csc_array(laplacian(graph) + eye_array(count))
        factors = splu(
            definite, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        self.numbers = factors.perm_c.astype(np.int64)
        order = np.argsort(self.numbers)
        ordered = graph[order][:, order]
        below = _fill(ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64))
        above = below % count * count + below // count
        self._keys = np.sort(np.r_[below, above, np.arange(count) * (count + 1)])
        self._starts = np.searchsorted(self._keys, np.arange(count + 1) * count).astype(np.uint64)
        self._columns = (self._keys % count).astype(np.uint32)
        self._diagonal = self.places(np.arange(count), np.arange(count)).astype(np.uint64)
        self.size = len(self._keys)
        self.work = float(np.sum((self._starts[1:] - self._diagonal).astype(float) ** 2))

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where the entries at some rows and columns of the new order stand."""
        return np.searchsorted(self._keys, rows * len(self.numbers) + columns)

    def factorised(self, values: np.ndarray) -> np.ndarray:
        """Overwrite matrices with their factors, and return those."""
        _factorise(self._starts, self._diagonal, self._columns, values)
        return values

    def solve(self, factors: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Return the solutions for loads (matrices, unknowns)."""
        x = np.array(loads.T, order="C")
        _solve(self._starts, self._diagonal, self._columns, factors, x)
        return x.T

    def times(self, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Return the products of matrices with vectors (matrices, unknowns)."""
        return _times(self._starts, self._columns, values, np.ascontiguousarray(vectors.T)).T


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
    starts: np.ndarray, diagonal: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> None:
    """Eliminate row after row. The diagonal of U is stored inverted."""
    lanes = values.shape[1]
    one = np.uint64(1)
    row = np.empty((len(diagonal), lanes))
    factor = np.empty(lanes)
    for i in range(len(diagonal)):
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            for lane in range(lanes):
                row[j, lane] = values[entry, lane]
        for entry in range(starts[i], diagonal[i]):
            k = columns[entry]
            pivot = diagonal[k]
            for lane in range(lanes):
                factor[lane] = row[k, lane] * values[pivot, lane]
                row[k, lane] = factor[lane]
            for later in range(pivot + one, starts[k + one]):
                j = columns[later]
                for lane in range(lanes):
                    row[j, lane] -= factor[lane] * values[later, lane]
        for lane in range(lanes):
            row[i, lane] = 1 / row[i, lane]
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            for lane in range(lanes):
                values[entry, lane] = row[j, lane]


@compiled
def _solve(
    starts: np.ndarray, diagonal: np.ndarray, columns: np.ndarray, lu: np.ndarray, x: np.ndarray
) -> None:
    count, lanes = x.shape
    sums = np.empty(lanes)
    for step in range(2 * count):
        is_forward = step < count
        i = step if is_forward else 2 * count - 1 - step
        first = starts[i] if is_forward else diagonal[i] + np.uint64(1)
        sums[:] = x[i]
        for entry in range(first, diagonal[i] if is_forward else starts[i + 1]):
            j = columns[entry]
            for lane in range(lanes):
                sums[lane] -= lu[entry, lane] * x[j, lane]
        for lane in range(lanes):
            x[i, lane] = sums[lane] if is_forward else sums[lane] * lu[diagonal[i], lane]


@compiled
def _times(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray
) -> np.ndarray:
    y = np.zeros(x.shape)
    for i in range(len(x)):
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            for lane in range(x.shape[1]):
                y[i, lane] += values[entry, lane] * x[j, lane]
    return y
