"""A sparse LU factorisation whose entries are the dense blocks of cells, for many right-hand sides.

It pivots within a cell only, which suits a coercive form. It solves for `PANEL` columns at once in
the lanes of vector registers: the fronts of a 2D mesh are too small for BLAS to do as well.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import numpy as np
from scipy.sparse import bsr_array, csr_array, diags_array
from scipy.sparse.linalg import spilu

from ..._internals import compiled
from .simd import DOUBLE_BYTES, add_product, aligned, prefetch

PANEL = 16  # Columns that share one pass over the factors; three rows of them fill the registers.
AHEAD = 1024  # Bytes of the factors fetched in advance: about the latency of memory.
CELLS_AHEAD = 4  # The same for the cells of a panel, which the ordering scatters.


class CellLU:
    """The factors of a matrix with square blocks and a symmetric pattern, on one rank.

    With the cells reordered, K = L U, where U has a unit diagonal. `blocks` is in the order of use:
    the rows of -L from the top, each ending in the inverse of its diagonal block, and then the rows
    of -U from the bottom.
    """

    def __init__(self, matrix: bsr_array) -> None:
        size = matrix.blocksize[0]
        count = len(matrix.indptr) - 1
        starts = matrix.indptr.astype(np.intp)
        neighbours = matrix.indices.astype(np.intp)
        self._order, self._place, self._pattern = _analysis(starts.tobytes(), neighbours.tobytes())
        columns = self._place[neighbours]
        _, _, filled_columns = self._pattern
        self.blocks = np.zeros((len(filled_columns), size, size))
        _factorisation(size)(self.blocks, *self._pattern, matrix.data, starts, columns, self._order)
        self._panel = aligned(count, size, PANEL)

    def solve(self, right: Sequence[np.ndarray], out: Sequence[np.ndarray]) -> None:
        """Write K⁻¹ times each column of `right` into that of `out`.

        Both come in parts (columns, unknowns), each of which holds the next run of cells.
        """
        count, size, _ = self._panel.shape
        columns = len(right[0])
        places = np.split(self._place, np.cumsum([part.shape[1] // size for part in right])[:-1])
        for start in range(0, columns, PANEL):
            rows = slice(start, start + PANEL)
            width = 1 if columns - start == 1 else PANEL  # A lone column need not fill a panel.
            work = self._panel.reshape(-1, size, width)[:count]
            load, substitute, store = _substitution(size, width)
            for part, place in zip(right, places, strict=True):
                load(work, place, _read_only(part[rows]))
            substitute(self.blocks, *self._pattern, work)
            for part, place in zip(out, places, strict=True):
                store(work, place, part[rows])


def _read_only(array: np.ndarray) -> np.ndarray:
    """Return a view of the type that PETSc's arrays have, so that a kernel is compiled once."""
    view = array.view()
    view.flags.writeable = False
    return view


