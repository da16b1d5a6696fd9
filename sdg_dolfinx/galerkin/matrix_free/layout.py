"""Which rows of the data meet which cells in the integrals of K(d) u."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from dolfinx.fem import IntegralType

from ...linalg.kernels.by_element import Integral
from ...linalg.kernels.many_terms import DataBlocks
from ...mesh.refined import RefinedMesh
from ..packing import CELL, Packing, entities


class _Pairs(NamedTuple):
    """The pairs of a local cell and a row of one datum, ascending, and where their blocks start."""

    cells: np.ndarray
    rows: np.ndarray
    width: int
    start: int


class Layout:
    """Lays out a block (width of the datum, size) for each such pair, all in one flat array.

    Args:
        mesh: The mesh.
        packing: That of the action's coefficients.
        kernels: The address of the C function of each integral.
        names: The data.
        size: The number of basis functions in a cell.

    Attributes:
        length: That of the flat array.
        integrals: Those that read some of the data.
    """

    def __init__(
        self,
        mesh: RefinedMesh,
        packing: Packing,
        kernels: Mapping[IntegralType, int],
        names: tuple[str, ...],
        size: int,
    ) -> None:
        self.length = 0
        self._mesh = mesh
        self._packing = packing
        self._size = size
        self._pairs: dict[str, _Pairs] = {}
        self._cells = {kind: _cells_and_facets(mesh, kind)[0] for kind in kernels}
        starts: dict[IntegralType, list[np.ndarray]] = {kind: [] for kind in kernels}
        for name in names:
            for kind, own in self._lay_out(name):
                starts[kind].append(own)
        self.integrals = {
            kind: self._integral(kind, kernel, np.stack(starts[kind], axis=1))
            for kind, kernel in kernels.items()
            if starts[kind]
        }

    @property
    def names(self) -> list[str]:
        """The data that some integral reads on this rank."""
        return list(self._pairs)

    def on_owned(self, flat: np.ndarray, name: str) -> DataBlocks:
        """Return a view of the blocks of one datum with the owned cells."""
        blocks = self._blocks(flat, name)
        owned = blocks.cells.searchsorted(self._mesh.num_owned)
        return DataBlocks(*(array[:owned] for array in blocks))

    def on_ghosts(self, flat: np.ndarray, name: str) -> DataBlocks:
        """Return the same with the ghosts, which are numbered from 0."""
        values, rows, cells = self._blocks(flat, name)
        owned = cells.searchsorted(self._mesh.num_owned)
        return DataBlocks(values[owned:], rows[owned:], cells[owned:] - self._mesh.num_owned)

    def _blocks(self, flat: np.ndarray, name: str) -> DataBlocks:
        cells, rows, width, start = self._pairs[name]
        values = flat[start : start + len(cells) * width * self._size]
        return DataBlocks(values.reshape(len(cells), width, self._size), rows, cells)

    def _lay_out(self, name: str) -> list[tuple[IntegralType, np.ndarray]]:
        """Append the blocks of a datum; return their starts (entities, sides) for each place."""
        places = [place for kind in self._cells for place in self._packing.places(name, kind)]
        if not places:
            return []
        num_rows = 1 + max(place.rows.max() for place in places)
        keys = [self._cells[place.kind] * num_rows + place.rows[:, None] for place in places]
        distinct = np.unique(np.concatenate([each.ravel() for each in keys]))
        pairs = _Pairs(*np.divmod(distinct, num_rows), places[0].width, self.length)
        self._pairs[name] = pairs
        block = pairs.width * self._size
        self.length += len(distinct) * block
        return [
            (place.kind, pairs.start + block * distinct.searchsorted(own))
            for place, own in zip(places, keys, strict=True)
        ]

    def _integral(self, kind: IntegralType, kernel: int, starts: np.ndarray) -> Integral:
        mesh = self._mesh.dolfinx_mesh
        cells, facets = _cells_and_facets(self._mesh, kind)
        permutations = mesh.topology.get_facet_permutations().reshape(-1, self._mesh.dim + 1)
        places = [place for name in self._pairs for place in self._packing.places(name, kind)]
        return Integral(
            kernel,
            vertices=np.ascontiguousarray(mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]),
            facets=np.ascontiguousarray(facets, np.intc),
            permutations=np.ascontiguousarray(permutations[cells, facets]),
            cells=cells,
            u_columns=np.array([place.start for place in self._packing.places("u", kind)]),
            data_columns=np.array([place.start for place in places]),
            widths=np.array([place.width for place in places]),
            blocks=np.ascontiguousarray(starts),
        )


def _cells_and_facets(mesh: RefinedMesh, kind: IntegralType) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell on each side of each entity, and the facet's number in it."""
    rows = entities(mesh)[kind]
    if kind == CELL:  # Its kernel reads no facet.
        rows = np.column_stack([rows, np.zeros_like(rows)])
    return np.ascontiguousarray(rows[:, 0::2], np.intp), rows[:, 1::2]
