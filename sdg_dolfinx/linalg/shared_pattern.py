"""Many sparse matrices with one symmetric pattern, which is analysed once.

Their values are one array (entries, matrices), and vectors are (matrices, unknowns). The
factors hardly pivot, so the matrices must be coercive.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import bsr_array, csc_array, csr_array, eye_array
from scipy.sparse.csgraph import depth_first_order, laplacian
from scipy.sparse.linalg import splu

from .kernels import lane_lu
from .kernels.cell_lu import CellLU
from .kernels.simd import LANES

WIDE_FRONT = 40  # Products for each entry of the factors, from which on lanes outgrow the cache.

type Solve = Callable[[np.ndarray], np.ndarray]


class SharedPattern:
    """The entries at some rows and columns, with the unknowns in an order of little fill.

    Attributes:
        numbers: The place of each unknown in that order, which vectors must be in.
        size: How many entries there are.
        work: Of one factorisation, in about microseconds.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray) -> None:
        graph = csc_array((np.ones(len(rows)), (rows, columns)))
        count, _ = graph.shape
        definite = csc_array(laplacian(graph) + eye_array(count))
        factors = splu(
            definite, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        self.numbers = _postorder(factors.L)[factors.perm_c]
        self._keys = np.unique(self.numbers[rows] * count + self.numbers[columns])
        self.size = len(self._keys)
        self._starts = np.searchsorted(self._keys, np.arange(count + 1) * count)
        self._columns = self._keys % count
        products = float(np.sum(np.diff(factors.L.indptr).astype(float) ** 2))
        is_wide = products > WIDE_FRONT * 2 * factors.L.nnz
        self.work = products / (8000 if is_wide else 4000)
        self._lu = (_InBlocks if is_wide else lane_lu.LaneLU)(self._starts, self._columns)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where the entries at some rows and columns of the new order stand."""
        return np.searchsorted(self._keys, rows * len(self.numbers) + columns)

    def factorised(self, values: np.ndarray) -> Solve:
        """Return what solves with each of the matrices for its own load."""
        return self._lu.factorised(values)

    def times(self, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Return the product of each of the matrices with its own vector."""
        return lane_lu.times(self._starts, self._columns, values, np.ascontiguousarray(vectors.T)).T


def _postorder(lower: csc_array) -> np.ndarray:
    """Return places for the columns of a factor that keep each subtree of its elimination together.

    The fill stays the same, and neighbours in that order have nearly the same pattern.
    """
    count, _ = lower.shape
    column = np.repeat(np.arange(count), np.diff(lower.indptr))
    below = np.where(lower.indices > column, lower.indices, count)
    parents = np.minimum.reduceat(below, lower.indptr[:-1])  # `count` joins all the roots.
    tree = csr_array((np.ones(count), (parents, np.arange(count))), shape=(count + 1, count + 1))
    return np.argsort(depth_first_order(tree, count, return_predecessors=False)[:0:-1])


class _InBlocks:
    """Factorises one matrix at a time, with consecutive unknowns joined into dense blocks."""

    def __init__(self, starts: np.ndarray, columns: np.ndarray) -> None:
        self._count = len(starts) - 1
        blocks = -(-self._count // LANES)
        spare = np.arange(self._count, blocks * LANES)  # Fill the last block with the identity.
        rows = np.r_[np.repeat(np.arange(self._count), np.diff(starts)), spare]
        columns = np.r_[columns, spare]
        keys, block = np.unique(rows // LANES * blocks + columns // LANES, return_inverse=True)
        self._graph = csr_array((np.ones(len(keys)), np.divmod(keys, blocks)))
        self._places = (block * LANES + rows % LANES) * LANES + columns % LANES

    def factorised(self, values: np.ndarray) -> Solve:
        graph = self._graph
        blocks = np.zeros((graph.nnz, LANES, LANES))
        blocks.flat[self._places[len(values) :]] = 1
        factors = []
        for own in values.T:
            blocks.reshape(-1)[self._places[: len(values)]] = own
            factors.append(CellLU(bsr_array((blocks, graph.indices, graph.indptr))))

        def solve(loads: np.ndarray) -> np.ndarray:
            x = np.zeros((len(loads), 1, graph.shape[0] * LANES))
            x[:, 0, : self._count] = loads
            for lu, own in zip(factors, x, strict=True):
                lu.solve([own], [own])
            return x[:, 0, : self._count]

        return solve
