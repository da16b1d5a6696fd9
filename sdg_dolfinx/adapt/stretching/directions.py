"""Measures in which directions a polynomial of one degree less fails to fit some modes."""

from functools import cache

import numpy as np

from ...mesh import simplex
from ...mesh.points import barycentric_gradients


def metrics(modes: np.ndarray, weights: np.ndarray, dim: int, degree: int) -> np.ndarray:
    """Return for each cell the form that gives an edge its squared length, (cells, dim, dim).

    The length of an edge is the size of the derivative along it of the modes' terms of the
    highest degree. So it is zero along a layer, and the same on a cell and its affine images.
    Edges are vectors in the reference cell.

    Args:
        modes: Polynomials of `degree`, (modes, cells, size).
        weights: What the square of each counts, (modes,).
        dim: That of the cells.
        degree: At least 1.
    """
    top = modes[..., simplex.basis_size(dim, degree - 1) :]
    gram = (top * weights[:, None, None]).transpose(1, 2, 0) @ top.transpose(1, 0, 2)
    slopes = _leading_derivatives(dim, degree)
    return np.einsum("ckl,akj,blj->cab", gram, slopes, slopes, optimize=True)


def edge_lengths(metric: np.ndarray) -> np.ndarray:
    """Return the lengths of the edges of each cell, (cells, edges)."""
    dim = metric.shape[1]
    start, end = simplex.edge_vertices(dim).T
    vertices = np.eye(dim + 1)[:, 1:]
    edges = vertices[end] - vertices[start]
    return np.sqrt(((edges @ metric) * edges).sum(axis=2).clip(0))


def flatness(metric: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Return the least length of a unit vector in space over the greatest, (cells,)."""
    to_reference = barycentric_gradients(vertices)[:, 1:]
    squares = np.linalg.eigvalsh(to_reference.transpose(0, 2, 1) @ metric @ to_reference)
    least = squares[:, 0].clip(0)
    greatest = squares[:, -1]
    return np.sqrt(np.divide(least, greatest, out=np.ones(len(least)), where=greatest > 0))


@cache
def _leading_derivatives(dim: int, degree: int) -> np.ndarray:
    """Return the derivatives of the basis of exactly `degree` in that of exactly one less.

    The shape is (reference axes, polynomials of `degree`, polynomials of `degree` - 1).
    """
    points, _ = simplex.quadrature(dim, 2 * degree)
    slopes = simplex.basis(degree, points, 1).transpose(0, 2, 1)
    whole = slopes @ simplex.projector(dim, degree - 1, 2 * degree)
    return whole[:, simplex.basis_size(dim, degree - 1) :, simplex.basis_size(dim, degree - 2) :]
