"""The arithmetic of data.

These objects only record what the user wrote. `problem.data` gives them values on a mesh.
"""

from numbers import Real
from typing import Any

import numpy as np

from .. import checks


class RandomDatum:
    """A datum that may be random, with +, -, *, / and ** from both sides.

    Attributes:
        operands: The data that it is made of.
        is_random: Whether it holds a random input.
    """

    __array_ufunc__ = None  # Makes NumPy leave `array * datum` to `__rmul__`.
    operands: tuple[Any, ...]
    is_random: bool

    def __add__(self, other: Any) -> "RandomDatum":
        """Add any datum."""
        return Sum(self, other)

    def __mul__(self, other: Any) -> "RandomDatum":
        """Multiply by any datum; one of the two is a scalar."""
        return Product(self, other)

    def __truediv__(self, other: Any) -> "RandomDatum":
        """Divide by a scalar datum."""
        return Product(self, Power(other, -1.0))

    def __rtruediv__(self, other: Any) -> "RandomDatum":
        """Divide any datum."""
        return Product(Power(self, -1.0), other)

    def __neg__(self) -> "RandomDatum":
        """Change the sign."""
        return self * -1.0

    def __sub__(self, other: Any) -> "RandomDatum":
        """Subtract any datum."""
        return self + Product(other, -1.0)

    def __rsub__(self, other: Any) -> "RandomDatum":
        """Subtract from any datum."""
        return -self + other

    def __pos__(self) -> "RandomDatum":
        """Return the datum."""
        return self

    def __pow__(self, other: Any) -> "RandomDatum":
        """Raise to a number, or a positive datum to any scalar one."""
        if isinstance(other, Real):
            return Power(self, checks.number("the exponent", other))
        return Exp(Product(Log(self), other))

    def __rpow__(self, other: Any) -> "RandomDatum":
        """Raise a positive datum to this one."""
        return Exp(Product(self, Log(other)))

    __radd__ = __add__
    __rmul__ = __mul__


class Operation(RandomDatum):
    """A function of some data."""

    def __init__(self, *operands: Any) -> None:
        self.operands = operands
        self.is_random = is_random(operands)

    def __repr__(self) -> str:
        """Name the last operation."""
        return f"<{type(self).__name__} of {'random' if self.is_random else 'certain'} data>"


class Sum(Operation):
    """The sum of two data."""


class Product(Operation):
    """The product of two data."""


class Exp(Operation):
    """The exponential of a scalar."""


class Log(Operation):
    """The natural logarithm of a scalar."""


class Power(Operation):
    """A scalar to the power of a number."""

    def __init__(self, base: Any, exponent: float) -> None:
        super().__init__(base)
        self.exponent = exponent


class Spreading(Operation):
    """The matrix b bᵀ / |b| of a velocity b if `along`, and else |b| I less that."""

    def __init__(self, velocity: Any, along: bool) -> None:
        super().__init__(velocity)
        self.along = along


def is_random(datum: Any) -> bool:
    """Return whether a datum is random or holds one that is."""
    if isinstance(datum, dict):
        datum = list(datum.values())
    elif isinstance(datum, np.ndarray) and datum.dtype == object:
        datum = datum.tolist()
    if isinstance(datum, tuple | list):
        return any(map(is_random, datum))
    return isinstance(datum, RandomDatum) and datum.is_random


def exp(datum: Any) -> RandomDatum:
    """Return the exponential of a scalar datum, random or not."""
    return Exp(datum)


def dispersion(
    velocity: Any, *, longitudinal: Any, transverse: Any, molecular: Any = 0
) -> RandomDatum:
    """Return (molecular + transverse |b|) I + (longitudinal - transverse) b bᵀ / |b|.

    It is a matrix for `diffusion`. Each argument may be any datum, also a random one.

    Args:
        velocity: b. Where it vanishes, only the molecular diffusion is left.
        longitudinal: The dispersivity along the flow, a length.
        transverse: The dispersivity across it.
        molecular: The diffusion at rest.
    """
    given = {"longitudinal": longitudinal, "transverse": transverse, "molecular": molecular}
    for name, value in given.items():
        if isinstance(value, Real):
            checks.number(name, value, 0)
    along = Spreading(velocity, along=True)
    across = Spreading(velocity, along=False)
    return along * longitudinal + across * transverse + molecular
