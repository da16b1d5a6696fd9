"""Exact integrals of polynomials over the parts of a domain that lie in the cells of a grid.

The divergence theorem turns them into integrals over the domain's boundary, so neither their cost
nor their value depends on how the interior was meshed.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..covariances import Array

#: Boundary pieces integrated at once: about 20 MB of work arrays in 3D.
CHUNK = 2048


@dataclass(frozen=True)
class Boundary:
    """The oriented boundary of a domain, scaled so that its bounding box is the unit cube.

    Attributes:
        corners: The facets' vertices, shape (facets, dim, dim), with the coordinate last.
        signs: +1 where the order of the vertices gives the outward normal, else -1.
    """

    corners: Array
    signs: Array


def find_boundary(points: Array, cells: NDArray[np.integer]) -> Boundary:
    """Return the boundary of the simplices `cells` (C, dim + 1) with vertices `points` (V, dim)."""
    dim = points.shape[1]
    cells = np.sort(cells, axis=1).astype(np.int64)
    orientation = np.sign(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    facets = np.concatenate([np.delete(cells, i, axis=1) for i in range(dim + 1)])
    signs = np.concatenate([(-1) ** i * orientation for i in range(dim + 1)])
    order = np.lexsort((*facets.T[2:], facets[:, 0] * len(points) + facets[:, 1]))
    facets = facets[order]
    differs = (facets[1:] != facets[:-1]).any(axis=1)
    first = np.flatnonzero(np.r_[True, differs])
    net = np.add.reduceat(signs[order], first)  # the two sides of an interior facet cancel
    outer = net != 0
    return Boundary(points[facets[first[outer]]], net[outer])


def cell_moments(boundary: Boundary, shape: tuple[int, ...], degree: int) -> Array:
    """Integrate monomials over the domain's part of each cell of a grid on the unit cube.

    Args:
        boundary: The domain.
        shape: The number of cells along each axis.
        degree: The highest power of each coordinate.

    Returns:
        Shape (cells, (degree + 1)^dim), both in C order. Each cell has its own coordinates, in
        which it is the unit cube.
    """
    dim = len(shape)
    size = degree + 1
    corners, signs = _cut(boundary.corners * shape, boundary.signs, shape)
    cells = np.clip(corners.mean(axis=1).astype(np.intp), 0, np.array(shape) - 1)
    areas = signs * np.linalg.det(corners[:, 1:, 1:] - corners[:, :1, 1:])  # normal to axis 0
    nodes, weights = _facet_rule(dim, dim * degree + 1)
    # For each cell, the boundary integrals of x^0 ... x^(degree + 1) times the other monomials.
    fluxes = np.zeros((*shape, size + 1, size ** (dim - 1)))
    for start in range(0, len(cells), CHUNK):
        chunk = slice(start, start + CHUNK)
        x = nodes @ (corners[chunk] - cells[chunk, None])  # (pieces, nodes, dim)
        powers = np.vander(x.ravel(), size + 1, increasing=True).reshape(*x.shape, size + 1)
        across = np.outer(areas[chunk], weights)[..., None]
        for axis in range(1, dim):
            monomials = powers[:, :, axis, None, :size]
            across = (across[..., None] * monomials).reshape(*x.shape[:2], -1)
        along = powers[:, :, 0].transpose(0, 2, 1)  # (pieces, powers, nodes)
        np.add.at(fluxes, tuple(cells[chunk].T), along @ across)
    # The antiderivative along axis 0 stays constant behind its cell, where later pieces meet it.
    behind = np.cumsum(fluxes[::-1, ..., :1, :], axis=0)[::-1] - fluxes[..., :1, :]
    moments = (fluxes[..., 1:, :] + behind) / np.arange(1, size + 1)[:, None]
    return moments.reshape(-1, size**dim)


def _cut(corners: Array, signs: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Split facets, keeping their orientation, until none crosses a plane of the integer grid."""
    for axis, count in enumerate(shape):
        # Widely spaced planes come first, so that a facet never crosses two of the current ones.
        for spacing in 2 ** np.arange(count.bit_length())[::-1]:
            for _ in range(len(shape) - 1):  # a plane crosses one edge in 2D and two in 3D
                x = corners[:, :, axis]
                plane = (np.floor(x.min(axis=1) / spacing) + 1) * spacing
                cut = np.flatnonzero(plane < x.max(axis=1))
                low = x[cut].argmin(axis=1)
                high = x[cut].argmax(axis=1)
                a = corners[cut, low]
                b = corners[cut, high]
                share = (plane[cut] - a[:, axis]) / (b - a)[:, axis]
                point = a + (b - a) * share[:, None]
                point[:, axis] = plane[cut]
                added = len(corners) + np.arange(len(cut))
                corners = np.r_[corners, corners[cut]]
                signs = np.r_[signs, signs[cut]]
                corners[cut, high] = corners[added, low] = point
    return corners, signs


def _facet_rule(dim: int, degree: int) -> tuple[Array, Array]:
    """Return barycentric nodes (n, dim) and weights (n,), exact on the reference facet."""
    s, weights = special.roots_sh_legendre(degree // 2 + 1)
    if dim == 2:
        return np.column_stack([1 - s, s]), weights
    r, radial_weights = special.roots_sh_jacobi(len(s), 2, 2)
    nodes = [np.outer(1 - r, np.ones_like(s)), np.outer(r, 1 - s), np.outer(r, s)]
    return np.reshape(nodes, (3, -1)).T, np.outer(radial_weights, weights).ravel()
