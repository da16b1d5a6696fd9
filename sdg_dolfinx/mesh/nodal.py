"""Turns coefficients in the orthonormal basis into ordinary DOLFINx Functions."""

from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from . import simplex
from .refined import RefinedMesh


class Nodal:
    """Discontinuous Lagrange functions on a mesh. Making one, or a Function, is collective.

    Args:
        mesh: The mesh.
        degree: The degree of the Functions.
        variant: Where their nodes lie; by default as in DOLFINx's ("DG", degree).

    Attributes:
        nodes: Their barycentric coordinates, (nodes, dim + 1).
    """

    def __init__(
        self, mesh: RefinedMesh, degree: int, variant: Any = basix.LagrangeVariant.unset
    ) -> None:
        element = basix.ufl.element("DG", simplex.SIMPLEX[mesh.dim], degree, variant)
        self._zero = fem.Function(fem.functionspace(mesh.dolfinx_mesh, element))
        self.nodes = simplex.to_barycentric(element.basix_element.points)

    def function(self, name: str, values: np.ndarray) -> fem.Function:
        """Return the Function with `values` (owned cells, nodes)."""
        return filled(self._zero, name, values)


def filled(zero: fem.Function, name: str, values: np.ndarray) -> fem.Function:
    """Return a copy of a Function, with `values` (owned cells, nodes[, components]) (collective).

    A new Function would take two communicators, of which MPICH has 2,048. Copies share theirs.
    """
    function = zero.copy()
    function.name = name
    space = function.function_space
    dofs = space.dofmap.list[: len(values)]
    function.x.array.reshape(-1, space.value_size)[dofs] = np.atleast_3d(values)
    function.x.scatter_forward()
    return function


def sum_of_squares(coefficients: np.ndarray, rows: Any, basis: np.ndarray) -> np.ndarray:
    """Return Σ u_ν² over some rows ν, (cells, points), given the basis (points, size) there."""
    result = np.zeros((coefficients.shape[1], len(basis)))
    for row in rows:
        values = coefficients[row] @ basis.T
        result += np.square(values, out=values)
    return result


def moments(coefficients: np.ndarray, basis: np.ndarray) -> dict[str, np.ndarray]:
    """Return the mean, variance and std (cells, points), given the basis (points, size) there."""
    variance = sum_of_squares(coefficients, range(1, len(coefficients)), basis)
    return {"mean": coefficients[0] @ basis.T, "variance": variance, "std": np.sqrt(variance)}
