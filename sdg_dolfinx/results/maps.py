"""Probabilities and quantiles at many places at once. Nothing here is collective."""

from collections.abc import Iterator

import numpy as np

from ..policy.machine import CACHED_VALUES, batches
from .basis import Basis
from .statistics import joined

MAP_SAMPLES = 2**12  # Even independent samples would then give a probability to 0.008.
MOST_MAP_SAMPLES = 2**20
# Of the names of Functions, by which plots and files know their range.
SOBOL_PREFIX = "sobol_"
PROBABILITY_PREFIX = "probability_above_"


def in_range(name: str, values: np.ndarray) -> np.ndarray:
    """Return values of an interpolated Function, which between its nodes may leave its range."""
    if name.startswith((SOBOL_PREFIX, PROBABILITY_PREFIX)):
        return values.clip(0, 1)
    return values.clip(min=0) if name == "std" else values


class Maps:
    """The statistics of a field at the same points of every cell.

    Args:
        basis: The random factors of its modes.
        coefficients: (modes, cells, size).
        at_points: The polynomials of a cell at the points, (points, size).
        samples: How many Sobol' points to take, unless the basis has samples of its own.
        seed: Scrambles them.
    """

    def __init__(
        self, basis: Basis, coefficients: np.ndarray, at_points: np.ndarray, samples: int, seed: int
    ) -> None:
        table, self._weights = joined(basis.even(np.eye(len(coefficients)), samples, seed))
        # Single precision is twice as quick, and errs by 1e-7 of the deviation.
        self._factors = np.ascontiguousarray(table[:, 1:].T, dtype=np.float32)
        self._coefficients = coefficients
        self._at_points = at_points

    def probability_above(self, c: float) -> np.ndarray:
        """Return P(u > c), (cells, points)."""
        count = self._factors.shape[1]
        weights = np.ones(count) if self._weights is None else self._weights
        shares = (weights / weights.sum()).astype(np.float32)
        # By Cauchy-Schwarz, no sample lies more deviations than this from the mean.
        farthest = np.linalg.norm(self._factors, axis=0).max()
        result = np.empty((self._coefficients.shape[1], len(self._at_points)))
        for cells, mean, std, directions in self._standardised():
            found = (mean > c).astype(float)
            doubtful = np.abs(c - mean) < farthest * std
            limits = ((c - mean[doubtful]) / std[doubtful]).astype(np.float32)
            found[doubtful] = (directions[doubtful] @ self._factors > limits[:, None]) @ shares
            result[cells] = found.reshape(-1, len(self._at_points))
        return result.clip(0, 1)

    def quantile(self, p: float) -> np.ndarray:
        """Return the value that u stays below with probability p, (cells, points)."""
        result = np.empty((self._coefficients.shape[1], len(self._at_points)))
        for cells, mean, std, directions in self._standardised():
            scores = _quantile(directions @ self._factors, self._weights, p)
            result[cells] = (mean + std * scores).reshape(-1, len(self._at_points))
        return result

    def _standardised(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield some cells with mean, deviation, and other modes over that, a row for a point."""
        modes, count, _ = self._coefficients.shape
        values_each = len(self._at_points) * self._factors.shape[1]
        for cells in batches(count, values_each, 8 * CACHED_VALUES):
            values = (self._coefficients[:, cells] @ self._at_points.T).reshape(modes, -1)
            std = np.linalg.norm(values[1:], axis=0)
            directions = values[1:] / np.where(std > 0, std, 1)
            yield cells, values[0], std, directions.T.astype(np.float32)


def _quantile(values: np.ndarray, weights: np.ndarray | None, p: float) -> np.ndarray:
    """Return that of each row. NumPy's own takes ten times as long."""
    if weights is None:
        rank = min(int(p * values.shape[1]), values.shape[1] - 1)
        values.partition(rank)
        return values[:, rank]
    order = values.argsort()
    levels = weights[order].cumsum(axis=1)
    ranks = (levels >= p * levels[:, -1:]).argmax(axis=1)
    rows = np.arange(len(values))
    return values[rows, order[rows, ranks]]
