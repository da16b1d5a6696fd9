"""The operator Σ G_i ⊗ K_i, which is never assembled.

It acts on arrays (modes, owned cells, size). Flattened, they are this rank's part of a PETSc Vec.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..mesh.refined import RefinedMesh
from .blocks import Blocks, Pattern
from .kernels.kronecker_kernel import kronecker_kernel
from .kernels.simd import LANES, aligned
from .sparse_entries import nonzeros
from .unassembled import MatrixFree, Unassembled

Term = tuple[csr_array, Blocks | MatrixFree]
UNASSEMBLED = 0  # The address of a K that has none.
# A nonzero of a G; `address` is that of its K.
ENTRY = np.dtype(
    [
        ("term", np.intp),
        ("row", np.intp),
        ("column", np.intp),
        ("address", np.intp),
        ("value", float),
    ]
)


@dataclass(frozen=True, eq=False)
class _KernelPlan:
    """The nonzeros of all the assembled terms, and work space, as the kernel takes them."""

    pattern: Pattern
    targets: np.ndarray  # The rows that some G touches.
    sources: np.ndarray  # The columns that some G touches.
    places: np.ndarray  # (nonzeros, 3): the address of K, and places in those two.
    values: np.ndarray  # (nonzeros,)
    gathered: np.ndarray  # Work space (sources, slots, size, LANES).
    sums: np.ndarray  # Work space (targets, size, LANES), zero between products.

    def add_to(self, out: np.ndarray, u: np.ndarray, ghosts: np.ndarray, scale: float) -> None:
        kernel = kronecker_kernel(self.pattern.size, self.pattern.slots)
        kernel(
            out,
            u,
            ghosts,
            self.pattern.stencil,
            self.targets,
            self.sources,
            self.places,
            scale * self.values,
            self.gathered,
            self.sums,
        )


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
        u = np.ascontiguousarray(u)
        for part in (self._plan, self._unassembled):
            if part:
                part.add_to(out, u, ghosts, scale)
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
        kept = rows[entries["row"]] & columns[entries["column"]]
        return replace(self, entries=entries[kept])

    def rows(self, chosen: np.ndarray) -> "KroneckerSum":
        """Return the operator from all the modes to those in a mask, which it numbers anew."""
        entries = self._entries[chosen[self._entries["row"]]]
        entries["row"] = chosen.cumsum()[entries["row"]] - 1
        return replace(self, entries=entries)

    @cached_property
    def without_mean(self) -> "KroneckerSum":
        """The operator without its first term."""
        return replace(self, entries=self._entries[self._entries["term"] > 0])

    def is_mean_on(self, modes: np.ndarray) -> bool:
        """Return whether only the first term couples the modes in a mask with one another."""
        return not len(self.without_mean.part(modes, modes)._entries)

    @cached_property
    def _entries(self) -> np.ndarray:
        if self.entries is not None:
            return self.entries
        entries = np.empty(sum(len(G.data) for G, _ in self.terms), ENTRY)
        couplings = [G for G, _ in self.terms]
        entries["term"], entries["row"], entries["column"] = nonzeros(couplings)
        entries["value"] = np.concatenate([np.empty(0), *(G.data for G in couplings)])
        entries["address"] = np.array([_address(K) for _, K in self.terms])[entries["term"]]
        return entries

    @cached_property
    def _unassembled(self) -> Unassembled | None:
        """The nonzeros whose K is not assembled, if there are any."""
        entries = self._entries[self._entries["address"] == UNASSEMBLED]
        if not len(entries):
            return None
        matrices = {k: K for k, (_, K) in enumerate(self.terms) if isinstance(K, MatrixFree)}
        return Unassembled(matrices, entries)

    @cached_property
    def _plan(self) -> _KernelPlan | None:
        """What the kernel needs for the assembled terms, if there are any."""
        entries = self._entries[self._entries["address"] != UNASSEMBLED]
        if not len(entries):
            return None
        pattern = next(K.pattern for _, K in self.terms if isinstance(K, Blocks))
        targets, target = np.unique(entries["row"], return_inverse=True)
        sources, source = np.unique(entries["column"], return_inverse=True)
        places = np.column_stack([entries["address"], target, source])
        gathered = aligned(len(sources), pattern.slots, pattern.size, LANES)
        sums = aligned(len(targets), pattern.size, LANES)
        sums[:] = 0
        return _KernelPlan(pattern, targets, sources, places, entries["value"], gathered, sums)


def _address(K: Blocks | MatrixFree) -> int:
    return K.values.ctypes.data if isinstance(K, Blocks) else UNASSEMBLED
