"""Keeps a projected diffusion positive. It undershoots where a jump cuts through a cell.

A scalar is (cells, size) and a matrix (cells, size, dim²); their samples are (1 or dim², cells,
points).
"""

from dataclasses import dataclass

import numpy as np

from ...mesh import simplex
from ...problem.tensors import as_matrices, least_eigenvalues, sampled_matrices


@dataclass(frozen=True)
class CellPolynomials:
    """Polynomials of one degree on the cells."""

    dim: int
    degree: int

    def on_lattice(self, coefficients: np.ndarray) -> np.ndarray:
        """Return them at points all over their cells, (cells, points[, dim, dim])."""
        basis = simplex.basis(self.degree, simplex.lattice(self.dim, 2 * self.degree))
        if coefficients.ndim == 2:
            return coefficients @ basis.T
        return as_matrices(basis @ coefficients)

    def least(self, coefficients: np.ndarray) -> np.ndarray:
        """Return their least value on each cell; of matrices, the least eigenvalue."""
        values = self.on_lattice(coefficients)
        if coefficients.ndim > 2:
            values = least_eigenvalues(values)
        return np.asfortranarray(values).min(axis=1)  # NumPy is slow along a short last axis.

    def kept_positive(self, samples: np.ndarray, rule: int) -> np.ndarray:
        """Project the samples at the points of a rule, damped where that undershoots."""
        result, floor = self._projected(samples, rule)
        least = self.least(result)
        cells = np.flatnonzero((least < floor) & (floor > 0))
        flat = result[cells]
        flat[:, 1:] = 0
        level = self.least(flat)
        share = (level - floor[cells]) / (level - least[cells])
        result[cells] = flat + np.einsum("c,c...->c...", share, result[cells] - flat)
        return result

    def limiter(self, samples: np.ndarray, rule: int) -> np.ndarray:
        """Return factors, shaped as their projection, that flatten it where it undershoots."""
        projected, floor = self._projected(samples, rule)
        factors = np.ones(projected.shape)
        factors[self.least(projected) < floor, 1:] = 0
        return factors

    def _projected(self, samples: np.ndarray, rule: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the projection, and what it must stay above on each cell."""
        projected = samples @ simplex.projector(self.dim, self.degree, rule)
        undershoot = 0.5  # A projection stays above this share of its least sample.
        if len(samples) == 1:
            return projected[0], undershoot * samples[0].min(axis=1)
        floor = undershoot * least_eigenvalues(sampled_matrices(samples)).min(axis=1)
        return np.ascontiguousarray(np.moveaxis(projected, 0, -1)), floor
