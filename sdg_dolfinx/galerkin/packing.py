"""The coefficients of a form on one mesh, packed as DOLFINx's kernels read them."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from dolfinx.fem import IntegralType

from ..linalg.kernels.copies import place_rows
from ..mesh.refined import RefinedMesh
from ..policy.machine import HELD_VALUES
from .symbols import FormData, Home, Named

CELL = IntegralType.cell
INTERIOR = IntegralType.interior_facet
EXTERIOR = IntegralType.exterior_facet

Tables = dict[tuple[IntegralType, int], np.ndarray]


def entities(mesh: RefinedMesh) -> dict[IntegralType, np.ndarray]:
    """Return what each kind of integral runs over: cells, or a cell and its side for each side."""
    facets = mesh.facets
    first = np.column_stack([facets.cell, facets.side])
    return {
        CELL: np.arange(mesh.num_owned),
        INTERIOR: np.column_stack([first[facets.interior], facets.other_cell, facets.other_side]),
        EXTERIOR: first[facets.boundary],
    }


class Place(NamedTuple):
    """Where a table holds a coefficient on one side: some `rows` of its array, from `start` on."""

    kind: IntegralType
    start: int
    width: int
    rows: np.ndarray


class Packing:
    """Fills a table for each integral, and leaves in place what has not changed.

    Args:
        mesh: The mesh.
        coefficients: Those that the kernels read, in their order.
        integrals: The number of cells or facets of each, and the coefficients that it reads.

    Attributes:
        names: Those of the coefficients.
        is_large: Whether the tables are worth freeing between uses.
    """

    def __init__(
        self,
        mesh: RefinedMesh,
        coefficients: list[Named],
        integrals: dict[IntegralType, tuple[int, frozenset[str]]],
    ) -> None:
        self._mesh = mesh
        self.names = [w.name for w in coefficients]
        self._counts = {kind: count for kind, (count, _) in integrals.items()}
        self._width = sum(w.ufl_element().dim for w in coefficients)
        self._places: dict[str, list[Place]] = defaultdict(list)
        for kind, (count, names) in integrals.items():
            start = 0
            for w in coefficients:
                width = w.ufl_element().dim
                if count and w.name in names:
                    for side, rows in enumerate(self._rows(w.home, kind)):
                        self._places[w.name].append(Place(kind, start + side * width, width, rows))
                start += _sides(kind) * width
        num_rows = sum(count * _sides(kind) for kind, count in self._counts.items())
        self.is_large = num_rows * self._width > HELD_VALUES
        self.clear()

    def clear(self) -> None:
        """Free the tables, until they are next needed."""
        self._tables: dict[IntegralType, np.ndarray] = {}
        self._held: dict[str, np.ndarray | None] = {}

    def places(self, name: str, kind: IntegralType) -> list[Place]:
        """Return those of a coefficient in the table of one integral."""
        return [place for place in self._places.get(name, ()) if place.kind == kind]

    def tables(self, arrays: FormData) -> Tables:
        """Return the tables of some arrays. A coefficient with no array is zero."""
        if not self._tables:
            for kind, count in self._counts.items():
                self._tables[kind] = np.zeros((count, _sides(kind) * self._width))
        for name, places in self._places.items():
            array = arrays.get(name)
            if array is self._held.get(name):
                continue
            self._held[name] = array
            if array is not None:
                array = np.ascontiguousarray(array, float).reshape(len(array), places[0].width)
            for kind, start, width, rows in places:
                if array is None:
                    self._tables[kind][:, start : start + width] = 0
                else:
                    place_rows(self._tables[kind], start, array, rows)
        return {(kind, 0): table.reshape(-1, self._width) for kind, table in self._tables.items()}

    def _rows(self, home: Home, kind: IntegralType) -> list[np.ndarray]:
        """Return the rows of an array that each side of an integral reads."""
        facets = self._mesh.facets
        if kind == CELL:
            return [np.arange(self._mesh.num_owned)] if home is Home.CELLS else []
        chosen = facets.interior if kind == INTERIOR else facets.boundary
        numbers = np.arange(len(facets.cell))[chosen]
        if home is Home.BOUNDARY:
            return [np.arange(len(numbers))] if kind == EXTERIOR else []
        if home is Home.FACETS:
            return [numbers]
        if kind == INTERIOR:
            return [facets.cell[numbers], facets.other_cell]
        return [facets.cell[numbers]]


def _sides(kind: IntegralType) -> int:
    """On an interior facet each coefficient has its first side and then the other."""
    return 2 if kind == INTERIOR else 1
