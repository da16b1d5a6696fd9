"""The arithmetic of data: the one tree of expressions.

An operation first holds what the user wrote. `problem.data` then puts data that have values on a
mesh in the place of its operands. Values are (count or 1, components, points).
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import wraps
from itertools import product
from numbers import Real
from typing import Any, Self

import numpy as np

from .. import checks
from .spreading import spreading_matrices

TINY = np.finfo(float).tiny  # The lower end of what is positive but comes arbitrarily near 0.

type Range = tuple[np.ndarray, np.ndarray]  # Least and greatest values, each (components, points).


def _is_result(operand: Any) -> bool:
    """Return whether it is a solution's `Quantity`, whose arithmetic gives quantities."""
    return getattr(operand, "_is_result", False)


def _for_data[T](operation: Callable[[Any, Any], T]) -> Callable[[Any, Any], T]:
    """Leave an operation to the other operand if that is a result."""

    @wraps(operation)
    def guarded(datum: Any, other: Any) -> T:
        return NotImplemented if _is_result(other) else operation(datum, other)

    return guarded


class RandomDatum:
    """A datum that may be random, with +, -, *, /, ** and @ from both sides.

    Attributes:
        operands: The data that it is made of.
        is_random: Whether it holds a random input.
    """

    __array_ufunc__ = None  # Makes NumPy leave `array * datum` to `__rmul__`.
    operands: tuple[Any, ...]
    is_random: bool

    @_for_data
    def __add__(self, other: Any) -> "RandomDatum":
        """Add any datum."""
        return Sum(self, other)

    @_for_data
    def __mul__(self, other: Any) -> "RandomDatum":
        """Multiply by any datum; one of the two is a scalar."""
        return Product(self, other)

    @_for_data
    def __truediv__(self, other: Any) -> "RandomDatum":
        """Divide by a scalar datum."""
        return Product(self, Power(other, -1.0))

    def __rtruediv__(self, other: Any) -> "RandomDatum":
        """Divide any datum."""
        return Product(Power(self, -1.0), other)

    def __neg__(self) -> "RandomDatum":
        """Change the sign."""
        return self * -1.0

    @_for_data
    def __sub__(self, other: Any) -> "RandomDatum":
        """Subtract any datum."""
        return self + Product(other, -1.0)

    def __rsub__(self, other: Any) -> "RandomDatum":
        """Subtract from any datum."""
        return -self + other

    def __pos__(self) -> "RandomDatum":
        """Return the datum."""
        return self

    @_for_data
    def __pow__(self, other: Any) -> "RandomDatum":
        """Raise to a number, or a positive datum to any scalar one."""
        if isinstance(other, Real):
            return Power(self, checks.number("the exponent", other))
        return Exp(Product(Log(self), other))

    def __rpow__(self, other: Any) -> "RandomDatum":
        """Raise a positive datum to this one."""
        return Exp(Product(self, Log(other)))

    def __matmul__(self, other: Any) -> "RandomDatum":
        """Take the scalar product with any vector, such as `ufl.FacetNormal`."""
        return Dot(self, other)

    def __getitem__(self, position: int) -> "RandomDatum":
        """Take one component of a vector."""
        return Component(self, checks.integer("the component", position))

    __iter__ = None  # Its length is not known until a problem reads it.
    __rmatmul__ = __matmul__
    __radd__ = __add__
    __rmul__ = __mul__


class Operation(RandomDatum):
    """A function of some data. A new kind gives its `values`, and its `bounds` if it knows any.

    Attributes:
        size: The number of components, once the operands have been read.
    """

    size = 1

    def __init__(self, *operands: Any) -> None:
        self.operands = operands
        self.is_random = is_random(operands)

    def on(self, operands: Sequence[Any]) -> Self:
        """Return the same operation on data that have been read."""
        result = copy(self)
        result.operands = tuple(operands)
        result.size = self._size([operand.size for operand in operands])
        return result

    def values(self, *operands: np.ndarray) -> np.ndarray:
        """Return the values, from those of the operands."""
        raise NotImplementedError

    def bounds(self, *operands: Range) -> Range:
        """Return a range that holds all its values; by default, those of an increasing function."""
        low, high = zip(*operands, strict=True)
        return self.values(*low), self.values(*high)

    def faults(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, str]:
        """Return where a first operand with this range leaves it undefined, and why."""
        return np.zeros(low.shape, dtype=bool), ""

    def _size(self, sizes: list[int]) -> int:
        return max(sizes)

    def __repr__(self) -> str:
        """Name the last operation."""
        return f"<{type(self).__name__} of {'random' if self.is_random else 'deterministic'} data>"


