"""The running sums of samples, from which their moments and their scatter come."""

from dataclasses import dataclass

import numpy as np

from .cell_quadrature import CellQuadrature
from .scatter import BY_SCRAMBLING


@dataclass(frozen=True, eq=False)
class Sums:
    """Weighted sums over the samples of each scrambling, about a centre.

    Attributes:
        weights: (scramblings,).
        values: Of the offsets from the centre, (scramblings, owned cells, size).
        squares: Of their squares, (scramblings, owned cells, quadrature points).
    """

    weights: np.ndarray
    values: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, quadrature: CellQuadrature, offsets: np.ndarray, weights: np.ndarray) -> "Sums":
        """Return those of offsets (samples, owned cells, size). A weight may be negative."""
        groups = [(weights[own], offsets[own]) for own in BY_SCRAMBLING]
        return cls(
            np.array([w.sum() for w, _ in groups]),
            np.array([np.tensordot(w, v, 1) for w, v in groups]),
            np.array([quadrature.products(v, v, w) for w, v in groups]),
        )

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.weights + other.weights, self.values + other.values, self.squares + other.squares
        )

    @property
    def offset(self) -> np.ndarray:
        """The mean less the centre, (owned cells, size)."""
        return self.values.sum(axis=0) / self.weights.sum()

    def variance(self, quadrature: CellQuadrature) -> np.ndarray:
        """Return the variance, (owned cells, points)."""
        mean_square = self.squares.sum(axis=0) / self.weights.sum()
        return (mean_square - quadrature.values(self.offset) ** 2).clip(0)
