"""A covariance seen from the unit cube, with what sampling tells about a user's callable."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..covariances import Array, Covariance, Stationary

#: Relative differences below this are round-off, also in single precision or far from the origin.
TOLERANCE = 1e-6


#: Points at which a callable is probed: enough to hit a feature of 0.1 % of the box.
PROBES = 4096

#: Points whose covariance matrix is checked: a dense eigenproblem of 20 ms.
CHECKED_POINTS = 500

#: Lags, in sides of the box, at which a callable's decay is measured: down to a millionth.
LAGS = 2.0 ** np.arange(-20, -0.5, 0.5)

#: The loss of correlation that defines a callable's length: well short of any plateau.
DECAY = 0.25

#: Steps of an additive sequence that fills six dimensions evenly and is the same everywhere.
STEPS = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0, 13.0])


@dataclass(frozen=True)
class UnitCovariance:
    """A covariance in coordinates that map a domain's bounding box to the unit cube.

    Attributes:
        covariance: The user's covariance.
        lower: The box's lowest corner, shape (dim,).
        sides: Its sides, shape (dim,).
    """

    covariance: Covariance
    lower: Array
    sides: Array

    @property
    def built_in(self) -> bool:
        """Whether the covariance is known to be valid, stationary and even along each axis."""
        if not isinstance(self.covariance, Stationary) or self.covariance.is_turned:
            return False
        return type(self.covariance).__module__ == Stationary.__module__

    def __call__(self, x: Array, y: Array) -> Array:
        """Return the covariance (n,) of the paired points x and y, shape (dim, n)."""
        values = self._unchecked(x, y)
        if not np.isfinite(values).all():
            bad = np.argmin(np.isfinite(values))
            at_x, at_y = self.lower + self.sides * np.array([x[:, bad], y[:, bad]])
            raise ValueError(f"covariance gives NaN or infinity at x = {at_x}, y = {at_y}")
        return values

    def matrix(self, x: Array, y: Array) -> Array:
        """Return the covariance (m, n) of all pairs of the points x (dim, m) and y (dim, n)."""
        pairs = np.repeat(x, y.shape[1], axis=1), np.tile(y, x.shape[1])
        return self(*pairs).reshape(x.shape[1], y.shape[1])

    def check(self, points: Array) -> None:
        """Raise a ValueError unless this is a covariance on a sample of `points`, (dim, n)."""
        fractions = np.arange(CHECKED_POINTS) * STEPS[0] % 1
        chosen = np.unique((fractions * points.shape[1]).astype(int))
        matrix = self.matrix(points[:, chosen], points[:, chosen])
        if np.abs(matrix - matrix.T).max() > TOLERANCE * np.abs(matrix).max():
            raise ValueError("covariance is not symmetric: c(x, y) differs from c(y, x)")
        values = linalg.eigvalsh(matrix)
        # Negative eigenvalues above this share of the largest one come from round-off.
        negative_tolerance = 1e-5
        if values[0] < -negative_tolerance * values[-1]:
            raise ValueError(
                "covariance is not positive semi-definite: on points of the domain its matrix has "
                f"eigenvalues from {values[0]:.3g} to {values[-1]:.3g}"
            )

    def is_stationary(self) -> bool:
        """Return whether the covariance depends on x - y alone throughout the box."""
        if self.built_in:
            return True
        x, y = self._probes()
        # Near pairs show a short correlation length, and coincident ones the variance.
        shrinkage = np.r_[0.0, 1.0, LAGS[len(LAGS) // 2 :]]
        y = x + (y - x) * np.resize(shrinkage, PROBES)
        here = self._unchecked(x, y)
        centred = self._unchecked((1 + x - y) / 2, (1 + y - x) / 2)
        both = np.array([here, centred])
        if not np.isfinite(both).all():
            return False
        return bool(np.ptp(both, axis=0).max() <= TOLERANCE * both.max())

    def spans(self) -> Array:
        """Return how many correlation lengths each side of the box spans, shape (dim,).

        For a callable, the length is the lag at which it has decayed by a common amount.
        """
        dim = len(self.sides)
        if isinstance(self.covariance, Stationary):
            return self.sides / self.covariance.lengths(dim)
        decay = np.array([[self._variogram(axis, lag) for lag in LAGS] for axis in range(dim)])
        decay = np.maximum.accumulate(decay - decay[:, :1], axis=1)  # a nugget has no length
        varies = decay[:, -1] > TOLERANCE**2
        if not varies.any():
            return np.ones(dim)
        level = min(DECAY, decay[varies, -1].min() / 2)
        lags = np.array([np.interp(level, row, LAGS) for row in decay]) * self.sides
        # Ratios are rounded to powers of √2, so that an isotropic covariance gets square cells.
        shortest = lags[varies].min()
        lengths = shortest * 2 ** (np.round(2 * np.log2(lags / shortest)) / 2)
        return np.where(varies, self.sides / lengths, 0.0)

    def _variogram(self, axis: int, lag: float) -> float:
        """Return the mean loss of correlation over a lag along an axis."""
        x = self._probes()[0][:, :CHECKED_POINTS]
        x[axis] *= 1 - lag
        y = x.copy()
        y[axis] += lag
        values = np.array([self._unchecked(x, x), self._unchecked(y, y), self._unchecked(x, y)])
        defined = np.isfinite(values).all(axis=0)
        xx, yy, xy = values[:, defined].sum(axis=1)
        return float(1 - 2 * xy / (xx + yy)) if xx + yy > 0 else 0.0

    def _probes(self) -> tuple[Array, Array]:
        """Return two sets of points, shape (dim, PROBES), spread evenly over the box."""
        points = STEPS[:, None] * np.arange(1.0, PROBES + 1) % 1.0
        return points[: len(self.sides)], points[-len(self.sides) :]

    def _unchecked(self, x: Array, y: Array) -> Array:
        """Evaluate, allowing NaN: a callable need not be defined outside the domain."""
        dim, count = x.shape
        pairs = np.zeros((2, 3, count))
        for physical, unit in zip(pairs[:, :dim], (x, y), strict=True):
            np.multiply(unit, self.sides[:, None], out=physical)
            if not self.built_in:  # the others need no origin, and are spared its round-off
                physical += self.lower[:, None]
        with np.errstate(all="ignore"):
            values = np.asarray(self.covariance(pairs[0], pairs[1]))
        if values.dtype.kind not in "biuf":
            raise TypeError(f"covariance must return real numbers, got the type {values.dtype}")
        if values.shape != (count,):
            raise ValueError(
                f"covariance must return shape (n,) for paired points x and y of shape (3, n), "
                f"but returned shape {values.shape} for n = {count}"
            )
        return values.astype(np.float64, copy=False)
