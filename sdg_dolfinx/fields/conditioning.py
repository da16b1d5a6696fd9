"""A random field that is known at some points: simple kriging, and the eigenpairs of what is left.

With the kriging weights w(x), the field Z(x) - w(x)·(Z(points) + noise) has the conditional
covariance, and vanishes at exact measurements term by term (Journel and Huijbregts, 1978).
Its terms are turned into those of its own KL expansion, so that few of them hold most of it.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations, product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from .. import checks
from ..mesh.points import MeshPoints, barycentric_gradients
from ..mesh.root import RootMesh
from ..policy.machine import RESOLVED, ROUND_OFF
from .covariances import Array
from .numerical.cut_cells import find_boundary
from .numerical.splines import SplineSpace
from .spectrum_base import HELD_VALUES, Spectrum


@dataclass(frozen=True, eq=False)
class Measurements:
    """Values (n,) at points (n, dim), and the standard deviations (n,) of their errors."""

    points: Array
    values: Array
    noise: Array

    def located(self, root: RootMesh) -> MeshPoints:
        """Return the points in the cells that they are in or nearest to, with the shape (n, 1)."""
        cells, corners, _ = zip(*self._nearest_cells(root), strict=True)
        return MeshPoints(root, np.array(cells), np.array(corners)[:, None], np.ones((1, 1)))

    def domain(self, root: RootMesh) -> tuple[Array, NDArray[np.integer]]:
        """Return vertices and cells that hold the points: the mesh's, or else a box round both."""
        beyond = max(distance for _, _, distance in self._nearest_cells(root))
        if beyond <= RESOLVED * root.diameter + root.spacing:
            return root.points, root.cells
        both = np.vstack([root.points, self.points])
        corners = np.array(list(product(*zip(both.min(axis=0), both.max(axis=0), strict=True))))
        paths = [np.cumsum([0, *steps]) for steps in permutations(2 ** np.arange(root.dim))]
        return corners, np.array(paths)

    def _nearest_cells(self, root: RootMesh) -> Iterator[tuple[int, Array, float]]:
        """Yield for each point a cell, its barycentric coordinates, and how far outside it is."""
        vertices = root.points[root.cells]
        gradients = barycentric_gradients(vertices)
        inverse_heights = np.linalg.norm(gradients, axis=2)
        for point in self.points:
            barycentric = np.einsum("cva,ca->cv", gradients, point - vertices[:, 0])
            barycentric[:, 0] += 1
            beyond = (-barycentric / inverse_heights).max(axis=1)
            cell = int(beyond.argmin())
            yield cell, barycentric[cell], float(beyond[cell])


def read_measurements(measurements: Any, noise: Any, root: RootMesh) -> Measurements:
    """Check the user's pair of points and values, and their noise; leave out what is missing."""
    if not isinstance(measurements, tuple | list) or len(measurements) != 2:
        raise TypeError("measurements must be a pair (points, values)")
    points = np.atleast_2d(checks.real_array("measurements", measurements[0], gaps=True))
    values = np.atleast_1d(checks.real_array("measurements", measurements[1], gaps=True))
    if points.shape[1:] == (3,) and not points[:, root.dim :].any():
        points = points[:, : root.dim]
    if values.ndim != 1 or not values.size or points.shape != (len(values), root.dim):
        raise ValueError(
            f"measurements must be points of shape (n, {root.dim}) and values of shape (n,), "
            f"but have the shapes {points.shape} and {values.shape}"
        )
    noise = checks.real_array("noise", noise, gaps=True)
    if noise.shape not in ((), values.shape) or (noise < 0).any():
        raise ValueError("noise must be one standard deviation ≥ 0, or one for each measurement")
    is_known = ~np.isnan(np.c_[points, values]).any(axis=1)
    if not is_known.any():
        raise ValueError("measurements are all masked or NaN")
    if not is_known.all():
        rows = np.flatnonzero(~is_known).tolist()
        message = f"measurements: the rows {rows} are masked or NaN, and are left out"
        warnings.warn(message, UserWarning, stacklevel=3)
    noise = checks.real_array("noise", np.broadcast_to(noise, values.shape)[is_known])
    _require_near(points[is_known], root)
    return Measurements(points[is_known], values[is_known], noise)


def _require_near(points: Array, root: RootMesh) -> None:
    nearest = points.clip(root.points.min(axis=0), root.points.max(axis=0))
    distances = np.linalg.norm(points - nearest, axis=1)
    if distances.max() > root.diameter:
        raise ValueError(
            f"measurements: the point {points[distances.argmax()]} lies outside the mesh by more "
            "than the mesh's own size; check its units and origin, or leave it out"
        )


