"""Evaluates polynomials on the cells of a mesh at the points of a finer one. For one rank alone."""

import numpy as np

from . import simplex
from .location import locate
from .points import MeshPoints, barycentric_gradients
from .refined import RefinedMesh


def cells_under(mesh: RefinedMesh, points: MeshPoints) -> np.ndarray:
    """Return the cell that holds each simplex; of a facet, the one in the same first cell."""
    location = locate(mesh, points.coordinates.mean(axis=1))
    is_home = mesh.root_cells[location.cell] == points.root_cells[location.point]
    order = np.argsort(is_home, kind="stable")
    cells = np.zeros(len(points.root_cells), dtype=int)
    cells[location.point[order]] = location.cell[order]
    return cells


def basis_at(mesh: RefinedMesh, degree: int, points: MeshPoints, cells: np.ndarray) -> np.ndarray:
    """Return the basis of a cell for each simplex at its points, (simplices, size, points)."""
    vertices = mesh.vertices[cells]
    offsets = points.coordinates - vertices[:, :1]
    barycentric = offsets @ barycentric_gradients(vertices).transpose(0, 2, 1)
    barycentric[..., 0] += 1
    values = simplex.basis(degree, barycentric.reshape(-1, mesh.dim + 1))
    return np.ascontiguousarray(values.reshape(*points.shape, -1).transpose(0, 2, 1))


def at_points(
    coefficients: np.ndarray, degree: int, coarse: RefinedMesh, fine: RefinedMesh, rule: int
) -> np.ndarray:
    """Return polynomials (..., cells, size) at a rule's points on a mesh that any steps refined."""
    nodes, _ = simplex.quadrature(fine.dim, rule)
    if fine is coarse:
        return coefficients @ simplex.basis(degree, nodes).T
    points = fine.cell_points(nodes)
    cells = cells_under(coarse, points)
    rows = int(np.prod(coefficients.shape[:-2]))
    by_cell = coefficients.reshape(rows, *coefficients.shape[-2:])[:, cells].transpose(1, 0, 2)
    values = (by_cell @ basis_at(coarse, degree, points, cells)).transpose(1, 0, 2)
    return values.reshape(*coefficients.shape[:-2], *points.shape)
