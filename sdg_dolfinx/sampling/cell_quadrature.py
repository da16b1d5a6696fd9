"""Polynomials at the quadrature points of the owned cells, where their statistics are taken."""

import numpy as np

from ..linalg.kernels.mode_sums import outer_products
from ..mesh import simplex
from ..mesh.refined import RefinedMesh
from ..parallel import total


class CellQuadrature:
    """A rule that is ample for the squares of polynomials up to a degree."""

    def __init__(self, mesh: RefinedMesh, degree: int) -> None:
        self._comm = mesh.comm
        points, weights = simplex.quadrature(mesh.dim, 2 * degree + 2)
        self._basis = simplex.basis(degree, points).T
        self._weights = np.outer(mesh.volumes[: mesh.num_owned], weights)

    def values(self, v: np.ndarray) -> np.ndarray:
        """Return polynomials (..., owned cells, size) as (..., owned cells, points)."""
        size = v.shape[-1]
        values = v.reshape(-1, size) @ self._basis[:size]
        return values.reshape(*v.shape[:-1], self._basis.shape[1])

    def products(self, u: np.ndarray, v: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return Σ_k weights[k] u_k v_k, (owned cells, points), of modes (modes, owned, size)."""
        _, cells, size = v.shape
        gram = outer_products(u, v, weights)
        pairs = (self._basis[:size, None] * self._basis[:size]).reshape(size**2, -1)
        return gram.reshape(cells, size**2) @ pairs

    def squares(self, v: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the (weighted) sum of the squares of modes, (owned cells, points)."""
        return self.products(v, v, np.ones(len(v)) if weights is None else weights).clip(0)

    def integral(self, values: np.ndarray) -> float:
        """Return the integral of values (owned cells, points) over the domain (collective)."""
        return total(self._comm, np.vdot(values, self._weights))

    def gram(self, values: np.ndarray) -> np.ndarray:
        """Return the L² products of functions (functions, owned cells, points) (collective)."""
        rows = (values * np.sqrt(self._weights)).reshape(len(values), self._weights.size)
        return total(self._comm, rows @ rows.T)
