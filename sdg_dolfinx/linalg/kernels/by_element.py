"""Calls the UFCx kernel of one integral of K(d) u with unit vectors, on each cell or facet.

The action is linear in the data d as well as in u. So it is known from *blocks* (width, size), one
for each pair of a row of the data and a cell that meet in some integral.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir

from ..._internals import compiled, intrinsic


class Integral(NamedTuple):
    """One integral on all its entities, each of which has one or two sides."""

    kernel: int  # The address of `tabulate_tensor`.
    vertices: np.ndarray  # (entities, sides, dim + 1, 3)
    facets: np.ndarray  # (entities, sides): the number of the facet in the cell
    permutations: np.ndarray  # (entities, sides)
    cells: np.ndarray  # (entities, sides)
    u_columns: np.ndarray  # (sides,): where u starts in a row of the table
    data_columns: np.ndarray  # (places,): where each datum starts, for each side that has it
    widths: np.ndarray  # (places,)
    blocks: np.ndarray  # (entities, places, sides): where each block starts


@intrinsic
def _call(_: Any, function: Any, pointers: Any) -> Any:
    """Call the C function at an address with a tuple of addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer] * len(pointers))
        addresses = [builder.extract_value(arguments[1], k) for k in range(len(pointers))]
        callee = builder.inttoptr(arguments[0], kind.as_pointer())
        builder.call(callee, [builder.inttoptr(address, pointer) for address in addresses])

    return numba.void(function, pointers), generate


@compiled
def add_derivatives(blocks: np.ndarray, integral: Integral, table: np.ndarray, size: int) -> None:
    """Add to flat blocks the images of unit data, for a table that holds all but the data."""
    sides = integral.cells.shape[1]
    row = np.empty(table.shape[1])
    image = np.zeros(sides * size)
    for e in range(len(table)):
        _copy(row, table[e])
        pointers = _pointers(integral, e, image, row)
        for place in range(len(integral.widths)):
            for k in range(integral.widths[place]):
                row[integral.data_columns[place] + k] = 1.0
                _call(integral.kernel, pointers)
                row[integral.data_columns[place] + k] = 0.0
                for side in range(sides):
                    start = integral.blocks[e, place, side] + k * size
                    _move(blocks[start : start + size], image[side * size :])


@compiled
def add_action(out: np.ndarray, integral: Integral, table: np.ndarray, blocks: np.ndarray) -> None:
    """Add to `out` (local cells, size) the action on flat blocks that hold sums of d ⊗ u."""
    sides = integral.cells.shape[1]
    size = out.shape[1]
    row = np.empty(table.shape[1])
    image = np.zeros(sides * size)
    for e in range(len(table)):
        _copy(row, table[e])
        pointers = _pointers(integral, e, image, row)
        for side in range(sides):
            for j in range(size):
                for place in range(len(integral.widths)):
                    start = integral.blocks[e, place, side] + j
                    _copy(
                        row[integral.data_columns[place] :][: integral.widths[place]],
                        blocks[start::size],
                    )
                row[integral.u_columns[side] + j] = 1.0
                _call(integral.kernel, pointers)
                row[integral.u_columns[side] + j] = 0.0
        for side in range(sides):
            _move(out[integral.cells[e, side]], image[side * size :])


@compiled
def _pointers(integral: Integral, e: int, image: np.ndarray, row: np.ndarray) -> tuple[Any, ...]:
    """Return the arguments of the kernel on an entity."""
    unused = np.uintp(0)
    return (
        image.ctypes.data,
        row.ctypes.data,
        unused,
        integral.vertices[e].ctypes.data,
        integral.facets[e].ctypes.data,
        integral.permutations[e].ctypes.data,
        unused,
    )


@compiled
def _copy(out: np.ndarray, values: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = values[k]


@compiled
def _move(out: np.ndarray, values: np.ndarray) -> None:
    """Add the first values to `out`, and clear them."""
    for k in range(len(out)):
        out[k] += values[k]
        values[k] = 0.0
