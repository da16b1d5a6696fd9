"""Random data, affine in independent variables, and their arithmetic.

These objects only record what the user wrote. `problem.data` gives them values on a mesh.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NoReturn

import numpy as np

from ..chaos.laws import Law, chaospy
from .spectrum_base import Spectrum

UNIFORM = chaospy.Uniform(-1, 1)  # The paper's distribution.

_serial_numbers = count()


class RandomDatum:
    """A random datum. It adds to any datum, and multiplies with deterministic ones."""

    __array_ufunc__ = None  # Makes NumPy leave `array * datum` to `__rmul__`.

    def __add__(self, other: Any) -> "RandomDatum":
        """Add any datum."""
        return Sum(_summands(self) + _summands(other))

    def __mul__(self, other: Any) -> "RandomDatum":
        """Multiply by a deterministic datum."""
        if is_random(other):
            raise TypeError("a product of two random data is not affine in the variables")
        return Product(self, other)

    def __truediv__(self, other: Any) -> "RandomDatum":
        """Divide by a deterministic datum."""
        if is_random(other):
            raise TypeError("a quotient of two random data is not affine in the variables")
        return Product(self, Reciprocal(other))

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

    def __pow__(self, other: Any) -> NoReturn:
        """Refuse."""
        raise TypeError(
            "a power of random data, or a division by them, is not affine in the variables; "
            "give `parameter` the distribution of the result instead"
        )

    __rpow__ = __rtruediv__ = __pow__
    __radd__ = __add__
    __rmul__ = __mul__


@dataclass(frozen=True, eq=False)
class Sum(RandomDatum):
    """A sum of data."""

    terms: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Product(RandomDatum):
    """A datum times a deterministic factor."""

    datum: Any
    factor: Any


@dataclass(frozen=True, eq=False)
class Reciprocal:
    """One over a deterministic datum."""

    datum: Any


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Input(RandomDatum):
    """One source of randomness, with variables of its own.

    Attributes:
        mean: The deterministic part.
        law: The law that its variables share.
        num_terms: How many variables it has, or can supply if it is not truncated.
        name: What results call it.
        serial: Orders inputs by when they were made.
    """

    mean: Any
    law: Law
    num_terms: int
    name: str | None = None
    serial: int = field(default_factory=lambda: next(_serial_numbers))

    def __post_init__(self) -> None:
        """Check the arguments that all inputs share."""
        if self.name is not None and not isinstance(self.name, str):
            raise TypeError(f"name must be a string, not {self.name!r}")

    @property
    def truncated(self) -> bool:
        """Whether its `num_terms` variables are the whole model."""
        return True

    def __repr__(self) -> str:
        """Summarise the input."""
        terms = self.num_terms if self.truncated else "all"
        name = f" {self.name!r}" if self.name else ""
        return f"<{type(self).__name__}{name}: {terms} terms, {self.law.distribution}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Expansion(Input):
    """mean + Σ modes[k] ξ_k."""

    modes: tuple[Any, ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KarhunenLoeve(Input):
    """mean + std Σ √λ_k φ_k ψ_1(ξ_k), on the domain with the bounding `box` (2, dim)."""

    std: Any
    spectrum: Spectrum
    box: Any
    terms: int | None

    @property
    def truncated(self) -> bool:
        """Whether its `num_terms` variables are the whole model."""
        return self.terms is not None

    def eigenvalues(self, count: int) -> Any:
        """Return the largest λ_k of the covariance at unit variance."""
        return self.spectrum.eigenvalues(count)

    def trace_beyond(self, count: int) -> float:
        """Return the sum of the model's eigenvalues after the first `count`."""
        trace = self.spectrum.trace if self.terms is None else self.eigenvalues(self.terms).sum()
        return max(float(trace - self.eigenvalues(count).sum()), 0.0)


def _summands(datum: Any) -> tuple[Any, ...]:
    return datum.terms if isinstance(datum, Sum) else (datum,)


def is_random(datum: Any) -> bool:
    """Return whether a datum is random or holds one that is."""
    if isinstance(datum, dict):
        datum = list(datum.values())
    elif isinstance(datum, np.ndarray) and datum.dtype == object:
        datum = datum.tolist()
    if isinstance(datum, tuple | list):
        return any(map(is_random, datum))
    return isinstance(datum, RandomDatum)


def parameter(distribution: Any, *, name: str | None = None) -> Expansion:
    """Return one random scalar.

    Args:
        distribution: Any univariate chaospy distribution.
        name: What results and plots call it.
    """
    return expansion(0.0, [1.0], distribution, name=name)


def expansion(
    mean: Any, modes: Sequence[Any], distribution: Any = UNIFORM, *, name: str | None = None
) -> Expansion:
    """Return mean + Σ modes[k] ξ_k, with independent ξ_k and no scaling.

    Args:
        mean: A deterministic datum, scalar or vector.
        modes: Deterministic data of the same shape.
        distribution: The univariate chaospy distribution of every ξ_k.
        name: What results and plots call it.
    """
    if callable(modes) or isinstance(modes, dict | str) or not hasattr(modes, "__iter__"):
        raise TypeError(f"modes must be a list of data, not {type(modes).__name__}")
    modes = tuple(modes)
    if is_random(modes):
        raise TypeError("modes must be deterministic: a product of two random data is not affine")
    return Expansion(mean=mean, modes=modes, law=Law(distribution), num_terms=len(modes), name=name)
