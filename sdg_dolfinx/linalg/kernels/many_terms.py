"""A sparse matrix of blocks between data and cells, for many terms whose arrays stay in place."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._environment import compiled
from .simd import DOUBLE_BYTES, add_images, add_outer_products, at_once

GROUP = 12  # Terms that share a pass over the blocks; more are too many streams to prefetch.


class DataBlocks(NamedTuple):
    """Blocks (count, width, size), each between a row (width,) of a datum and a cell (size,)."""

    values: np.ndarray
    rows: np.ndarray
    cells: np.ndarray


class Terms(NamedTuple):
    """For each term, the address of its datum, that of its function on the cells, and a weight."""

    data: np.ndarray
    functions: np.ndarray
    weights: np.ndarray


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
        count, width, _ = blocks.values.shape
        blocks0 = np.intp(blocks.values.ctypes.data)
        y0 = np.intp(terms.functions.ctypes.data)
        x0 = np.intp(terms.data.ctypes.data)
        g0 = np.intp(terms.weights.ctypes.data)
        for first in range(0, len(terms.weights), GROUP):
            last = min(first + GROUP, len(terms.weights))
            for k in range(count):
                block = blocks0 + DOUBLE_BYTES * k * width * size
                y_shift = DOUBLE_BYTES * size * blocks.cells[k]
                x_shift = DOUBLE_BYTES * width * blocks.rows[k]
                shifts = (y_shift, x_shift)
                for t in range(DOUBLE_BYTES * first, DOUBLE_BYTES * last, DOUBLE_BYTES * step):
                    if to_blocks:
                        add_outer_products(y0 + t, x0 + t, shifts, g0 + t, block, width, size)
                    else:
                        add_images(y0 + t, x0 + t, shifts, g0 + t, block, width, size)

    return kernel
