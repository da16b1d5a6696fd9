"""The pattern of dense cell blocks that all the K_i share, and the K_i stored in it."""

import ctypes
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np
from petsc4py import PETSc
from scipy.sparse import bsr_array, csr_array

from ..geometry.grid import Grid
from .assembly import Arrays, Assembler
from .copies import interleave
from .simd import LANES, aligned

SLAB_VALUES = 2**22  # Matrices share allocations up to this size, which get huge memory pages.

_library = ctypes.CDLL(PETSc.__file__)  # petsc4py does not expose the values of a block matrix.


class Pattern:
    """Couples each owned cell with itself and its neighbours: a row has dim + 2 slots for blocks.

    Attributes:
        size: Basis functions in a cell.
        stencil: The local cell in each slot, (tiles, slots, LANES), as the kernel takes it.
    """

    def __init__(self, grid: Grid, size: int) -> None:
        self.grid, self.size, self.slots = grid, size, grid.dim + 2
        facets, local, owned = grid.facets, len(grid.root), grid.num_owned

        # A boundary facet's slot points past the last cell; its block stays zero.
        cells = np.tile(local + np.arange(self.slots), (local, 1))
        cells[:, -1] = np.arange(local)
        cells[facets.cell[facets.interior], facets.side[facets.interior]] = facets.other_cell
        cells[facets.other_cell, facets.other_side] = facets.cell[facets.interior]
        self._cells = np.sort(cells[:owned], axis=1)
        self._filled = self._cells < local
        self._tiles = -(-owned // LANES)
        stencil = np.zeros((self._tiles * LANES, self.slots), dtype=np.int32)
        stencil[:owned] = np.where(self._filled, self._cells, self._cells[:, :1])
        self.stencil = stencil.reshape(self._tiles, LANES, self.slots).transpose(0, 2, 1).copy()
        self._storage = _storage(self._tiles, self.slots * size, size, LANES)

        # PETSc assembles every mode into this matrix, whose rows all have the same length.
        starts, columns = np.arange(owned + 1) * self.slots, self._cells.ravel()
        self._matrix = PETSc.Mat().createBAIJ(
            (owned * size, (local + self.slots) * size),
            size,
            csr=(starts.astype(PETSc.IntType), columns.astype(PETSc.IntType)),
            comm=PETSc.COMM_SELF,
        )
        numbers = np.arange(local, dtype=PETSc.IntType)
        rows = np.where(numbers < owned, numbers, -1)  # PETSc ignores the rows of ghosts.
        self._matrix.setLGMap(
            *(PETSc.LGMap().create(m, size, comm=PETSc.COMM_SELF) for m in (rows, numbers))
        )

    def assemble(self, assembler: Assembler, arrays: Arrays) -> "Blocks":
        """Assemble the matrix of one mode."""
        values = next(self._storage)
        if self._tiles:
            assembler.matrix(self._matrix, arrays)
            handle, pointer = (
                ctypes.c_void_p(self._matrix.handle),
                ctypes.POINTER(ctypes.c_double)(),
            )
            _library.MatSeqBAIJGetArray(handle, ctypes.byref(pointer))
            rows = np.ctypeslib.as_array(pointer, (self.grid.num_owned, self.slots * self.size**2))
            interleave(values.reshape(self._tiles, -1, LANES), rows)
            _library.MatSeqBAIJRestoreArray(handle, ctypes.byref(pointer))
        return Blocks(self, values)

    def by_cell(self, values: np.ndarray) -> bsr_array:
        """Return this rank's rows of a matrix, with global columns."""
        n, grid = self.size, self.grid
        cell, slot = np.nonzero(self._filled)
        blocks = values.reshape(-1, self.slots, n, n, LANES).swapaxes(2, 3)
        columns = grid.cell_map.local_to_global(self._cells[cell, slot].astype(np.int32))
        starts = np.concatenate([[0], np.cumsum(self._filled.sum(axis=1))])
        matrix = bsr_array(
            (
                np.ascontiguousarray(blocks[cell // LANES, slot, :, :, cell % LANES]),
                columns,
                starts,
            ),
            shape=(grid.num_owned * n, grid.num_cells * n),
        )
        matrix.sort_indices()
        return matrix


def _storage(*shape: int) -> Iterator[np.ndarray]:
    """Yield empty arrays of one shape, from allocations that double in size."""
    count = 1
    while True:
        yield from aligned(count, *shape)
        count *= 2 if 2 * count * max(prod(shape), 1) <= SLAB_VALUES else 1


@dataclass(frozen=True, eq=False)
class Blocks:
    """An assembled K_i; `values` is (tiles, slots × size, size, LANES)."""

    pattern: Pattern
    values: np.ndarray

    def by_cell(self) -> bsr_array:
        """Return this rank's rows as dense blocks, with global columns."""
        return self.pattern.by_cell(self.values)

    def to_scipy(self) -> csr_array:
        """Return this rank's rows, with global columns."""
        return self.by_cell().tocsr()
