"""The leaves of an expression that has been read, and its regions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...fields.algebra import TINY, Operation, Range
from ...fields.inputs import Input
from ..affine import Affine
from .leaves import Modes, Sample
from .terms import Term, Terms


class Leaf(ABC):
    """A datum that is no operation on others. A new kind is a subclass, made by `Reader`."""

    operands = ()

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of components."""

    @property
    @abstractmethod
    def inputs(self) -> tuple[Input, ...]:
        """The inputs that it depends on."""

    @property
    def cellwise(self) -> bool:
        """Whether the two sides of a facet may give different values."""
        return True

    @abstractmethod
    def values(self, sample: Sample) -> np.ndarray:
        """Return the values at given ξ, (count or 1, size, n)."""

    def bounds(self, modes: Modes) -> Range:
        """Return a range that holds all its values."""
        infinite = np.full((self.size, np.prod(modes.points.shape)), np.inf)
        return -infinite, infinite

    def terms(self, modes: Modes) -> Terms | None:
        """Return it as terms whose chaos modes are known; if None, quadrature finds those."""
        return None


@dataclass(frozen=True, eq=False, repr=False)
class AffineLeaf(Leaf):
    """An affine datum, random or not."""

    datum: Affine

    @property
    def size(self) -> int:
        """That of the datum."""
        return self.datum.size

    @property
    def inputs(self) -> tuple[Input, ...]:
        """Those of the datum."""
        return self.datum.inputs

    @property
    def cellwise(self) -> bool:
        """Whether the datum may jump."""
        return self.datum.cellwise

    def values(self, sample: Sample) -> np.ndarray:
        """Sum the modes."""
        return sample.of(self.datum)

    def bounds(self, modes: Modes) -> Range:
        """Take each variable at its worst."""
        low, high = np.stack([component.bounds() for component in modes(self.datum)], axis=1)
        return low, high

    def terms(self, modes: Modes) -> Terms:
        """Return a term for each random component."""
        components = modes(self.datum)
        if not self.datum.parts:
            return [Term(np.array([component.mean for component in components]))]
        axes = np.eye(self.size)[:, :, None]
        return [Term(axis, None, {c: 1.0}) for axis, c in zip(axes, components, strict=True)]


class LogAffineLeaf(AffineLeaf):
    """The exponential of an affine scalar, as a lognormal field is."""

    def values(self, sample: Sample) -> np.ndarray:
        """Average over the terms of whole fields that were not drawn."""
        undrawn = sample.power and sample.power * sample.missing_variance(self.datum) / 2
        return np.exp(super().values(sample) + undrawn)

    def bounds(self, modes: Modes) -> Range:
        """Map the ends."""
        low, high = np.exp(super().bounds(modes)).clip(min=TINY)
        return low, high

    def terms(self, modes: Modes) -> Terms:
        """Return its one term."""
        return [Term(np.ones((1, 1)), modes(self.datum)[0])]


class Within(Operation):
    """A datum on the cells or facets of the first mesh in a mask, and zero elsewhere.

    It has no values, as `NonAffine` takes the regions out of a formula before it evaluates it.
    """

    def __init__(self, region: np.ndarray) -> None:
        super().__init__()
        self.region = region


type Node = Leaf | Operation
