"""The integrals of a linear form, each on its own cells or facets, before they are summed."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from dolfinx.fem import IntegralType

from ...linalg.kernels.by_element import tabulate
from ..assembly import Assembler, entities
from ..packing import CELL
from ..symbols import FormData


class Places(NamedTuple):
    """Where the values of some coefficients stand.

    Attributes:
        columns: In the table of an integral, (width,).
        positions: In their arrays, flattened and joined, (entities, width).
    """

    columns: np.ndarray
    positions: np.ndarray


class Integral:
    """One integral of a form that acts on "u", with some coefficients filled in.

    Args:
        assembler: That of the form.
        kind: The kind of integral.
        arrays: The coefficients; those with no array are zero.

    Attributes:
        u: The places of u. They are those of the test functions too.
    """

    def __init__(self, assembler: Assembler, kind: IntegralType, arrays: FormData) -> None:
        self._packing = assembler.packing
        self._kind = kind
        self._kernel = assembler.kernels[kind]
        self._geometry = _geometry(assembler, kind)
        count = len(self._geometry[0])
        self._table = assembler.tables(arrays)[kind, 0].reshape(count, -1).copy()
        self.u = self.places({"u": 0})

    def places(self, starts: Mapping[str, int]) -> Places:
        """Return those of some coefficients, whose joined arrays begin at `starts`."""
        columns = [np.empty(0, int)]
        positions = [np.empty((len(self._table), 0), int)]
        for name, start in starts.items():
            for place in self._packing.places(name, self._kind):
                within = np.arange(place.width)
                columns.append(place.start + within)
                positions.append(start + place.width * place.rows[:, None] + within)
        return Places(np.hstack(columns), np.hstack(positions))

    def derivative(self, data: Places) -> np.ndarray:
        """Return the matrices from data to element vectors, (entities, size, width)."""
        images = np.zeros((len(data.columns), *self.u.positions.shape))
        for column, image in zip(data.columns, images, strict=True):
            self._add_with_unit(column, image)
        return np.ascontiguousarray(np.moveaxis(images, 0, -1))

    def of_outer_products(self, data: Places, products: np.ndarray) -> np.ndarray:
        """Return the element vectors for sums of u ⊗ data, (entities, size, width)."""
        images = np.zeros(self.u.positions.shape)
        for column, values in zip(self.u.columns, products.swapaxes(0, 1), strict=True):
            self._table[:, data.columns] = values
            self._add_with_unit(column, images)
        return images

    def _add_with_unit(self, column: int, images: np.ndarray) -> None:
        self._table[:, column] = 1
        tabulate(self._kernel, images, self._table, *self._geometry)
        self._table[:, column] = 0


def _geometry(
    assembler: Assembler, kind: IntegralType
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the vertices, sides and permutations of each entity, as its kernel takes them."""
    mesh = assembler.mesh.dolfinx_mesh
    rows = entities(assembler.mesh)[kind]
    if kind == CELL:  # Its kernel reads no side.
        rows = np.column_stack([rows, np.zeros_like(rows)])
    cells = rows[:, 0::2]
    sides = rows[:, 1::2]
    vertices = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    permutations = mesh.topology.get_facet_permutations().reshape(-1, assembler.mesh.dim + 1)
    return (
        np.ascontiguousarray(vertices),
        np.ascontiguousarray(sides, np.intc),
        np.ascontiguousarray(permutations[cells, sides]),
    )
