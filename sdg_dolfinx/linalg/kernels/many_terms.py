"""A sparse matrix of blocks between data and cells, for many terms whose arrays stay in place."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._internals import compiled
from ...policy.machine import CACHED_VALUES
from .simd import DOUBLE_BYTES, add_images, add_outer_products, at_once


class DataBlocks(NamedTuple):
    """Blocks (count, width, size), each between a row (width,) of a datum and a cell (size,)."""

    values: np.ndarray
    rows: np.ndarray
    cells: np.ndarray

    @classmethod
    def diagonal(cls, values: np.ndarray) -> "DataBlocks":
        """Return those between each cell and the row of the same number."""
        numbers = np.arange(len(values))
        return cls(values, numbers, numbers)


class Terms(NamedTuple):
    """For each term, the address of its datum, that of its function on the cells, and a weight."""

    data: np.ndarray
    functions: np.ndarray
    weights: np.ndarray


def address(array: np.ndarray) -> int:
    """Return that of an array of doubles without gaps. The caller must keep the array alive."""
    assert array.flags.c_contiguous
    assert array.dtype == float
    return _address(array)


@compiled
def _address(array: np.ndarray) -> int:
    """NumPy's own `ctypes` takes several times as long, and every rank needs one for each term."""
    return array.ctypes.data


def addresses(arrays: np.ndarray) -> np.ndarray:
    """Return the `address` of each array in a stack."""
    return address(arrays[:1]) + arrays.strides[0] * np.arange(len(arrays))


def without_gaps(arrays: np.ndarray) -> np.ndarray:
    """Return a stack, or a copy of it, whose arrays have `addresses`."""
    is_dense = arrays[:1].flags.c_contiguous and arrays.dtype == float
    return arrays if is_dense else np.ascontiguousarray(arrays, float)


def add_to_functions(blocks: DataBlocks, terms: Terms) -> None:
    """Add to the function of each term the weighted product of its datum with the blocks."""
    _run(blocks, terms, to_blocks=False)


def add_to_blocks(blocks: DataBlocks, terms: Terms) -> None:
    """Add to the blocks the weighted outer products of each term's datum and function."""
    _run(blocks, terms, to_blocks=True)


def _run(blocks: DataBlocks, terms: Terms, *, to_blocks: bool) -> None:
    size = blocks.values.shape[2]
    count = len(terms.weights)
    filled = np.arange(count + -count % at_once(size)).clip(max=count - 1)
    weights = terms.weights[filled]
    weights[count:] = 0
    _kernel(size, to_blocks)(blocks, Terms(terms.data[filled], terms.functions[filled], weights))


@cache
def _kernel(size: int, to_blocks: bool) -> Callable[[DataBlocks, Terms], None]:
    step = at_once(size)

    @compiled
    def kernel(blocks: DataBlocks, terms: Terms) -> None:
        values, rows, cells = blocks
        count, width, _ = values.shape
        blocks0 = np.intp(values.ctypes.data)
        y0 = np.intp(terms.functions.ctypes.data)
        x0 = np.intp(terms.data.ctypes.data)
        g0 = np.intp(terms.weights.ctypes.data)
        run = max(CACHED_VALUES // (width * size), 1)
        for first in range(0, count, run):
            for t in range(0, DOUBLE_BYTES * len(terms.weights), DOUBLE_BYTES * step):
                for k in range(first, min(first + run, count)):
                    block = blocks0 + DOUBLE_BYTES * k * width * size
                    y_shift = DOUBLE_BYTES * size * cells[np.uint64(k)]
                    x_shift = DOUBLE_BYTES * width * rows[np.uint64(k)]
                    shifts = (y_shift, x_shift)
                    if to_blocks:
                        add_outer_products(y0 + t, x0 + t, shifts, g0 + t, block, width, size)
                    else:
                        add_images(y0 + t, x0 + t, shifts, g0 + t, block, width, size)

    return kernel
