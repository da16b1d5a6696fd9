"""The pattern of dense cell blocks that all the K_i share, and the K_i stored in it."""

import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil, prod

import numpy as np
from petsc4py import PETSc
from scipy.sparse import bsr_array, csr_array

from ..mesh.refined import RefinedMesh
from ..policy.machine import HELD_VALUES
from .kernels.copies import interleave
from .kernels.simd import LANES, aligned

LARGE_VALUES = 2**24  # A matrix with more is copied in pieces.


class Pattern:
    """Couples each owned cell with itself and its neighbours: a row has dim + 2 slots for blocks.

    Attributes:
        size: Basis functions in a cell.
        neighbours: The local cell in each slot, (owned cells, slots); see `_neighbours`.
        stencil: The local cell in each slot, (tiles, slots, LANES), as the kernel takes it.
    """

    def __init__(self, mesh: RefinedMesh, size: int) -> None:
        self.mesh = mesh
        self.size = size
        self.slots = mesh.dim + 2
        self.neighbours = _neighbours(mesh)
        self._filled = self.neighbours < len(mesh.root_cells)
        self._owned = slice(0, mesh.num_owned)
        self._tiles = ceil(mesh.num_owned / LANES)
        stencil = np.zeros((self._tiles * LANES, self.slots), dtype=np.int32)
        stencil[: mesh.num_owned] = np.where(self._filled, self.neighbours, self.neighbours[:, :1])
        self.stencil = stencil.reshape(self._tiles, LANES, self.slots).transpose(0, 2, 1).copy()
        self._storage = _storage(self._tiles, self.slots * size, size, LANES)
        self._vacant: list[np.ndarray] = []  # The storage of matrices that were dropped.

    def assemble(self, fill: Callable[[PETSc.Mat], None]) -> "Blocks":
        """Return the matrix that `fill` assembles, by local cells, into a PETSc matrix."""
        matrix = self.empty()
        if not self._tiles:
            return matrix
        target = self._target
        fill(target)
        if matrix.values.size <= LARGE_VALUES:
            *_, entries = target.getValuesCSR()
            self._store(matrix, self._owned, entries)
            return matrix
        for cells in self.pieces():
            self._store(matrix, cells, _entries(target, cells))
        del self._target
        target.destroy()
        return matrix

    def pieces(self) -> Iterator[slice]:
        """Yield runs of owned cells, in whole tiles, whose rows are small enough to copy."""
        owned = self.mesh.num_owned
        length = LANES * ceil(HELD_VALUES / (LANES * self.slots * self.size**2))
        for start in range(0, owned, length):
            yield slice(start, min(start + length, owned))

    def blocks(self, values: np.ndarray, cells: slice) -> np.ndarray:
        """Return the entries (cells, slots, row, column) of all owned cells, or of a piece."""
        shape = (self.slots, self.size, self.size)
        tiles = values[_tiles_of(cells)]
        by_lane = tiles.reshape(len(tiles), *shape, LANES).transpose(0, 4, 1, 3, 2)
        return by_lane.reshape(len(tiles) * LANES, *shape)[: cells.stop - cells.start]

    def by_cell(self, values: np.ndarray) -> bsr_array:
        """Return this rank's rows of a matrix, with global columns."""
        starts = np.concatenate([[0], np.cumsum(self._filled.sum(axis=1))])
        # SciPy would sort only a copy of blocks that are not contiguous.
        blocks = np.ascontiguousarray(self.blocks(values, self._owned)[self._filled])
        matrix = bsr_array(
            (blocks, self._global_cells[self._filled], starts),
            shape=(self.mesh.num_owned * self.size, self.mesh.num_cells * self.size),
        )
        matrix.sort_indices()
        return matrix

    def transpose(self, values: np.ndarray) -> "Blocks":
        """Return the transpose of a matrix (collective)."""
        blocks = self.mesh.with_ghosts(self.blocks(values, self._owned))
        columns = self.mesh.with_ghosts(self._global_cells)
        cell, slot = np.nonzero(self._filled)
        neighbour = self.neighbours[cell, slot]
        number = self.mesh.cell_map.local_range[0] + cell
        slot_there = np.argmax(columns[neighbour] == number[:, None], axis=1)
        matrix = self.empty()
        for cells in self.pieces():
            own = slice(*np.searchsorted(cell, [cells.start, cells.stop]))
            mirrored = np.zeros((cells.stop - cells.start, self.slots, self.size, self.size))
            mirrored[cell[own] - cells.start, slot[own]] = blocks[neighbour[own], slot_there[own]]
            self._store(matrix, cells, mirrored.transpose(0, 3, 1, 2))
        return matrix

    def empty(self) -> "Blocks":
        """Return a matrix whose values are yet to be set."""
        place = self._vacant.pop() if self._vacant else next(self._storage)
        values = place.view()
        weakref.finalize(values, self._vacant.append, place)
        return Blocks(self, values)

    def free_work_space(self) -> None:
        """Free the storage of dropped matrices, and the matrix that PETSc assembles into."""
        self._vacant.clear()
        vars(self).pop("_target", None)

    def _store(self, matrix: "Blocks", cells: slice, entries: np.ndarray) -> None:
        """Write the entries (cells, row, slots, column), or those flat, into a matrix."""
        tiles = matrix.values[_tiles_of(cells)]
        places = np.arange(self.slots * self.size**2).reshape(self.size, -1)
        rows = entries.reshape(cells.stop - cells.start, -1)
        interleave(tiles.reshape(len(tiles), -1, LANES), rows, places.T.ravel())

    @cached_property
    def _global_cells(self) -> np.ndarray:
        """The global number of the cell in each slot, or -1, (owned cells, slots)."""
        numbers = np.full(self.neighbours.shape, -1)
        local = self.neighbours[self._filled].astype(np.int32)
        numbers[self._filled] = self.mesh.cell_map.local_to_global(local)
        return numbers

    @cached_property
    def _target(self) -> PETSc.Mat:
        """The matrix that PETSc assembles every mode into; its rows all have the same length.

        One over arrays of our own would spare a copy, but petsc4py makes those without blocks, and
        inserting entry by entry takes more than twice as long.
        """
        size = self.size
        owned = self.mesh.num_owned
        local = len(self.mesh.root_cells)
        starts = np.arange(owned + 1, dtype=PETSc.IntType) * self.slots
        matrix = PETSc.Mat().createBAIJ(
            (owned * size, (local + self.slots) * size),
            size,
            csr=(starts, self.neighbours.ravel().astype(PETSc.IntType)),
            comm=PETSc.COMM_SELF,
        )
        numbers = np.arange(local, dtype=PETSc.IntType)
        without_ghosts = np.where(numbers < owned, numbers, -1)  # PETSc ignores negative rows.
        matrix.setLGMap(
            PETSc.LGMap().create(without_ghosts, size, comm=PETSc.COMM_SELF),
            PETSc.LGMap().create(numbers, size, comm=PETSc.COMM_SELF),
        )
        return matrix


