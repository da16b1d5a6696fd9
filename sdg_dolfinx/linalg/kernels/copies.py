"""Copies between arrays; compiled where rows are so short that NumPy's loops would dominate."""

import numpy as np

from ..._internals import compiled
from .simd import LANES


def padded(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a copy that zeros fill up to a shape."""
    result = np.zeros(shape)
    result[tuple(map(slice, array.shape))] = array
    return result


@compiled
def interleave(tiles: np.ndarray, rows: np.ndarray, order: np.ndarray) -> None:
    """Copy rows[:, order] (cells, values) into tiles (tiles, values, LANES), padded with zeros."""
    for tile in range(len(tiles)):
        for k in range(rows.shape[1]):
            column = np.uint64(order[k])
            for lane in range(LANES):
                cell = np.uint64(tile * LANES + lane)
                tiles[tile, k, lane] = rows[cell, column] if cell < len(rows) else 0.0


@compiled
def place_rows(table: np.ndarray, start: int, array: np.ndarray, rows: np.ndarray) -> None:
    """Write array[rows] into the columns of a table from `start` on."""
    for i in range(len(table)):
        row = np.uint64(rows[i])
        if row >= len(array):
            raise IndexError("an array has too few rows for its cells or facets")
        for k in range(array.shape[1]):
            table[i, np.uint64(start + k)] = array[row, k]
