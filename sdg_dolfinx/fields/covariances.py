"""Stationary covariance functions of unit variance."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.spatial.transform import Rotation

from .. import checks

type Array = NDArray[np.float64]

#: c(x, y) on paired points: x and y have shape (3, n), and the result has shape (n,).
type Covariance = Callable[[Array, Array], Array]

#: Beyond this the Bessel function overflows where the Matérn covariance still differs from 1.
MAX_SMOOTHNESS = 30.0


@dataclass(frozen=True)
class Stationary:
    """A covariance that depends only on x - y, measured in correlation lengths.

    Attributes:
        length: The correlation length: a number, or one for each axis of the mesh.
        angle: Turns the axes of `length` anticlockwise about z, in radians. In 3D it may be three
            angles, which mean what GSTools' `angles` do: yaw, pitch and roll.
    """

    length: float | Sequence[float]
    angle: float | Sequence[float] = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        """Check the length, and store it as a float or a tuple of floats."""
        expected = "a number, or one number for each axis"
        length = checks.positive_array("length", self.length, expected)
        if length.ndim > 1 or not 1 <= length.size <= 3:
            raise ValueError(f"length must be {expected}, got {self.length!r}")
        stored = tuple(length.tolist()) if length.ndim else float(length)
        object.__setattr__(self, "length", stored)
        angle = checks.real_array("angle", self.angle)
        if angle.shape not in ((), (1,), (3,)):
            raise ValueError(f"angle must be a number, or three in 3D, got {self.angle!r}")
        object.__setattr__(self, "angle", tuple(angle.tolist()) if angle.size > 1 else angle.item())

    @property
    def is_turned(self) -> bool:
        """Whether its axes differ from those of the mesh."""
        return bool(np.any(self.angle))

    def _axes(self) -> Array:
        """Return its axes as the rows of a matrix, (3, 3)."""
        yaw, pitch, roll = self.angle if isinstance(self.angle, tuple) else (self.angle, 0, 0)
        return Rotation.from_euler("zyx", [yaw, pitch, roll]).as_matrix().T

    def lengths(self, dim: int) -> Array:
        """Return the correlation length along each axis of a `dim`-dimensional mesh."""
        length = np.asarray(self.length)
        if length.ndim and length.size != dim:
            raise ValueError(
                f"length has {length.size} entries but the mesh is {dim}-dimensional: "
                "give one number, or one for each axis"
            )
        if dim == 2 and isinstance(self.angle, tuple):
            raise ValueError("angle has 3 entries but the mesh is 2-dimensional: give one number")
        if not self.is_turned:
            return np.full(dim, length)
        return 1 / np.linalg.norm(self._axes()[:dim, :dim].T / length, axis=1)

    def __call__(self, x: Array, y: Array) -> Array:
        """Return the covariance, shape (n,), of the paired points x and y, shape (3, n)."""
        lag = np.subtract(x, y, dtype=np.float64)
        if self.is_turned:
            lag = self._axes()[: len(lag), : len(lag)] @ lag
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
        # Beyond this argument every admissible Matérn covariance underflows to 0.
        large_argument = 1e3
        s = np.minimum(np.sqrt(2 * nu) * np.linalg.norm(lag, axis=0), large_argument)
        with np.errstate(over="ignore", invalid="ignore"):
            value = 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)
        # Below this argument the Bessel function may overflow; the covariance is then 1 to round-
        # off.
        small_argument = 1e-7
        return np.where((s < small_argument) & ~np.isfinite(value), 1.0, value)


def from_model(model: Any, dim: int) -> Covariance:
    """Return the covariance of a GSTools model, or of anything else with its `cov_spatial`."""
    if getattr(model, "latlon", False) or getattr(model, "temporal", False):
        raise ValueError("covariance must be a model in space, in the coordinates of the mesh")
    if not dim <= model.dim <= 3:
        raise ValueError(f"covariance has dim={model.dim}, but the mesh is {dim}-dimensional")
    if getattr(model, "nugget", 0):
        warnings.warn(
            "covariance has a nugget, which a field cannot hold and which is left out; "
            "as an error of the measurements, give its root as `noise`",
            stacklevel=1,
        )
    return lambda x, y: model.cov_spatial((x - y)[: model.dim])
