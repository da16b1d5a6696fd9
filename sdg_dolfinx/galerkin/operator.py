"""The operator Σ G_i ⊗ K_i, which is never assembled.

It acts on arrays (modes, owned cells, size). Flattened, they are this rank's part of a PETSc Vec.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..geometry.grid import Grid
from .blocks import Blocks
from .kernel import kronecker_kernel
from .simd import LANES, aligned

# A K_i is assembled, or is a function from (local cells, size) to (owned cells, any size).
Term = tuple[csr_array, Blocks | Callable[[np.ndarray], np.ndarray]]


def rows_of(G: csr_array) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each row of G that is not empty, with its columns and values."""
    for row in np.flatnonzero(np.diff(G.indptr)):
        span = slice(G.indptr[row], G.indptr[row + 1])
        yield int(row), G.indices[span], G.data[span]


@dataclass(frozen=True, eq=False)
class KroneckerSum:
    """Σ G ⊗ K over a list of terms (G, K). Nothing is assumed of the G but that they are sparse."""

    grid: Grid
    terms: Sequence[Term]

    def add_to(self, out: np.ndarray, u: np.ndarray, scale: float = 1.0) -> np.ndarray:
        """Add `scale` times the product with `u` to `out`, and return that (collective)."""
        ghosts = self.grid.ghosts(u, axis=1)
        if self._plan:
            pattern, targets, sources, entries, values, *work = self._plan
            kernel = kronecker_kernel(pattern.size, pattern.slots)
            u = np.ascontiguousarray(u)
            kernel(
                out, u, ghosts, pattern.stencil, targets, sources, entries, scale * values, *work
            )
        for G, K in self.terms:
            if not isinstance(K, Blocks):
                for row, columns, weights in rows_of(G):
                    local = np.concatenate([u[columns], ghosts[columns]], axis=1)
                    out[row] += K(np.tensordot(scale * weights, local, 1))
        return out

    def part(self, rows: np.ndarray, columns: np.ndarray) -> "KroneckerSum":
        """Return the operator that keeps only the entries of the G in two masks."""
        terms = []
        for G, K in self.terms:
            kept = G.copy()
            kept.data *= np.repeat(rows, np.diff(G.indptr)) & columns[G.indices]
            kept.eliminate_zeros()
            if kept.nnz:
                terms.append((kept, K))
        return KroneckerSum(self.grid, terms)

    @cached_property
    def _plan(self) -> tuple[Any, ...]:
        """The nonzeros of all the assembled terms, and work space, as the kernel takes them."""
        terms = [(G, K) for G, K in self.terms if isinstance(K, Blocks)]
        if not terms:
            return ()
        pattern = terms[0][1].pattern
        rows = np.concatenate([np.arange(G.shape[0]).repeat(np.diff(G.indptr)) for G, _ in terms])
        targets, target = np.unique(rows, return_inverse=True)
        columns = np.concatenate([G.indices for G, _ in terms]).astype(np.intp)
        sources, source = np.unique(columns, return_inverse=True)
        addresses = np.repeat([K.values.ctypes.data for _, K in terms], [G.nnz for G, _ in terms])
        entries = np.column_stack([addresses, target, source])
        x = aligned(len(sources), pattern.slots, pattern.size, LANES)
        y = aligned(len(targets), pattern.size, LANES)
        y[:] = 0
        return pattern, targets, sources, entries, np.concatenate([G.data for G, _ in terms]), x, y
