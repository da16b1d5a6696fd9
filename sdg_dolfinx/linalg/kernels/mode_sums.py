"""Sums over modes (modes, cells, size) in one pass, without temporaries of their size."""

import numpy as np

from ..._internals import compiled
from .many_terms import DataBlocks, Terms, add_to_blocks, add_to_functions, addresses, without_gaps

BATCH = 24  # Modes whose images are held at a time.


def outer_products(u: np.ndarray, v: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return Σ_m weights[m] u[m, c] ⊗ v[m, c] for each cell, (cells, size of u, size of v)."""
    u = without_gaps(u)
    v = without_gaps(v)
    sums = np.zeros((*u.shape[1:], v.shape[2]))
    terms = Terms(addresses(u), addresses(v), np.asarray(weights, float))
    add_to_blocks(DataBlocks.diagonal(sums), terms)
    return sums


def quadratic_forms(matrices: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Return v[m, c] · matrices[c] v[m, c], (modes, cells), for matrices (cells, size, size)."""
    blocks = DataBlocks.diagonal(np.ascontiguousarray(matrices))
    result = np.empty(v.shape[:2])
    work = np.empty(v[:BATCH].shape)
    for start in range(0, len(v), BATCH):
        batch = np.ascontiguousarray(v[start : start + BATCH], float)
        images = work[: len(batch)]
        images[:] = 0
        add_to_functions(blocks, Terms(addresses(batch), addresses(images), np.ones(len(batch))))
        result[start : start + BATCH] = dots(batch, images)
    return result


def dots(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Return the sums of u v along the last axis, which is too short for NumPy's loops."""
    return _dots(_rows(u), _rows(v)).reshape(u.shape[:-1])


def _rows(array: np.ndarray) -> np.ndarray:
    """Return one type of array for all, so that a kernel is compiled once."""
    rows = np.ascontiguousarray(array, float).reshape(-1, array.shape[-1])
    rows.flags.writeable = False
    return rows


@compiled
def _dots(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    result = np.empty(len(u))
    for row in range(len(u)):
        total = 0.0
        for k in range(u.shape[1]):
            total += u[row, k] * v[row, k]
        result[row] = total
    return result


@compiled
def squared_distances(
    v: np.ndarray, u: np.ndarray, modes: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return Σ_c weights[c] |v[m, c] - u[m, c]|² for some modes; zeros fill up a smaller `u`."""
    result = np.empty(len(modes))
    for place, mode in enumerate(modes):
        shared = u.shape[2] if mode < len(u) else 0
        whole = 0.0
        for cell in range(v.shape[1]):
            own = 0.0
            for k in range(shared):
                own += (v[np.uint64(mode), cell, k] - u[np.uint64(mode), cell, k]) ** 2
            for k in range(shared, v.shape[2]):
                own += v[np.uint64(mode), cell, np.uint64(k)] ** 2
            whole += weights[cell] * own
        result[place] = whole
    return result
