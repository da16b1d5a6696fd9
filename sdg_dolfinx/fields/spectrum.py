"""The choice of a method for the eigenpairs of a covariance operator on a mesh's domain."""

import math

import numpy as np
from numpy.typing import NDArray

from ..policy.machine import NOISE
from .closed_form.separable import SeparableSpectrum
from .covariances import Array, Covariance, SeparableExponential, from_model
from .numerical.eigenpairs import NumericalSpectrum
from .spectrum_base import Spectrum

#: Relative error of a coordinate that has been through a few operations, or a text file.
ROUND_OFF = 64 * float(np.finfo(np.float64).eps)


def decompose(
    covariance: Covariance, points: Array, cells: NDArray[np.integer], terms: int | None
) -> Spectrum:
    """Return the spectrum of a covariance on the domain of a mesh.

    It is in closed form for `SeparableExponential` on a mesh that fills its bounding box, and
    numerical otherwise. Not collective: the same arguments give the same result on every rank.

    Args:
        covariance: A built-in one, a GSTools model, or a callable of paired points, each (3, n).
        points: The vertices of the whole mesh, shape (V, dim).
        cells: Its triangles or tetrahedra, shape (C, dim + 1).
        terms: How many terms are needed, or None for as many as can be trusted.

    Raises:
        TypeError: If `covariance` is not callable or does not return real numbers.
        ValueError: If it is not a covariance on this domain, or `terms` cannot be resolved.
    """
    if hasattr(covariance, "cov_spatial") and not isinstance(covariance, type):
        covariance = from_model(covariance, points.shape[1])
    if isinstance(covariance, type) or not callable(covariance):
        raise TypeError(
            "covariance must be a callable c(x, y) or an object such as Exponential(length=1.0), "
            f"got {covariance!r}"
        )
    if terms is not None and terms < 0:
        raise ValueError(f"terms must not be negative, got {terms}")
    dim = points.shape[1]
    if dim not in (2, 3) or cells.shape[1] != dim + 1:
        raise ValueError("mesh must consist of triangles in 2D or of tetrahedra in 3D")
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    measure = float(np.abs(np.linalg.det(edges)).sum()) / math.factorial(dim)
    if not 0 < measure < math.inf:
        raise ValueError(f"mesh must have a positive, finite area or volume, got {measure}")

    lower = points.min(axis=0)
    upper = points.max(axis=0)
    sides = upper - lower
    round_off = ROUND_OFF * float(np.max(np.maximum(-lower, upper) / sides))
    is_box = math.isclose(measure, np.prod(sides), rel_tol=max(round_off, NOISE))
    if type(covariance) is SeparableExponential and is_box and not covariance.is_turned:
        spectrum = SeparableSpectrum(lower, upper, covariance.lengths(dim), round_off)
        spectrum.eigenvalues(terms or 0)  # refuses more than its capacity
        return spectrum
    return NumericalSpectrum(covariance, points, cells, measure, terms)
