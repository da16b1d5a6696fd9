"""The operator Σ G_i ⊗ K_i, which is never assembled.

It acts on arrays (modes, owned cells, size). Flattened, they are this rank's part of a PETSc Vec.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..mesh.refined import RefinedMesh
from .blocks import Blocks
from .kernels.kronecker_kernel import kronecker_kernel
from .kernels.simd import LANES, aligned


@dataclass(frozen=True, eq=False)
class MatrixFree:
    """A K_i that is not assembled: functions from (local cells, size) to (owned cells, size)."""

    apply: Callable[[np.ndarray], np.ndarray]
    apply_transposed: Callable[[np.ndarray], np.ndarray]

    @property
    def transposed(self) -> "MatrixFree":
        """The transpose."""
        return MatrixFree(self.apply_transposed, self.apply)


Term = tuple[csr_array, Blocks | MatrixFree]
# A nonzero of a G; `address` is that of its K, or 0 if that is not assembled.
ENTRY = np.dtype(
    [*((name, np.intp) for name in ("term", "row", "column", "address")), ("value", float)]
)


def rows_of(G: csr_array) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each row of G that is not empty, with its columns and values."""
    for row in np.flatnonzero(np.diff(G.indptr)):
        span = slice(G.indptr[row], G.indptr[row + 1])
        yield int(row), G.indices[span], G.data[span]


@dataclass(frozen=True, eq=False)
class KroneckerSum:
    """Σ G ⊗ K over a list of terms (G, K). Nothing is assumed of the G but that they are sparse.

    Attributes:
        mesh: The mesh.
        terms: The terms.
        entries: The nonzeros of the G that count, by term and row; by default all of them.
    """

    mesh: RefinedMesh
    terms: Sequence[Term]
    entries: np.ndarray | None = None

    def add_to(self, out: np.ndarray, u: np.ndarray, scale: float = 1.0) -> np.ndarray:
        """Add `scale` times the product with `u` to `out`, and return that (collective)."""
        ghosts = self.mesh.ghosts(u, axis=1)
        if self._plan:
            pattern, targets, sources, entries, values, *work = self._plan
            kernel, u = kronecker_kernel(pattern.size, pattern.slots), np.ascontiguousarray(u)
            kernel(
                out, u, ghosts, pattern.stencil, targets, sources, entries, scale * values, *work
            )
        for K, row, columns, weights in self._matrix_free:
            local = np.concatenate([u[columns], ghosts[columns]], axis=1)
            combined = np.dot(scale * weights, local.reshape(len(columns), -1))
            out[row] += K.apply(combined.reshape(local.shape[1:]))
        return out

    @cached_property
    def transposed(self) -> "KroneckerSum":
        """Σ Gᵀ ⊗ Kᵀ (collective)."""
        terms = [(G.T.tocsr(), K.transposed) for G, K in self.terms]
        if self.entries is None:
            return KroneckerSum(self.mesh, terms)
        entries = self.entries.copy()
        entries["row"] = self.entries["column"]
        entries["column"] = self.entries["row"]
        entries["address"] = np.array([_address(K) for _, K in terms])[entries["term"]]
        return KroneckerSum(self.mesh, terms, np.sort(entries, order=["term", "row", "column"]))

    def part(self, rows: np.ndarray, columns: np.ndarray) -> "KroneckerSum":
        """Return the operator that keeps only the entries of the G in two masks."""
        entries = self._entries
        return replace(self, entries=entries[rows[entries["row"]] & columns[entries["column"]]])

    @cached_property
    def _entries(self) -> np.ndarray:
        if self.entries is not None:
            return self.entries
        entries, start = np.empty(sum(len(G.data) for G, _ in self.terms), ENTRY), 0
        for term, (G, K) in enumerate(self.terms):
            own, start = entries[start : start + len(G.data)], start + len(G.data)
            own["term"], own["column"], own["value"] = term, G.indices, G.data
            own["row"] = G.indptr.searchsorted(np.arange(len(own)), side="right") - 1
            own["address"] = _address(K)
        return entries

    @cached_property
    def _matrix_free(self) -> list[tuple[Any, int, np.ndarray, np.ndarray]]:
        """Each K that is a function, with each row of its G and that row's columns and values."""
        entries = self._entries[self._entries["address"] == 0]
        ends = np.flatnonzero(np.diff(entries["term"]) | np.diff(entries["row"])) + 1
        return [
            (self.terms[row["term"][0]][1], row["row"][0], row["column"], row["value"])
            for row in np.split(entries, ends)
            if len(row)
        ]

    @cached_property
    def _plan(self) -> tuple[Any, ...]:
        """The nonzeros of all the assembled terms, and work space, as the kernel takes them."""
        entries = self._entries[self._entries["address"] != 0]
        if not len(entries):
            return ()
        pattern = next(K.pattern for _, K in self.terms if isinstance(K, Blocks))
        targets, target = np.unique(entries["row"], return_inverse=True)
        sources, source = np.unique(entries["column"], return_inverse=True)
        places = np.column_stack([entries["address"], target, source])
        x = aligned(len(sources), pattern.slots, pattern.size, LANES)
        y = aligned(len(targets), pattern.size, LANES)
        y[:] = 0
        return pattern, targets, sources, places, entries["value"], x, y


def _address(K: Blocks | MatrixFree) -> int:
    return K.values.ctypes.data if isinstance(K, Blocks) else 0
