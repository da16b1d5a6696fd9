"""Stationary covariance functions of unit variance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .. import checks

type Array = NDArray[np.float64]

#: c(x, y) on paired points: x and y have shape (3, n), and the result has shape (n,).
type Covariance = Callable[[Array, Array], Array]

#: Beyond this the Bessel function overflows where the Matérn covariance still differs from 1.
MAX_SMOOTHNESS = 30.0

#: Below this argument the Bessel function may overflow; the covariance is then 1 to round-off.
SMALL_ARGUMENT = 1e-7

#: Beyond this argument every admissible Matérn covariance underflows to 0.
LARGE_ARGUMENT = 1e3


@dataclass(frozen=True)
class Stationary:
    """A covariance that depends only on x - y, measured in correlation lengths.

    Attributes:
        length: The correlation length: a number, or one for each axis of the mesh.
    """

    length: float | Sequence[float]

    def __post_init__(self) -> None:
        """Check the length, and store it as a float or a tuple of floats."""
        expected = "a number, or one number for each axis"
        length = checks.positive_array("length", self.length, expected)
        if length.ndim > 1 or not 1 <= length.size <= 3:
            raise ValueError(f"length must be {expected}, got {self.length!r}")
        stored = tuple(length.tolist()) if length.ndim else float(length)
        object.__setattr__(self, "length", stored)

    def lengths(self, dim: int) -> Array:
        """Return the correlation length along each axis of a `dim`-dimensional mesh."""
        length = np.asarray(self.length)
        if length.ndim and length.size != dim:
            raise ValueError(
                f"length has {length.size} entries but the mesh is {dim}-dimensional: "
                "give one number, or one for each axis"
            )
        return np.full(dim, length)

    def __call__(self, x: Array, y: Array) -> Array:
        """Return the covariance, shape (n,), of the paired points x and y, shape (3, n)."""
        lag = np.subtract(x, y, dtype=np.float64)
        if isinstance(self.length, tuple):
            return self._of_lag((lag[: len(self.length)].T / self.length).T)
        return self._of_lag(lag / self.length)

    def _of_lag(self, lag: Array) -> Array:
        """Return the covariance at the scaled differences `lag`, shape (dim, n)."""
        raise NotImplementedError


@dataclass(frozen=True)
class SeparableExponential(Stationary):
    """The covariance exp(-Σ |x_i - y_i| / length_i), whose eigenpairs on a box are known."""

    def _of_lag(self, lag: Array) -> Array:
        return np.exp(-np.abs(lag).sum(axis=0))


@dataclass(frozen=True)
class Exponential(Stationary):
    """The covariance exp(-r), where r is the distance in units of `length`."""

    def _of_lag(self, lag: Array) -> Array:
        return np.exp(-np.linalg.norm(lag, axis=0))


@dataclass(frozen=True)
class Gaussian(Stationary):
    """The covariance exp(-r²), where r is the distance in units of `length`."""

    def _of_lag(self, lag: Array) -> Array:
        return np.exp(-np.square(lag).sum(axis=0))


@dataclass(frozen=True)
class Matern(Stationary):
    """The covariance 2^(1-nu) s^nu K_nu(s) / Γ(nu), with s = √(2 nu) r.

    Here r is the distance in units of `length`.

    Attributes:
        smoothness: The order nu, at most 30. With 0.5 this is `Exponential`.
    """

    smoothness: float

    def __post_init__(self) -> None:
        """Check the length and the smoothness."""
        super().__post_init__()
        smoothness = checks.positive_array("smoothness", self.smoothness, "a number")
        if smoothness.ndim:
            raise TypeError(f"smoothness must be a number, got {self.smoothness!r}")
        if smoothness > MAX_SMOOTHNESS:
            raise ValueError(
                f"smoothness must be at most {MAX_SMOOTHNESS:g}, got {self.smoothness!r}; "
                "the limit of large smoothness is Gaussian(√2 * length)"
            )
        object.__setattr__(self, "smoothness", float(smoothness))

    def _of_lag(self, lag: Array) -> Array:
        nu = self.smoothness
        s = np.minimum(np.sqrt(2 * nu) * np.linalg.norm(lag, axis=0), LARGE_ARGUMENT)
        with np.errstate(over="ignore", invalid="ignore"):
            value = 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)
        return np.where((s < SMALL_ARGUMENT) & ~np.isfinite(value), 1.0, value)
