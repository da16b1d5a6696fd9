"""The eigenpairs of a covariance operator on a mesh's domain, and the choice of a method."""

import math
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .covariances import Array, Covariance, SeparableExponential
from .separable import SeparableSpectrum


class Spectrum(Protocol):
    """The eigenpairs of a covariance, scaled to a mean variance of 1 over the domain.

    Attributes:
        trace: The sum of all eigenvalues, also those beyond `capacity`: the domain's measure.
        capacity: How many terms can be had.
    """

    trace: float
    capacity: int

    def eigenvalues(self, count: int) -> Array:
        """Return the `count` largest eigenvalues, descending."""

    def modes(self, points: Array, terms: NDArray[np.integer]) -> Array:
        """Return the L²-orthonormal eigenfunctions `terms` at `points`, shape (n, dim).

        The result has shape (len(terms), n).
        """


def decompose(
    covariance: Covariance, points: Array, cells: NDArray[np.integer], terms: int | None
) -> Spectrum:
    """Return the spectrum of a covariance on the domain of a whole mesh. Not collective."""
    dim = points.shape[1]
    lower, upper = points.min(axis=0), points.max(axis=0)
    round_off = 64 * np.finfo(float).eps * np.max(np.maximum(-lower, upper) / (upper - lower))
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    measure = np.abs(np.linalg.det(edges)).sum() / math.factorial(dim)
    is_box = math.isclose(measure, np.prod(upper - lower), rel_tol=max(round_off, 1e-10))
    if not (isinstance(covariance, SeparableExponential) and is_box):
        raise NotImplementedError("only SeparableExponential on a box is available")
    spectrum = SeparableSpectrum(lower, upper, covariance.lengths(dim), round_off)
    spectrum.eigenvalues(terms or 0)
    return spectrum
