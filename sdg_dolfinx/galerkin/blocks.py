"""The pattern of dense cell blocks that all the K_i share, and the K_i stored in it."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy.sparse import bsr_array, csr_array

from ..geometry.grid import Grid
from .assembly import Arrays, Assembler
from .kernel import LANES, aligned


class Pattern:
    """Couples each owned cell with itself and its neighbours: a row has dim + 2 slots for blocks.

    Args:
        grid: The mesh.
        dofs: The local degrees of freedom, (local cells, size).

    Attributes:
        size: Basis functions in a cell.
        stencil: The local cell in each slot, (tiles, slots, LANES), as the kernel takes it.
    """

    def __init__(self, grid: Grid, dofs: np.ndarray) -> None:
        self.grid, self.size, self.slots = grid, dofs.shape[1], grid.dim + 2
        facets, local, owned, n = grid.facets, len(dofs), grid.num_owned, self.size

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

        # PETSc assembles into this array, whose rows all have the same length.
        self._values = np.zeros((self._tiles * LANES, n, self.slots * n))
        columns = (self._cells[:, None, :, None] * n + np.arange(n)).repeat(n, axis=1)
        starts = np.arange(owned * n + 1) * self.slots * n
        csr = (starts.astype(PETSc.IntType), columns.astype(PETSc.IntType).ravel())
        self._matrix = PETSc.Mat().createAIJWithArrays(
            (owned * n, (local + self.slots) * n),
            (*csr, self._values[:owned].reshape(-1)),
            comm=PETSc.COMM_SELF,
        )
        position = np.argsort(dofs.ravel()).astype(PETSc.IntType)
        rows = np.where(position < owned * n, position, -1)  # PETSc ignores the rows of ghosts.
        self._matrix.setLGMap(
            *(PETSc.LGMap().create(m, comm=PETSc.COMM_SELF) for m in (rows, position))
        )

    def assemble(self, assembler: Assembler, arrays: Arrays) -> "Blocks":
        """Assemble the matrix of one mode."""
        assembler.matrix(self._matrix, arrays)
        values = aligned(self._tiles, self.slots * self.size, self.size, LANES)
        values[:] = self._values.reshape(values.shape[:1] + values.shape[:0:-1]).transpose(
            0, 3, 2, 1
        )
        return Blocks(self, values)

    def to_scipy(self, values: np.ndarray) -> csr_array:
        """Return this rank's rows of a matrix, with global columns."""
        n, grid = self.size, self.grid
        by_cell = values.transpose(0, 3, 2, 1).reshape(-1, n, self.slots, n)[: grid.num_owned]
        columns = grid.cell_map.local_to_global(self._cells[self._filled].astype(np.int32))
        starts = np.concatenate([[0], np.cumsum(self._filled.sum(axis=1))])
        blocks = by_cell.transpose(0, 2, 1, 3)[self._filled]
        matrix = bsr_array(
            (blocks, columns, starts), shape=(grid.num_owned * n, grid.num_cells * n)
        )
        matrix.sort_indices()
        return matrix.tocsr()


@dataclass(frozen=True, eq=False)
class Blocks:
    """An assembled K_i; `values` is (tiles, slots × size, size, LANES)."""

    pattern: Pattern
    values: np.ndarray

    def to_scipy(self) -> csr_array:
        """Return this rank's rows, with global columns."""
        return self.pattern.to_scipy(self.values)