def _tiles_of(cells: slice) -> slice:
    return slice(cells.start // LANES, ceil(cells.stop / LANES))


def _entries(matrix: PETSc.Mat, cells: slice) -> np.ndarray:
    """Return the entries in the rows of some cells, flat."""
    size = matrix.getBlockSize()
    _, width = matrix.getSize()
    count = cells.stop - cells.start
    rows = PETSc.IS().createStride(count * size, cells.start * size, 1, PETSc.COMM_SELF)
    columns = PETSc.IS().createStride(width, 0, 1, PETSc.COMM_SELF)
    *_, entries = matrix.createSubMatrix(rows, columns).getValuesCSR()
    return entries


def _neighbours(mesh: RefinedMesh) -> np.ndarray:
    """Return each owned cell and its neighbours, ascending, (owned cells, dim + 2).

    A boundary facet's slot points past the last local cell, and its block stays zero.
    """
    facets = mesh.facets
    local = len(mesh.root_cells)
    cells = np.tile(local + np.arange(mesh.dim + 2), (local, 1))
    cells[:, -1] = np.arange(local)
    cells[facets.cell[facets.interior], facets.side[facets.interior]] = facets.other_cell
    cells[facets.other_cell, facets.other_side] = facets.cell[facets.interior]
    return np.sort(cells[: mesh.num_owned], axis=1)


def _storage(*shape: int) -> Iterator[np.ndarray]:
    """Yield empty arrays of one shape, from allocations that double in size."""
    count = 1
    while True:
        yield from aligned(count, *shape)
        if 2 * count * max(prod(shape), 1) <= HELD_VALUES:
            count *= 2


@dataclass(frozen=True, eq=False)
class Blocks:
    """An assembled K_i; `values` is (tiles, slots × size, size, LANES)."""

    pattern: Pattern
    values: np.ndarray

    @cached_property
    def transposed(self) -> "Blocks":
        """The transpose (collective)."""
        return self.pattern.transpose(self.values)

    def plus(self, factor: float, other: "Blocks") -> "Blocks":
        """Return the sum with a multiple of another matrix on the same mesh."""
        result = self.pattern.empty()
        np.add(self.values, factor * other.values, out=result.values)
        return result

    def pieces(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield runs of owned cells, each with its entries (cells, slots, row, column)."""
        for cells in self.pattern.pieces():
            yield cells, self.pattern.blocks(self.values, cells)

    def by_cell(self) -> bsr_array:
        """Return this rank's rows as dense blocks, with global columns."""
        return self.pattern.by_cell(self.values)

    def to_scipy(self) -> csr_array:
        """Return this rank's rows, with global columns."""
        return self.by_cell().tocsr()