class Sum(Operation):
    """The sum of data of one size."""

    def values(self, *operands: np.ndarray) -> np.ndarray:
        """Add."""
        return sum(operands[1:], operands[0])


class Product(Operation):
    """The product of two data, one of them a scalar."""

    def values(self, *operands: np.ndarray) -> np.ndarray:
        """Multiply."""
        return np.multiply(*operands)

    def bounds(self, *operands: Range) -> Range:
        """Multiply the ends; neither underflow nor 0 ∞ loses the sign."""
        corners = []
        for a, b in product(*operands):
            sign = np.sign(a) * np.sign(b)
            corners.append(np.where(sign == 0, 0, sign * np.maximum(np.abs(a * b), TINY)))
        return np.min(corners, axis=0), np.max(corners, axis=0)


class Dot(Operation):
    """The scalar product of two vectors. It is read as a sum of products of their components."""


class Component(Operation):
    """One component of a vector."""

    def __init__(self, vector: Any, position: int) -> None:
        super().__init__(vector)
        self.position = position

    def values(self, *operands: np.ndarray) -> np.ndarray:
        """Pick it."""
        return operands[0][..., [self.position], :]

    def _size(self, sizes: list[int]) -> int:
        return 1


class Exp(Operation):
    """The exponential of a scalar."""

    def values(self, *operands: np.ndarray) -> np.ndarray:
        """Take it, without underflow to zero."""
        return np.exp(*operands).clip(min=TINY)


class Log(Operation):
    """The natural logarithm of a scalar, which comes from a power whose exponent is no number."""

    def values(self, *operands: np.ndarray) -> np.ndarray:
        """Take it."""
        return np.log(*operands)

    def faults(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, str]:
        """Ask for a positive operand."""
        return low <= 0, "takes a logarithm or a varying power of what can be zero or negative"


class Power(Operation):
    """A scalar to the power of a number."""

    def __init__(self, base: Any, exponent: float) -> None:
        super().__init__(base)
        self.exponent = exponent

    def values(self, *operands: np.ndarray) -> np.ndarray:
        """Raise; a random base has been checked, and can be below 0 by round-off only."""
        (base,) = operands
        return (np.abs(base) if self.exponent % 1 and self.is_random else base) ** self.exponent

    def bounds(self, *operands: Range) -> Range:
        """Map the ends, and the value nearest to 0."""
        ((low, high),) = operands
        bases = np.array([low, high, np.clip(0, low, high)])
        powers = np.sign(bases) ** self.exponent * np.maximum(np.abs(bases) ** self.exponent, TINY)
        return powers.min(axis=0), powers.max(axis=0)

    def faults(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, str]:
        """Ask for no negative base under a root, and no zero in a divisor."""
        if self.exponent % 1 and (low < 0).any():
            return low < 0, f"takes the power {self.exponent:g} of what can be negative"
        return (self.exponent < 0) & (low <= 0) & (high >= 0), "divides by what can vanish"


class Spreading(Operation):
    """The matrix b bᵀ / |b| of a velocity b if `along`, and else |b| I less that."""

    def __init__(self, velocity: Any, along: bool) -> None:
        super().__init__(velocity)
        self.along = along

    def values(self, *operands: np.ndarray) -> np.ndarray:
        """Form the matrix."""
        return spreading_matrices(np.array(operands[0], float, order="C"), self.along)

    def bounds(self, *operands: Range) -> Range:
        """No entry exceeds the speed, and the diagonal is not negative."""
        speed = np.linalg.norm(np.abs(operands[0]).max(axis=0), axis=0)
        is_diagonal = np.eye(self.operands[0].size, dtype=bool).reshape(-1, 1)
        return np.where(is_diagonal, 0, -speed), np.tile(speed, (self.size, 1))

    def _size(self, sizes: list[int]) -> int:
        return sizes[0] ** 2


def is_random(datum: Any) -> bool:
    """Return whether a datum is random or holds one that is."""
    if isinstance(datum, dict):
        datum = list(datum.values())
    elif isinstance(datum, np.ndarray) and datum.dtype == object:
        datum = datum.tolist()
    if isinstance(datum, tuple | list):
        return any(map(is_random, datum))
    return isinstance(datum, RandomDatum) and datum.is_random


def exp(datum: Any) -> Any:
    """Return the exponential of a scalar datum, random or not, or of a quantity."""
    return np.e**datum if _is_result(datum) else Exp(datum)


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
