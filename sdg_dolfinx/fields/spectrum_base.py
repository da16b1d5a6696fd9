"""What the closed-form and the numerical eigenpairs of a covariance have in common."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from ..policy.machine import HELD_VALUES
from .covariances import Array


class Spectrum(ABC):
    """The eigenpairs of a covariance, scaled to a mean variance of 1 over the domain.

    Attributes:
        measure: The domain's area or volume.
        trace: The sum of all eigenvalues, also those beyond `capacity`: `measure`, unless the
            field is conditioned.
        capacity: How many terms can be had.
    """

    measure: float
    trace: float
    capacity: int
    _values: Array  # The eigenvalues known so far, descending.

    def eigenvalues(self, count: int) -> Array:
        """Return the `count` largest eigenvalues, descending."""
        self._require(count)
        return self._values[:count].copy()

    def modes(self, points: Array, terms: NDArray[np.integer]) -> Array:
        """Return the L²-orthonormal eigenfunctions `terms` at `points`, shape (n, dim).

        The result has shape (len(terms), n).
        """
        terms = np.asarray(terms, dtype=np.intp)
        self._require(int(terms.max(initial=-1)) + 1)
        return self._evaluate(points, terms)

    def combined(self, points: Array, weights: Array) -> Array:
        """Return Σ_k weights[k] φ_k, (sums, n), for weights (leading terms, sums)."""
        sums = np.zeros((weights.shape[1], len(points)))
        terms = np.arange(len(weights))
        step = max(1, HELD_VALUES // max(len(terms), 1))
        for start in range(0, len(points), step):
            chunk = slice(start, start + step)
            sums[:, chunk] = weights.T @ self.modes(points[chunk], terms)
        return sums

    @abstractmethod
    def covariance(self, x: Array, y: Array) -> Array:
        """Return the covariance (n,) of the whole field at paired points, each (n, dim)."""

    def variance(self, points: Array) -> Array:
        """Return the variance (n,) of the whole field at points (n, dim)."""
        return self.covariance(points, points)

    @property
    def prior(self) -> "Spectrum":
        """The spectrum before any measurements."""
        return self

    @abstractmethod
    def _evaluate(self, points: Array, terms: NDArray[np.integer]) -> Array:
        """Return `modes` for terms that are known."""

    def _require(self, count: int) -> None:
        """Make sure that the first `count` terms are known."""
        if not 0 <= count <= self.capacity:
            raise ValueError(f"terms must be between 0 and {self.capacity}, got {count}")
