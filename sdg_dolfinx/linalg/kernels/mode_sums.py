"""Sums over modes (modes, cells, size) in one pass, without temporaries of their size."""

import numpy as np

from ..._environment import compiled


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
