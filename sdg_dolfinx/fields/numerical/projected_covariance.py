"""The covariance of a random field after its L² projection onto splines.

Interpolating a covariance would fold the variance of all unresolved scales into the resolved ones,
an error of several per cent for the exponential ones. Projection leaves it out, so that it shows
in the part of the trace that the eigenvalues do not reach.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import linalg, sparse, special

from ..covariances import Array
from .splines import SplineSpace
from .unit_covariance import UnitCovariance

#: Half-width, in cells, of the filter that inverts the splines' Gram matrix: an error below 0.1 %.
FILTER_RADIUS = 8


#: The autocorrelation of a quadratic B-spline is the B-spline of this degree.
QUINTIC = 5

#: Half-width, in cells, of the support of the quintic B-spline after filtering.
REACH = FILTER_RADIUS + 3


#: Pairs of points in one call of the covariance, so that its temporaries stay in the cache.
PAIRS = 2**15

#: Rows of the sampled covariance matrix that are held at once.
BLOCK = 256


@dataclass(frozen=True)
class ProjectedCovariance:
    """A covariance operator on a spline space, with measures in units of one grid cell.

    Attributes:
        matrix: The operator in the orthonormal basis given by the mass matrix's Cholesky factor.
        variance: The covariance's mean variance over the domain.
        noise: The size of the error that sampling leaves in each eigenvalue.
    """

    matrix: Array
    variance: float
    noise: float


def project_stationary(
    covariance: UnitCovariance, space: SplineSpace, factor: Array, spans: Array
) -> ProjectedCovariance:
    """Project a stationary field onto the splines of the unbounded grid.

    The covariance of two coefficients then depends only on their offset, and is a single integral
    over lags, which can be graded towards the kink at 0 however short the correlation length is.

    Args:
        covariance: The covariance on the unit cube.
        space: The splines.
        factor: The lower Cholesky factor of their mass matrix.
        spans: The sides of the box in correlation lengths, shape (dim,).
    """
    rules = [
        _lag_rule(n, span, covariance.built_in) for n, span in zip(space.shape, spans, strict=True)
    ]
    lags, weights = zip(*rules, strict=True)
    table = np.empty([len(lag) for lag in lags])
    # As c(-z) = c(z), the upper half of the first axis gives the lower half.
    start = 0 if covariance.built_in else table.size // 2
    for first in range(start, table.size, PAIRS):
        index = np.unravel_index(np.arange(first, min(first + PAIRS, table.size)), table.shape)
        half = np.array([lag[i] for lag, i in zip(lags, index, strict=True)]) / 2
        table.ravel()[first : first + PAIRS] = covariance(0.5 + half, 0.5 - half)
    table.ravel()[:start] = table.ravel()[::-1][:start]
    for matrix in weights:
        table = np.tensordot(table, matrix, (0, 1))

    position = np.ravel_multi_index(np.unravel_index(space.splines, space.box), table.shape)
    of_coefficients = table.ravel()[np.subtract.outer(position, position) + table.size // 2]
    matrix = linalg.blas.dtrmm(1.0, factor, of_coefficients.T, side=1, lower=1, overwrite_b=1)
    matrix = linalg.blas.dtrmm(1.0, factor, matrix, lower=1, trans_a=1, overwrite_b=1)
    centre = np.full((len(spans), 1), 0.5)
    return ProjectedCovariance(matrix, float(covariance(centre, centre)[0]), noise=0.0)


def project_sampled(
    covariance: UnitCovariance, space: SplineSpace, factor: Array
) -> ProjectedCovariance:
    """Project any field, from its values at the centroids of the domain's parts in subcells."""
    # Samples a cell and axis of a non-stationary covariance; the cost grows as the power 2 dim.
    samples = 2
    points, measures, integrals = space.subcells(samples)
    x = np.ascontiguousarray(points.T)
    rows = max(PAIRS // len(points), 1)
    lower = np.zeros_like(factor, order="C")  # half of the Galerkin matrix
    for start in range(0, len(points), BLOCK):
        stop = min(start + BLOCK, len(points))
        parts = np.split(x[:, start:stop], range(rows, stop - start, rows), axis=1)
        block = np.concatenate([covariance.matrix(part, x[:, :stop]) for part in parts])
        block[:, start:] /= 2
        touched = np.unique(integrals[start:stop].indices)
        lower[touched] += integrals[start:stop][:, touched].T @ (block @ integrals[:stop])

    def orthonormal(matrix: Array) -> Array:
        half = linalg.solve_triangular(factor, matrix, lower=True)
        return linalg.solve_triangular(factor, half.T, lower=True)

    # Holding a sample constant over its subcell damps a wave by a factor s < 1. The matrix
    # `damping` has the eigenvalues s², and s (3 - s²) / 2 is 1 to second order but never more.
    damping = orthonormal((integrals.T @ sparse.diags_array(1 / measures) @ integrals).toarray())
    correction = (3 * np.eye(len(factor)) - damping) / 2
    matrix = correction @ orthonormal(lower + lower.T) @ correction
    trace = float(measures @ covariance(x, x))
    # What the splines cannot hold is spread over the samples' other degrees of freedom; about as
    # much has been folded into each eigenvalue.
    noise = max(trace - np.trace(matrix), 0.0) / len(points)
    return ProjectedCovariance(matrix, trace / measures.sum(), noise)


def check_positive(projected: ProjectedCovariance) -> None:
    """Raise a ValueError if the projected covariance has clearly negative eigenvalues."""
    # Negative eigenvalues above this share of the matrix's norm come from the quadrature.
    quadrature_tolerance = 1e-3
    shift = quadrature_tolerance * linalg.norm(projected.matrix, 1)
    try:
        linalg.cholesky(projected.matrix + shift * np.eye(len(projected.matrix)))
    except linalg.LinAlgError:
        raise ValueError(
            "covariance is not positive semi-definite: it has negative eigenvalues on this domain"
        ) from None


def _lag_rule(cells: int, span: float, even: bool) -> tuple[Array, Array]:
    """Return the rule along one axis that turns c(lag) into the covariance of two coefficients.

    Returns:
        The lags (n,), in sides of the box, and the weights (2 cells + 3, n) for the offsets from
        -(cells + 1) to cells + 1. If the covariance is `even`, only positive lags are used.
    """
    wave = _dual_correlation()
    # Panels halve towards lag 0 until they are this many halvings shorter than the correlation
    # length.
    extra_halvings = 2
    halvings = int(np.ceil(np.log2(max(span / cells, 1.0)))) + extra_halvings
    graded = 2.0 ** np.arange(-halvings, 0)
    largest_offset = cells + 1
    edges = np.r_[0.0, graded, np.arange(1, largest_offset + REACH + 1)]
    # Gauss points a panel in the integral over lags: exact for a quintic spline times a quadratic.
    gauss_points = 4
    nodes, weights = special.roots_sh_legendre(gauss_points)
    lags = (edges[:-1, None] + np.outer(np.diff(edges), nodes)).ravel()
    distance = lags - np.arange(-largest_offset, largest_offset + 1)[:, None]
    rule = np.zeros_like(distance)
    near = np.abs(distance) < REACH
    rule[near] = wave(distance[near])
    rule *= np.outer(np.diff(edges), weights).ravel()
    if even:
        return lags / cells, rule + rule[::-1]
    return np.r_[-lags[::-1], lags] / cells, np.c_[rule[::-1, ::-1], rule]


def _dual_correlation() -> Callable[[np.ndarray], np.ndarray]:
    """Return the autocorrelation of the function dual to a quadratic B-spline on the integers.

    It is the quintic B-spline filtered twice by the inverse of the Gram matrix, whose symbol is
    1 - u + 2u²/15 with u = sin²(θ/2). A polynomial in u is a filter of finite width. This one is
    exact to first order in u, and positive, so that a covariance stays positive semi-definite.
    """
    from scipy.interpolate import BSpline  # Slow to import.

    # The filter is fitted for sin²(θ/2) up to here: waves of 2.8 cells, the shortest that are
    # offered.
    filter_band = 0.8
    rest = Chebyshev.interpolate(
        lambda u: ((1 - u + 2 * u**2 / 15) ** -2 - 1 - 2 * u) / u**2,
        FILTER_RADIUS - 2,
        domain=[0, filter_band],
    )
    symbol = np.r_[1.0, 2.0, rest.convert(kind=Polynomial).coef]
    taps = symbol[-1:]
    for coefficient in symbol[-2::-1]:  # Horner's rule, where u is the stencil (-1, 2, -1) / 4
        taps = np.convolve(taps, [-0.25, 0.5, -0.25])
        taps[len(taps) // 2] += coefficient
    knots = np.arange(-REACH - QUINTIC, REACH + QUINTIC + 1)
    return BSpline(knots, np.pad(taps, QUINTIC), QUINTIC)
