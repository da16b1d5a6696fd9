"""Eigenpairs of any covariance on any domain, by a Galerkin method on background splines.

The splines depend on the domain and the covariance alone, neither on the mesh of the domain nor on
the number of terms wanted. So a term is the same function however it is asked for.
"""

import itertools

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ..covariances import Array, Covariance
from ..spectrum_base import Spectrum
from .cut_cells import find_boundary
from .projected_covariance import check_positive, project_sampled, project_stationary
from .splines import SplineSpace
from .unit_covariance import UnitCovariance

#: Terms offered for each grid cell: the last ones then have about three cells a wavelength.
TERMS_PER_CELL = 0.3

#: The same for a domain so thin that it is a line of cells, counted along its length.
TERMS_PER_SLICE = 0.6


class NumericalSpectrum(Spectrum):
    """The leading eigenpairs of a covariance on the domain of a mesh.

    Args:
        covariance: A callable c(x, y); it is scaled to a mean variance of 1 over the domain.
        points: The mesh's vertices, shape (V, dim).
        cells: Its triangles or tetrahedra, shape (C, dim + 1).
        measure: The domain's area or volume.
        terms: How many terms are needed, or None for all that are resolved.
    """

    def __init__(
        self,
        covariance: Covariance,
        points: Array,
        cells: NDArray[np.integer],
        measure: float,
        terms: int | None,
    ) -> None:
        """Solve the eigenproblem."""
        self.trace = self.measure = measure
        self._lower = points.min(axis=0)
        self._sides = np.ptp(points, axis=0)
        self._unit = unit = UnitCovariance(covariance, self._lower, self._sides)
        spans = unit.spans()
        boundary = find_boundary((points - self._lower) / self._sides, cells)
        self._space = space = SplineSpace.fitted(boundary, spans)
        cell_measure = float(np.prod(self._sides / space.shape))
        # Added to the mass matrix, in cells: above its round-off, where a spline barely meets the
        # domain.
        regularisation = 1e-11
        mass = space.mass() + regularisation * np.eye(len(space.splines))
        factor = linalg.cholesky(mass, lower=True)
        del mass  # as large as the eigenproblem

        values, vectors, resolved, self._mean_variance = _eigenpairs(unit, space, factor, spans)
        values *= cell_measure
        values /= max(values.sum() / measure, 1.0)  # quadrature must not leave a negative tail
        self.capacity = max(resolved, terms or 0)
        # If the resolved terms miss less than this share of the variance, further terms count as
        # zero.
        negligible = 1e-4
        complete = values[:resolved].sum() >= (1 - negligible) * measure
        limit = len(space.cells) if complete else resolved
        if resolved == 0:
            raise ValueError(
                "covariance is not stationary and decays too fast to be resolved on this domain: "
                "use a longer correlation length or a stationary covariance"
            )
        if self.capacity > limit:
            raise ValueError(
                f"terms={terms} is more than the {limit} that can be resolved for this covariance "
                "on this domain: ask for fewer, or pass terms=None to count the rest as error"
            )
        self._values = np.pad(values[:resolved], (0, self.capacity - resolved))
        probes = factor.T @ _probes(space, max(self.capacity, len(values)))
        vectors = _canonical(values, vectors, probes)[:, :resolved]
        if self.capacity > resolved:
            padding = _orthonormal(np.c_[vectors, probes[:, resolved : self.capacity]])
            vectors = np.c_[vectors, padding[:, resolved:]]
        self._coefficients = linalg.solve_triangular(factor, vectors, lower=True, trans="T")
        self._coefficients /= np.sqrt(cell_measure)  # (splines, capacity)

    def covariance(self, x: Array, y: Array) -> Array:
        """Return the covariance (n,) of paired points, each (n, dim)."""
        in_unit_cube = [((points - self._lower) / self._sides).T for points in (x, y)]
        return self._unit(*in_unit_cube) / self._mean_variance

    def combined(self, points: Array, weights: Array) -> Array:
        """Return Σ_k weights[k] φ_k, (sums, n), for weights (leading terms, sums)."""
        terms, sums = weights.shape
        if sums > terms:
            return super().combined(points, weights)
        self._require(terms)
        in_unit_cube = (points - self._lower) / self._sides
        return self._space.evaluate(self._coefficients[:, :terms] @ weights, in_unit_cube)

    def _evaluate(self, points: Array, terms: NDArray[np.integer]) -> Array:
        in_unit_cube = (points - self._lower) / self._sides
        return self._space.evaluate(self._coefficients[:, terms], in_unit_cube)


def _eigenpairs(
    covariance: UnitCovariance, space: SplineSpace, factor: Array, spans: Array
) -> tuple[Array, Array, int, float]:
    """Return descending positive eigenvalues, their vectors, how many to trust, and their unit."""
    if not covariance.built_in:
        centroids, _, _ = space.subcells(1)
        covariance.check(centroids.T)
    if covariance.is_stationary():
        projected = project_stationary(covariance, space, factor, spans)
    else:
        projected = project_sampled(covariance, space, factor)
    if projected.variance <= 0:
        raise ValueError("covariance must be positive: its variance c(x, x) is zero on the domain")
    if not covariance.built_in and projected.matrix.any():
        check_positive(projected)

    size = len(factor)
    slices = max(len(np.unique(index)) for index in np.unravel_index(space.cells, space.shape))
    offered = int(max(TERMS_PER_CELL * len(space.cells), TERMS_PER_SLICE * slices, 1))
    # Eigenpairs computed beyond the last one offered, so that its ties are all known.
    spare = 12
    wanted = max(size - offered - spare, 0), size - 1
    values, vectors = linalg.eigh(projected.matrix, subset_by_index=wanted, overwrite_a=True)
    # Eigenvalues below this share of the largest are zero: their modes would be mostly round-off.
    rank_tolerance = 1e-10
    kept = np.flatnonzero(values > rank_tolerance * values[-1])[::-1]
    # An eigenvalue is offered only if it is this many times the error that sampling leaves in it.
    signal_to_noise = 5.0
    resolved = min(offered, int(np.sum(values[kept] > signal_to_noise * projected.noise)))
    return values[kept] / projected.variance, vectors[:, kept], resolved, projected.variance


def _probes(space: SplineSpace, count: int) -> Array:
    """Return coefficients (splines, count) of fixed functions without any symmetry."""
    probes = np.sin(np.outer((space.splines + 1.0) ** 2, np.arange(1, count + 1)))
    probes[:, 0] += 2  # a positive function, so that a first mode of one sign is positive
    return probes


def _canonical(values: Array, vectors: Array, probes: Array) -> Array:
    """Replace the eigensolver's arbitrary basis of each eigenspace by the probes' projections."""
    # Eigenvalues with a smaller relative gap are equal: round-off could mix their modes.
    tie = 1e-5
    gaps = np.flatnonzero(values[1:] < (1 - tie) * values[:-1]) + 1
    for start, stop in itertools.pairwise([0, *gaps, len(values)]):
        basis = vectors[:, start:stop]
        vectors[:, start:stop] = basis @ _orthonormal(basis.T @ probes[:, start:stop])
    return vectors


def _orthonormal(columns: Array) -> Array:
    """Return the result of Gram-Schmidt on `columns`, which unlike QR has definite signs."""
    q, r = linalg.qr(columns, mode="economic")
    return q * np.where(np.diag(r) < 0, -1.0, 1.0)