@lru_cache(maxsize=1)  # Both degrees and all the samples of a mesh share it.
def _analysis(
    row_starts: bytes, row_entries: bytes
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Return the order of the cells, the place of each in it, and the pattern of the factors."""
    starts = np.frombuffer(row_starts, np.intp).copy()
    neighbours = np.frombuffer(row_entries, np.intp).copy()
    order = _minimum_degree(csr_array((np.ones(len(neighbours)), neighbours, starts)))
    place = np.argsort(order)
    return order, place, _fill(starts, place[neighbours], order)


def _minimum_degree(graph: csr_array) -> np.ndarray:
    """Return the cells in SuperLU's order of minimum degree.

    PETSc's own nested dissection takes forty times the work on a mesh that is graded into layers.
    SciPy gives an order only with factors, so those of a dominant diagonal are taken, and dropped.
    """
    dominant = graph + diags_array(graph.sum(axis=1) + 1)
    settings = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    factors = spilu(dominant.tocsc(), drop_tol=1, fill_factor=1, diag_pivot_thresh=0, **settings)
    return np.argsort(factors.perm_c)


@compiled
def _fill(
    starts: np.ndarray, neighbours: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the pattern of the factors as `lower`, `upper` and the column of each block.

    Row i of L is lower[i] : lower[i + 1], and that of U is upper[i + 1] : upper[i]. The first holds
    what lies between the neighbours of i and i itself in the elimination tree.
    """
    n = len(order)
    parent = np.full(n, -1)
    seen = np.full(n, -1)
    lower = np.zeros(n + 1, np.intp)
    upper = np.zeros(n + 1, np.intp)
    free = np.zeros(n, np.intp)
    columns = np.empty(0, np.int32)
    for counting in (True, False):
        for i in range(n):
            seen[i] = i
            if counting:
                lower[i + 1] = lower[i] + 1
            for p in range(starts[order[i]], starts[order[i] + 1]):
                k = neighbours[p]
                while k < i and seen[k] != i:
                    seen[k] = i
                    if parent[k] < 0:
                        parent[k] = i
                    if counting:
                        lower[i + 1] += 1
                    else:
                        columns[free[k]] = i
                    free[k] += 1
                    k = parent[k]
        if counting:
            upper[n] = lower[n]
            for i in range(n - 1, -1, -1):
                upper[i] = upper[i + 1] + free[i]
                free[i] = upper[i + 1]
            columns = np.empty(upper[0], np.int32)
    for k in range(n - 1, -1, -1):  # Transposing U leaves the rows of L sorted.
        free[k] = lower[k + 1] - 1
        columns[free[k]] = k
        for p in range(upper[k + 1], upper[k]):
            free[columns[p]] -= 1
            columns[free[columns[p]]] = k
    return lower, upper, columns


@compiled
def _invert(block: np.ndarray, inverse: np.ndarray) -> None:
    """Invert a block, which is left zero, by Gauss-Jordan elimination with row pivoting."""
    n = len(block)
    for i in range(n):
        for j in range(n):
            inverse[i, j] = i == j
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            if abs(block[i, k]) > abs(block[pivot, k]):
                pivot = i
        scale = 1 / block[pivot, k]
        for j in range(n):
            block[pivot, j], block[k, j] = block[k, j], scale * block[pivot, j]
            inverse[pivot, j], inverse[k, j] = inverse[k, j], scale * inverse[pivot, j]
        for i in range(n):
            factor = block[i, k] if i != k else 0.0
            for j in range(n):
                block[i, j] -= factor * block[k, j]
                inverse[i, j] -= factor * inverse[k, j]
    for i in range(n):
        for j in range(n):
            block[i, j] = 0.0


@cache
def _factorisation(size: int) -> Callable[..., None]:
    """Return the factorisation for blocks of a size."""
    block = DOUBLE_BYTES * size * size  # Bytes.

    @compiled
    def factorise(
        blocks: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,  # The matrix's blocks, in its own order of rows
        starts: np.ndarray,  # Where those rows start
        neighbours: np.ndarray,  # The new numbers of their columns
        order: np.ndarray,
    ) -> None:
        row = np.zeros((len(order), size, size))  # The row in hand, in full.
        row0 = np.intp(row.ctypes.data)
        blocks0 = np.intp(blocks.ctypes.data)
        for i in range(len(order)):
            diagonal = lower[i + 1] - 1
            for p in range(starts[order[i]], starts[order[i] + 1]):
                for a in range(size):
                    for b in range(size):
                        row[neighbours[p], a, b] = values[p, a, b]
            for p in range(lower[i], diagonal):
                k = columns[p]
                for q in range(upper[k + 1], upper[k]):
                    U = blocks0 + q * block
                    prefetch(U + block + AHEAD, block)
                    target = row0 + columns[np.uint64(q)] * block
                    add_product(target, row0 + k * block, U, size, size)
                for a in range(size):
                    for b in range(size):
                        blocks[p, a, b] = -row[k, a, b]
                        row[k, a, b] = 0.0
            _invert(row[i], blocks[diagonal])
            for p in range(upper[i + 1], upper[i]):
                j = columns[p]
                inverse = blocks0 + diagonal * block
                add_product(blocks0 + p * block, inverse, row0 + j * block, size, size)
                for a in range(size):
                    for b in range(size):
                        blocks[p, a, b] = -blocks[p, a, b]
                        row[j, a, b] = 0.0

    return factorise


@cache
def _substitution(size: int, width: int) -> tuple[Callable[..., None], ...]:
    """Return the loading of a panel y (cells, size, width), its substitution, and its storing.

    `place` holds the new number of each cell of the columns that are loaded or stored.
    """
    # The bytes of a block of the factors, and of a cell's part of a panel.
    block = DOUBLE_BYTES * size * size
    strip = DOUBLE_BYTES * size * width

    @compiled
    def load(y: np.ndarray, place: np.ndarray, right: np.ndarray) -> None:
        y0 = np.intp(y.ctypes.data)
        last = len(right) - 1
        for cell in range(len(place)):
            prefetch(y0 + place[min(cell + CELLS_AHEAD, len(place) - 1)] * strip, strip)
            for c in range(width):
                for a in range(size):
                    y[np.uint64(place[cell]), a, c] = right[min(c, last), cell * size + a]

    @compiled
    def substitute(
        blocks: np.ndarray, lower: np.ndarray, upper: np.ndarray, columns: np.ndarray, y: np.ndarray
    ) -> None:
        z = np.empty((size, width))
        y0 = np.intp(y.ctypes.data)
        z0 = np.intp(z.ctypes.data)
        blocks0 = np.intp(blocks.ctypes.data)
        for i in range(len(y)):
            for a in range(size):
                for c in range(width):
                    z[a, c] = y[i, a, c]
                    y[i, a, c] = 0.0
            for p in range(lower[i], lower[i + 1]):
                prefetch(blocks0 + (p + 1) * block + AHEAD, block)
                j = columns[np.uint64(p)]
                target, known = (z0, y0 + j * strip) if j < i else (y0 + i * strip, z0)
                add_product(target, blocks0 + p * block, known, size, width)
        for i in range(len(y) - 1, -1, -1):
            for p in range(upper[i + 1], upper[i]):
                prefetch(blocks0 + (p + 1) * block + AHEAD, block)
                known = y0 + columns[np.uint64(p)] * strip
                add_product(y0 + i * strip, blocks0 + p * block, known, size, width)

    @compiled
    def store(y: np.ndarray, place: np.ndarray, out: np.ndarray) -> None:
        y0 = np.intp(y.ctypes.data)
        for cell in range(len(place)):
            prefetch(y0 + place[min(cell + CELLS_AHEAD, len(place) - 1)] * strip, strip)
            for c in range(len(out)):
                for a in range(size):
                    out[c, cell * size + a] = y[np.uint64(place[cell]), a, c]

    return load, substitute, store
