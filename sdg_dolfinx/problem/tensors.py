"""Pointwise algebra of a diffusion that is a matrix, and the check that it is a valid one."""

from math import isqrt

import numpy as np

from ..mesh.points import MeshPoints
from ..policy.machine import NOISE
from ..ratios import ratios


def as_matrices(entries: np.ndarray) -> np.ndarray:
    """Return entries (..., dim²), row after row, as (..., dim, dim)."""
    dim = isqrt(entries.shape[-1])
    return entries.reshape(*entries.shape[:-1], dim, dim)


def sampled_matrices(values: np.ndarray) -> np.ndarray:
    """Return a field's values (dim², simplices, points) as (simplices, points, dim, dim)."""
    return as_matrices(np.moveaxis(values, 0, -1))


def least_eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """Return the least eigenvalue of each symmetric matrix (..., dim, dim)."""
    if matrices.shape[-1] == 3:
        return _least_of_three(matrices)
    first = matrices[..., 0, 0]
    second = matrices[..., 1, 1]
    return (first + second) / 2 - np.hypot((first - second) / 2, matrices[..., 0, 1])


def _least_of_three(matrices: np.ndarray, doubtful: float = 1e-3) -> np.ndarray:
    """Use the trigonometric formula (Smith, 1961), which is ten times as quick as LAPACK.

    It loses half the digits at a double eigenvalue, so LAPACK gets those that are `doubtful`ly
    small beside the others.
    """
    (a, d, e), (_, b, f), (_, _, c) = np.moveaxis(matrices, (-2, -1), (0, 1))
    mean = (a + b + c) / 3
    a, b, c = a - mean, b - mean, c - mean
    radius = np.sqrt((a * a + b * b + c * c + 2 * (d * d + e * e + f * f)) / 6)
    a, b, c, d, e, f = ratios(np.array([a, b, c, d, e, f]), radius)
    determinants = a * (b * c - f * f) - d * (d * c - e * f) + e * (d * f - b * e)
    angles = np.arccos(determinants.clip(-2, 2) / 2)
    least = mean + 2 * radius * np.cos((angles + 2 * np.pi) / 3)
    is_small = np.abs(least) < doubtful * radius
    least[is_small] = np.linalg.eigvalsh(matrices[is_small])[:, 0]
    return least


def inverses(matrices: np.ndarray) -> np.ndarray:
    """Return the inverse of each symmetric matrix (..., dim, dim)."""
    if matrices.shape[-1] != 2:
        return np.linalg.inv(matrices)
    determinants = matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] ** 2
    return matrices[..., ::-1, ::-1] * [[1, -1], [-1, 1]] / determinants[..., None, None]


def normal_diffusion(values: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return n·a·n (facets, points) of values (1 or dim², facets, points), n (facets, dim)."""
    if len(values) == 1:
        return values[0]
    return np.einsum("fa,fpab,fb->fp", normals, sampled_matrices(values), normals)


def excess_along(values: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return by how much the diffusions along facets exceed `normal_diffusion`, summed."""
    if len(values) == 1:
        return np.zeros(values.shape[1:])
    dim = normals.shape[1]
    return values[:: dim + 1].sum(axis=0) - dim * normal_diffusion(values, normals)


def require_symmetric(values: np.ndarray, points: MeshPoints) -> None:
    """Refuse values (1 or dim², simplices, points) of the diffusion that are not symmetric."""
    if len(values) == 1:
        return
    a = sampled_matrices(values)
    bad = np.abs(a - a.swapaxes(2, 3)).max(axis=(2, 3)) > NOISE * np.abs(values).max(axis=0)
    if bad.any():
        raise ValueError(
            f"diffusion must be a symmetric matrix, but holds {a[bad][0].tolist()} "
            f"at x = {points.coordinates[bad][0]}"
        )


def require_positive(values: np.ndarray, points: MeshPoints) -> np.ndarray:
    """Refuse values (1 or dim², simplices, points) of the mean diffusion that are not positive.

    Returns:
        Their least eigenvalues, (simplices, points).
    """
    singular = 1e-15  # Of the trace: a smaller eigenvalue is the round-off of zero.
    if len(values) == 1:
        least = values[0]
        bad = least <= 0
        fault = "must be positive, but its mean is"
    else:
        require_symmetric(values, points)
        a = sampled_matrices(values)
        least = least_eigenvalues(a)
        bad = least <= singular * np.abs(np.einsum("spaa->sp", a))
        fault = "must be positive definite, but its mean has the eigenvalue"
    if bad.any():
        raise ValueError(f"diffusion {fault} {least[bad][0]:g} at x = {points.coordinates[bad][0]}")
    return least
