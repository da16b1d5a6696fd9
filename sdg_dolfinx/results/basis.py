"""The random factors of a solution's modes: polynomials of ξ, or columns of samples."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..chaos.polynomials import Chaos
from ..chaos.random_input import RandomInput

# Values (samples, numbers) with the weights of the samples, or None if those are equal.
Weighted = tuple[np.ndarray, np.ndarray | None]


class Basis(Protocol):
    """Orthonormal random variables, the first of which is 1. Nothing here is collective.

    `modes` are the coefficients of some numbers in it, (variables of the basis, numbers).
    """

    @property
    def inputs(self) -> tuple[RandomInput, ...]:
        """The random inputs."""

    @property
    def chaos(self) -> Chaos:
        """The polynomials that stand for it."""

    def to_chaos(self, modes: np.ndarray) -> np.ndarray:
        """Return the coefficients in those polynomials, (indices, numbers)."""

    def at(self, modes: np.ndarray, xi: np.ndarray) -> np.ndarray:
        """Return the values (samples, numbers) at ξ (variables, samples)."""

    def factors(self, xi: np.ndarray) -> np.ndarray:
        """Return the basis itself at one ξ (variables,)."""

    def draw(self, n: int, seed: int) -> np.ndarray:
        """Return independent values of ξ, (variables, n)."""

    def independent(self, modes: np.ndarray, n: int, seed: int) -> Iterator[np.ndarray]:
        """Yield batches (samples, numbers) of the values at those ξ."""

    def even(self, modes: np.ndarray, n: int, seed: int) -> Iterator[Weighted]:
        """Yield batches of values that follow their law as evenly as about n can."""

    def points(self, n: int, seed: int) -> Iterator[Weighted]:
        """Yield the ξ (variables, samples) of those batches."""


@dataclass(frozen=True, eq=False)
class Polynomials:
    """The `Basis` of a Galerkin solution."""

    chaos: Chaos

    @property
    def inputs(self) -> tuple[RandomInput, ...]:
        """The random inputs."""
        return self.chaos.inputs

    def to_chaos(self, modes: np.ndarray) -> np.ndarray:
        """Return the modes."""
        return modes

    def at(self, modes: np.ndarray, xi: np.ndarray) -> np.ndarray:
        """Return the polynomials' values."""
        return self.chaos.evaluate(modes, xi[self.chaos.degrees > 0])

    def factors(self, xi: np.ndarray) -> np.ndarray:
        """Return the Ψ_ν."""
        return self.chaos.values(xi[self.chaos.degrees > 0, None])[:, 0]

    def draw(self, n: int, seed: int) -> np.ndarray:
        """Return pseudo-random values of ξ."""
        return self.chaos.draw(n, seed)

    def independent(self, modes: np.ndarray, n: int, seed: int) -> Iterator[np.ndarray]:
        """Yield the values at those."""
        return (self.chaos.evaluate(modes, xi) for xi in self.chaos.samples(n, seed))

    def even(self, modes: np.ndarray, n: int, seed: int) -> Iterator[Weighted]:
        """Yield the values at scrambled Sobol' points."""
        for xi in self.chaos.samples(n, seed, even=True):
            yield self.chaos.evaluate(modes, xi), None

    def points(self, n: int, seed: int) -> Iterator[Weighted]:
        """Yield those points."""
        return ((xi, None) for xi in self.chaos.points(n, seed, even=True))
