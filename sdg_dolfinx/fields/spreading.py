"""The kernel of a dispersion tensor."""

import numpy as np

from .._internals import compiled


@compiled
def spreading_matrices(velocities: np.ndarray, along: bool) -> np.ndarray:
    """Return b bᵀ / |b| if `along`, else |b| I less that: (count, dim², n) of (count, dim, n)."""
    count, dim, n = velocities.shape
    matrices = np.empty((count, dim * dim, n))
    speed = np.empty(n)
    factor = np.empty(n)
    sign = 1.0 if along else -1.0
    for k in range(count):
        b = velocities[k]
        speed[:] = 0
        for i in range(dim):
            for p in range(n):
                speed[p] += b[i, p] * b[i, p]
        for p in range(n):
            speed[p] = np.sqrt(speed[p])
            factor[p] = sign / (speed[p] if speed[p] > 0 else 1.0)
        for i in range(dim):
            for j in range(dim):
                diagonal = 1.0 if i == j and not along else 0.0
                entries = matrices[k, dim * i + j]
                for p in range(n):
                    entries[p] = b[i, p] * factor[p] * b[j, p] + diagonal * speed[p]
    return matrices
