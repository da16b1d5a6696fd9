"""The operations of a formula. Each knows its values, its range, and its form as `Term`s."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..._environment import compiled
from ...fields.inputs import Input
from ..affine import Affine
from .leaves import Linear, Modes, Sample
from .terms import Term, Terms, product, raised

TINY = np.finfo(float).tiny  # The lower end of what is positive but comes arbitrarily near 0.

type Range = tuple[np.ndarray, np.ndarray]  # Least and greatest values, each (components, n).


@dataclass(frozen=True, eq=False, repr=False)
class Node(ABC):
    """An operation with `size` components. A new kind of leaf is a subclass without operands."""

    operands: tuple["Node", ...]
    size: int

    @property
    def inputs(self) -> tuple[Input, ...]:
        """The inputs that it reads itself, not through its operands."""
        return ()

    @property
    def cellwise(self) -> bool:
        """Whether it makes the two sides of a facet differ, whatever its operands do."""
        return False

    @abstractmethod
    def values(self, sample: Sample, operands: list[np.ndarray]) -> np.ndarray:
        """Return the values, (count or 1, size, n), from those of the operands."""

    def bounds(self, modes: Modes, operands: list[Range]) -> Range:
        """Return a range that holds all its values."""
        infinite = np.full((self.size, np.prod(modes.points.shape)), np.inf)
        return -infinite, infinite

    def terms(self, modes: Modes, operands: list[Terms]) -> Terms | None:
        """Return it as a sum of terms that factorise by variable; None if it is no such sum."""
        return None


@dataclass(frozen=True, eq=False, repr=False)
class Leaf(Node):
    """An affine datum, random or not."""

    datum: Affine

    @property
    def inputs(self) -> tuple[Input, ...]:
        """The inputs of the datum."""
        return self.datum.inputs

    @property
    def cellwise(self) -> bool:
        """Whether the datum may jump."""
        return self.datum.cellwise

    def values(self, sample: Sample, operands: list[np.ndarray]) -> np.ndarray:
        """Sum the modes."""
        return sample.of(self.datum)

    def bounds(self, modes: Modes, operands: list[Range]) -> Range:
        """Take each variable at its worst."""
        low, high = np.stack([component.bounds() for component in modes(self.datum)], axis=1)
        return low, high

    def terms(self, modes: Modes, operands: list[Terms]) -> Terms:
        """Return a term for each random component."""
        components = modes(self.datum)
        if not self.datum.parts:
            return [Term(np.array([component.mean for component in components]))]
        axes = np.eye(self.size)[:, :, None]
        return [Term(axis, None, {c: 1.0}) for axis, c in zip(axes, components, strict=True)]


class Sum(Node):
    """A sum of operands of one size."""

    def values(self, sample: Sample, operands: list[np.ndarray]) -> np.ndarray:
        """Add."""
        return sum(operands[1:], operands[0])

    def bounds(self, modes: Modes, operands: list[Range]) -> Range:
        """Add the ends."""
        low, high = np.sum(operands, axis=0)
        return low, high

    def terms(self, modes: Modes, operands: list[Terms]) -> Terms:
        """Join the terms."""
        return [term for terms in operands for term in terms]


class Product(Node):
    """A product of two operands, one of them a scalar."""

    def values(self, sample: Sample, operands: list[np.ndarray]) -> np.ndarray:
        """Multiply."""
        return np.multiply(*operands)

    def bounds(self, modes: Modes, operands: list[Range]) -> Range:
        """Multiply the ends; neither underflow nor 0 ∞ loses the sign."""
        corners = []
        for a in operands[0]:
            for b in operands[1]:
                sign = np.sign(a) * np.sign(b)
                corners.append(np.where(sign == 0, 0, sign * np.maximum(np.abs(a * b), TINY)))
        return np.min(corners, axis=0), np.max(corners, axis=0)

    def terms(self, modes: Modes, operands: list[Terms]) -> Terms:
        """Multiply out."""
        return product(*operands)


class Exp(Node):
    """The exponential of a scalar."""

    @property
    def exponent(self) -> Affine | None:
        """The operand, if it is affine."""
        (operand,) = self.operands
        return operand.datum if isinstance(operand, Leaf) else None

    def values(self, sample: Sample, operands: list[np.ndarray]) -> np.ndarray:
        """Average over the terms of whole fields that were not drawn."""
        if self.exponent is None or not sample.power:
            return np.exp(operands[0])
        return np.exp(operands[0] + sample.power * sample.missing_variance(self.exponent) / 2)

    def bounds(self, modes: Modes, operands: list[Range]) -> Range:
        """Map the ends."""
        low, high = np.exp(operands[0]).clip(min=TINY)
        return low, high

    def terms(self, modes: Modes, operands: list[Terms]) -> Terms | None:
        """Return one term if the operand is affine."""
        if self.exponent is None:
            return None
        exponent: Linear = modes(self.exponent)[0]
        return [Term(np.ones((1, 1)), exponent)]


class Partial(Node):
    """A function of a scalar that is not defined for all its values."""

    @abstractmethod
    def faults(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, str]:
        """Return where an operand with this range leaves it undefined, and why."""


class Log(Partial):
    """The logarithm, which comes from a power whose exponent is no number."""

    def values(self, sample: Sample, operands: list[np.ndarray]) -> np.ndarray:
        """Take the logarithm."""
        return np.log(operands[0])

    def bounds(self, modes: Modes, operands: list[Range]) -> Range:
        """Map the ends."""
        low, high = np.log(operands[0])
        return low, high

    def faults(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, str]:
        """Ask for a positive operand."""
        return low <= 0, "takes a logarithm or a varying power of what can be zero or negative"


@dataclass(frozen=True, eq=False, repr=False)
class Power(Partial):
    """A scalar to the power of a number."""

    exponent: float

    def values(self, sample: Sample, operands: list[np.ndarray]) -> np.ndarray:
        """Raise; a base that is checked can be below 0 by round-off only."""
        base = operands[0] if self.exponent.is_integer() else np.abs(operands[0])
        return base**self.exponent

    def bounds(self, modes: Modes, operands: list[Range]) -> Range:
        """Map the ends, and the value nearest to 0."""
        low, high = operands[0]
        bases = np.array([low, high, np.clip(0, low, high)])
        signs = np.sign(bases) ** self.exponent
        powers = signs * np.maximum(np.abs(bases) ** self.exponent, TINY)
        return powers.min(axis=0), powers.max(axis=0)

    def faults(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, str]:
        """Ask for no negative base under a root, and no zero in a divisor."""
        if not self.exponent.is_integer() and (low < 0).any():
            return low < 0, f"takes the power {self.exponent:g} of what can be negative"
        return (self.exponent < 0) & (low <= 0) & (high >= 0), "divides by what can vanish"

    def terms(self, modes: Modes, operands: list[Terms]) -> Terms | None:
        """Multiply out, or raise a single term."""
        return raised(operands[0], self.exponent)


@compiled
def spreading_matrices(velocities: np.ndarray, along: bool) -> np.ndarray:
    """Return b bᵀ / |b| if `along`, else |b| I less that: (count, dim², n) of (count, dim, n)."""
    count, dim, n = velocities.shape
    matrices = np.empty((count, dim * dim, n))
    speed = np.empty(n)
    factor = np.empty(n)
    sign = 1.0 if along else -1.0
    for k in range(count):
        b = velocities[k]
        speed[:] = 0
        for i in range(dim):
            for p in range(n):
                speed[p] += b[i, p] * b[i, p]
        for p in range(n):
            speed[p] = np.sqrt(speed[p])
            factor[p] = sign / (speed[p] if speed[p] > 0 else 1.0)
        for i in range(dim):
            for j in range(dim):
                diagonal = 1.0 if i == j and not along else 0.0
                entries = matrices[k, dim * i + j]
                for p in range(n):
                    entries[p] = b[i, p] * factor[p] * b[j, p] + diagonal * speed[p]
    return matrices


@dataclass(frozen=True, eq=False, repr=False)
class Spreading(Node):
    """The `spreading_matrices` of a velocity."""

    along: bool

    def values(self, sample: Sample, operands: list[np.ndarray]) -> np.ndarray:
        """Form the matrix."""
        return spreading_matrices(np.require(operands[0], float, ("C", "W")), self.along)

    def bounds(self, modes: Modes, operands: list[Range]) -> Range:
        """No entry exceeds the speed, and the diagonal is not negative."""
        speed = np.linalg.norm(np.abs(operands[0]).max(axis=0), axis=0)
        is_diagonal = np.eye(self.operands[0].size, dtype=bool).reshape(-1, 1)
        return np.where(is_diagonal, 0, -speed), np.tile(speed, (self.size, 1))


@dataclass(frozen=True, eq=False, repr=False)
class Within(Node):
    """The operand on the cells or facets of the first mesh in a mask, and zero elsewhere."""

    region: np.ndarray

    @property
    def cellwise(self) -> bool:
        """It may jump where the region ends."""
        return True

    def values(self, sample: Sample, operands: list[np.ndarray]) -> np.ndarray:
        """Refuse: `NonAffine` takes the regions out of a formula before it evaluates it."""
        raise AssertionError("a region was left in a formula")
