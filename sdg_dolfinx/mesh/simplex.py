"""The polynomial basis and quadrature on the reference simplex.

The basis is orthonormal on the reference cell and ordered by degree: the mass matrix of a cell is
|det J| times the identity, and a polynomial rises a degree by padding its coefficients with zeros.
Points are given by their barycentric coordinates, with shape (points, vertices).
"""

from functools import cache
from math import comb, factorial
from typing import Any

import basix
import basix.ufl
import numpy as np

from ..policy.machine import NOISE

SIMPLEX = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
MAX_TABULATED_RULE = 15  # The Xiao-Gimbutas tables end at this degree for tetrahedra.


@cache
def element(dim: int, degree: int, shape: tuple[int, ...] | None = None) -> Any:
    """Return the discontinuous UFL element with the orthonormal basis."""
    variant = basix.LagrangeVariant.legendre
    return basix.ufl.element("DG", SIMPLEX[dim], degree, lagrange_variant=variant, shape=shape)


def basis_size(dim: int, degree: int) -> int:
    """Return the number of basis functions."""
    return comb(degree + dim, dim)


def constant_value(dim: int) -> float:
    """Return the value of the first basis function: a cell mean over the first coefficient."""
    return factorial(dim) ** 0.5


def basis(degree: int, points: np.ndarray, derivatives: int = 0) -> np.ndarray:
    """Return the basis at points: (points, size), or (dim, points, size) for first derivatives."""
    scalar = element(points.shape[1] - 1, degree).basix_element
    table = scalar.tabulate(derivatives, np.ascontiguousarray(points[:, 1:]))[..., 0]
    return table[1:] if derivatives else table[0]


@cache
def quadrature(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return interior points, and positive weights that sum to one, exact to `degree`."""
    rule = basix.QuadratureType.xiao_gimbutas
    if dim == 1 or degree > MAX_TABULATED_RULE:
        rule = basix.QuadratureType.gauss_jacobi
    points, weights = map(np.asarray, basix.make_quadrature(SIMPLEX[dim], max(degree, 1), rule))
    return to_barycentric(points), weights / weights.sum()


@cache
def lattice(dim: int, divisions: int) -> np.ndarray:
    """Return equally spaced points, those on the boundary included."""
    points = basix.create_lattice(SIMPLEX[dim], divisions, basix.LatticeType.equispaced, True)
    return to_barycentric(np.asarray(points))


@cache
def facet_vertices(dim: int) -> np.ndarray:
    """Return the vertices of each facet, (dim + 1, dim); facet f lies opposite vertex f."""
    return np.array([np.delete(np.arange(dim + 1), f) for f in range(dim + 1)])


@cache
def edge_vertices(dim: int) -> np.ndarray:
    """Return the start and the end of each edge, (edges, 2); the start has the lower number."""
    return np.column_stack(np.triu_indices(dim + 1, 1))


@cache
def projector(dim: int, degree: int, rule: int) -> np.ndarray:
    """Return the map (points, size) from values at `quadrature(dim, rule)` to the L² projection."""
    points, weights = quadrature(dim, rule)
    return weights[:, None] * basis(degree, points) / factorial(dim)


@cache
def traces(dim: int, degree: int, rule: int) -> np.ndarray:
    """Return the basis at `quadrature(dim - 1, rule)` on each facet: (facets, points, size)."""
    points, _ = quadrature(dim - 1, rule)
    return np.array([basis(degree, points @ np.eye(dim + 1)[v]) for v in facet_vertices(dim)])


@cache
def facet_projector(dim: int, degree: int, rule: int) -> np.ndarray:
    """Return maps (facets, points, size) from values on a facet to a polynomial on the cell.

    The trace of that polynomial is the L² projection of the values on the facet.
    """
    _, weights = quadrature(dim - 1, rule)
    scales = np.sqrt(weights)[:, None]
    inverses = np.linalg.pinv(scales * traces(dim, degree, rule), rcond=NOISE)
    return scales * inverses.transpose(0, 2, 1)


def restrictions(degree: int, corners: np.ndarray) -> np.ndarray:
    """Return maps (n, size, size) of coefficients to those on sub-simplices with `corners`."""
    dim = corners.shape[1] - 1
    points, _ = quadrature(dim, 2 * degree)
    values = basis(degree, (points @ corners).reshape(-1, dim + 1))
    values = values.reshape(len(corners), len(points), -1)
    return values.transpose(0, 2, 1) @ projector(dim, degree, 2 * degree)


def to_barycentric(points: np.ndarray) -> np.ndarray:
    """Return reference coordinates (points, dim) as barycentric ones."""
    return np.column_stack([1 - points.sum(axis=1), points])
