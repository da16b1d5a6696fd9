"""Means and variances at quadrature points, for L² norms of what is no polynomial."""

import numpy as np

from ..galerkin.discretisation import Discretisation
from ..geometry import reference
from ..parallel import total


class Sampler:
    """Evaluates polynomials of up to the degree of a space, as (owned cells, points)."""

    def __init__(self, space: Discretisation) -> None:
        self._grid = space.grid
        points, self._weights = reference.quadrature(space.grid.dim, 2 * space.degree + 2)
        self._basis = reference.basis(space.degree, points).T

    def values(self, v: np.ndarray) -> np.ndarray:
        """Return the values of one mode (owned cells, size)."""
        return v @ self._basis[: v.shape[1]]

    def squares(self, v: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the (weighted) sum of the squares of modes (modes, owned cells, size)."""
        _, cells, size = v.shape
        weighted = v if weights is None else v * weights[:, None, None]
        gram = weighted.transpose(1, 2, 0) @ v.transpose(1, 0, 2)
        products = (self._basis[:size, None] * self._basis[:size]).reshape(size**2, -1)
        return (gram.reshape(cells, size**2) @ products).clip(0)

    def integrate(self, values: np.ndarray) -> np.ndarray:
        """Return the integrals of (..., owned cells, points) over the domain (collective)."""
        volumes = self._grid.volumes[: self._grid.num_owned]
        return total(self._grid.comm, values @ self._weights @ volumes)