class ConditionedSpectrum(Spectrum):
    """The eigenpairs of a covariance of unit variance, after conditioning.

    Args:
        prior: The eigenpairs before, on a domain that holds the mesh and the points.
        root: A mesh of the domain.
        points: Where the field is measured, (n, dim).
        noise: The deviations of the errors in units of the field's, (n,).
        terms: How many terms are needed, or None.
    """

    def __init__(
        self, prior: Spectrum, root: RootMesh, points: Array, noise: Array, terms: int | None
    ) -> None:
        x, weights = midpoint_rule(root)
        self.measure = root.measure
        self._prior = prior
        # The prior's variance is 1 on average over its own domain, and must be so over the mesh.
        is_wider = not np.isclose(prior.measure, root.measure, rtol=RESOLVED, atol=0)
        self._scale = root.measure / (weights @ prior.variance(x)) if is_wider else 1.0
        self._points = points
        self.noise = noise
        matrix = self._with_measured(points) + np.diag(noise**2)
        self._variances, self._combinations = linalg.eigh(matrix)
        kept = self._variances > ROUND_OFF
        self._whitening = (self._combinations[:, kept] / np.sqrt(self._variances[kept])).T

        # Of a closed form that are turned: a dense eigenproblem of under a second.
        prior_terms = 1000
        # Every term is a sum of the prior's eigenfunctions and the covariances with the points.
        count = min(prior.capacity, max(prior_terms, terms or 0))
        scales = np.sqrt(self._scale * prior.eigenvalues(count))
        of_prior = np.c_[np.diag(scales), np.zeros((count, len(points)))]
        measured = np.c_[prior.modes(points, np.arange(count)).T * scales, np.diag(noise)]
        of_points = -self._whitening @ measured

        fields = np.zeros((count + len(points), len(x)))
        fields[:count] = scales[:, None] * prior.modes(x, np.arange(count))
        fields += of_points.T @ self._explained(x)
        fields *= np.sqrt(weights)
        values, vectors = linalg.eigh(fields @ fields.T)
        leading = np.flatnonzero(values > ROUND_OFF * values[-1])[::-1]
        self._values = values[leading]
        self.capacity = len(leading)
        if (terms or 0) > self.capacity:
            raise ValueError(
                f"terms={terms} is more than the {self.capacity} that the measurements leave: "
                "ask for fewer, or pass terms=None"
            )
        vectors = vectors[:, leading] / np.sqrt(self._values)
        vectors *= np.sign(np.sin(np.arange(1, len(vectors) + 1) ** 2) @ vectors)  # Fixes signs.
        self._of_prior = of_prior @ vectors  # (prior's terms, capacity)
        self._of_points = of_points @ vectors  # (combinations, capacity)
        self.trace = max(float(weights @ self.variance(x)), float(self._values.sum()))

    @property
    def prior(self) -> Spectrum:
        """The spectrum before the measurements."""
        return self._prior

    def weights(self, points: Array) -> Array:
        """Return the kriging weights of the measurements, (measurements, n)."""
        return np.hstack([self._whitening.T @ self._explained(x) for x in self._chunks(points)])

    def require_consistent(self, residuals: Array) -> None:
        """Refuse measurements, less the mean and over the deviation, that no realisation meets."""
        deviations = np.sqrt(np.maximum(self._variances, ROUND_OFF))
        scores = np.abs(residuals @ self._combinations) / deviations
        # Standard deviations: a combination of measurements this far out is a mistake.
        impossible = 1e3
        if scores.max() > impossible * max(1, np.abs(residuals).max()):
            involved = np.argsort(-np.abs(self._combinations[:, scores.argmax()]))
            first, second = self._points[np.sort(involved[:2])]
            raise ValueError(
                f"measurements contradict each other: those at {first} and {second} differ by "
                "more than the covariance allows at their distance; give them some noise"
            )

    def kriged(self, points: Array, residuals: Array) -> Array:
        """Return the conditional mean (n,) for measurements less the mean, over the deviation."""
        weights = self._whitening @ residuals
        return np.concatenate([weights @ self._explained(part) for part in self._chunks(points)])

    def covariance(self, x: Array, y: Array) -> Array:
        """Return the conditional covariance of paired points, each (n, dim)."""
        explained = (self._explained(x) * self._explained(y)).sum(axis=0)
        return self._scale * self._prior.covariance(x, y) - explained

    def variance(self, points: Array) -> Array:
        """Return the kriging variance."""
        explained = [(self._explained(part) ** 2).sum(axis=0) for part in self._chunks(points)]
        return np.maximum(self._scale * self._prior.variance(points) - np.concatenate(explained), 0)

    def combined(self, points: Array, weights: Array) -> Array:
        """Return Σ_k weights[k] φ_k, (sums, n), for weights (leading terms, sums)."""
        if weights.shape[1] > len(weights):
            return super().combined(points, weights)
        leading = slice(len(weights))
        of_prior = self._of_prior[:, leading] @ weights
        return self._sums(points, of_prior, self._of_points[:, leading] @ weights)

    def _evaluate(self, points: Array, terms: NDArray[np.integer]) -> Array:
        return self._sums(points, self._of_prior[:, terms], self._of_points[:, terms])

    def _sums(self, points: Array, of_prior: Array, of_points: Array) -> Array:
        corrections = [of_points.T @ self._explained(part) for part in self._chunks(points)]
        return self._prior.combined(points, of_prior) + np.hstack(corrections)

    def _explained(self, x: Array) -> Array:
        """Return the covariances of the field with uncorrelated combinations of measurements."""
        return self._whitening @ self._with_measured(x)

    def _with_measured(self, x: Array) -> Array:
        pairs = np.repeat(self._points, len(x), axis=0), np.tile(x, (len(self._points), 1))
        return self._scale * self._prior.covariance(*pairs).reshape(len(self._points), len(x))

    def _chunks(self, points: Array) -> list[Array]:
        return np.array_split(points, 1 + points.size * len(self._points) // HELD_VALUES)


def midpoint_rule(root: RootMesh) -> tuple[Array, Array]:
    """Return points (n, dim) and weights that depend on the domain, but not on its mesh."""
    lower = root.points.min(axis=0)
    sides = np.ptp(root.points, axis=0)
    boundary = find_boundary((root.points - lower) / sides, root.cells)
    subcells = 2  # A spline cell and axis, in the midpoint rule that orders the terms.
    centroids, measures, _ = SplineSpace.fitted(boundary, sides).subcells(subcells)
    return lower + sides * centroids, measures * (root.measure / measures.sum())
