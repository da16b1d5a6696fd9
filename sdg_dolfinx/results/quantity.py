"""Random numbers that derive from a solution, and the questions that they answer."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .. import checks
from ..chaos.polynomials import Chaos
from ..chaos.random_input import RandomInput

SAMPLES = 2**17  # Even independent samples would then give a probability to 0.0014.
HELD_VALUES = 2**25  # Samples that are kept at once to be sorted: 270 MB.
CERTAIN = 1e-12  # A deviation this small against the mean is round-off.


@dataclass(frozen=True, eq=False, repr=False)
class Quantity:
    """A random number, or an array of them: Σ c_ν Ψ_ν(ξ).

    It is the same on every rank, and none of its methods is collective. Quantities of one solution
    can be indexed, added and subtracted, and shifted or scaled by numbers.

    Attributes:
        coefficients: The c_ν, (indices, *shape).
    """

    coefficients: np.ndarray
    _chaos: Chaos

    __array_ufunc__ = None  # Makes NumPy leave `number * quantity` to `__rmul__`.

    @property
    def shape(self) -> tuple[int, ...]:
        """() for one number, (points,) for the values at several points."""
        return self.coefficients.shape[1:]

    @property
    def inputs(self) -> tuple[RandomInput, ...]:
        """The random inputs of its solution, with the numbers of their variables."""
        return self._chaos.inputs

    @property
    def mean(self) -> Any:
        """The expected value."""
        return self.coefficients[0].copy()

    @property
    def variance(self) -> Any:
        """The variance."""
        return (self.coefficients[1:] ** 2).sum(axis=0)

    @property
    def std(self) -> Any:
        """The standard deviation."""
        return np.sqrt(self.variance)

    def sobol(self, total: bool = False, *, by: str = "variable") -> np.ndarray:
        """Return the Sobol indices, (variables or inputs, *shape); 0 where nothing varies.

        Args:
            total: Count the interactions too, not only what a variable explains alone.
            by: "variable", or "input" to take all the terms of one field together.
        """
        squares = self._columns**2
        parts = self._chaos.shares(total, by) @ squares
        shares = fraction(parts, squares[1:].sum(axis=0), self._columns[0])
        return shares.reshape(len(parts), *self.shape)

    def __call__(self, xi: Any) -> Any:
        """Return the value at ξ (variables,), or the values (n, *shape) at ξ (variables, n).

        Each variable is in the units of its own distribution.
        """
        xi = self._chaos.checked(xi)
        flat = xi.reshape(len(xi), int(np.prod(xi.shape[1:])))
        values = self._chaos.evaluate(self._columns, flat[self._chaos.degrees > 0])
        return values.reshape(xi.shape[1:] + self.shape)[()]

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """Return independent samples, (n, *shape).

        With one seed, all the quantities of a solution are sampled at the same ξ, which
        `Solution.draw` returns.
        """
        n = checks.integer("n", n, 1)
        seed = checks.integer("seed", seed, 0)
        batches = self._values(self._columns, self._chaos.samples(n, seed))
        return np.concatenate(list(batches)).reshape(n, *self.shape)

    def quantile(self, p: Any, *, samples: int = SAMPLES, seed: int = 0) -> Any:
        """Return the value that is not exceeded with probability p, (*p.shape, *shape).

        It is estimated from `samples` scrambled Sobol' points.
        """
        p = checks.real_array("p", p)
        if ((p < 0) | (p > 1)).any():
            raise ValueError(f"p must be from 0 to 1, not {p}")
        samples = checks.integer("samples", samples, 1)
        columns = self._columns
        result = np.empty((*p.shape, columns.shape[1]))
        width = max(1, HELD_VALUES // samples)
        for start in range(0, columns.shape[1], width):
            part = slice(start, start + width)
            batches = self._values(columns[:, part], self._even(samples, seed))
            values = np.concatenate(list(batches))
            result[..., part] = np.quantile(values, p, axis=0, overwrite_input=True)
        return result.reshape(p.shape + self.shape)[()]

    def probability_above(self, c: Any, *, samples: int = SAMPLES, seed: int = 0) -> Any:
        """Return the probability of exceeding c, which is broadcast against the quantity.

        It is estimated from `samples` scrambled Sobol' points, so events much rarer than one in
        `samples` show as 0.
        """
        c = checks.real_array("c", c)
        samples = checks.integer("samples", samples, 1)
        try:
            counts = np.zeros(np.broadcast_shapes(c.shape, self.shape))
        except ValueError:
            raise ValueError(f"c has shape {c.shape}, and the quantity {self.shape}") from None
        padded = (1,) * (counts.ndim - len(self.shape)) + self.shape
        for values in self._values(self._columns, self._even(samples, seed)):
            counts += (values.reshape(len(values), *padded) > c).sum(axis=0)
        return counts / samples

    def to_chaospy(self) -> tuple[Any, Any]:
        """Return the polynomial in q0, q1, ... and their joint distribution, as chaospy objects."""
        return self._chaos.to_chaospy(self.coefficients)

    def __getitem__(self, key: Any) -> "Quantity":
        """Return some of the numbers."""
        if not self.shape:
            raise TypeError("this quantity is a single number, and cannot be indexed")
        return Quantity(self._columns[:, self._positions[key]], self._chaos)

    def __add__(self, other: "Quantity | float") -> "Quantity":
        """Add a number, or a quantity of the same solution."""
        if isinstance(other, Real):
            shifted = self.coefficients.copy()
            shifted[0] += other
            return Quantity(shifted, self._chaos)
        if not isinstance(other, Quantity):
            return NotImplemented
        if other._chaos is not self._chaos:
            raise ValueError("quantities of different solutions cannot be added")
        # With the indices last, the shapes of the two quantities broadcast.
        left = np.moveaxis(self.coefficients, 0, -1)
        right = np.moveaxis(other.coefficients, 0, -1)
        return Quantity(np.moveaxis(left + right, -1, 0), self._chaos)

    def __mul__(self, factor: float) -> "Quantity":
        """Multiply by a number."""
        if not isinstance(factor, Real):
            return NotImplemented
        return Quantity(self.coefficients * float(factor), self._chaos)

    def __truediv__(self, divisor: float) -> "Quantity":
        """Divide by a number."""
        return self * (1 / divisor) if isinstance(divisor, Real) else NotImplemented

    def __neg__(self) -> "Quantity":
        """Change the sign."""
        return self * -1.0

    def __sub__(self, other: "Quantity | float") -> "Quantity":
        """Subtract a number, or a quantity of the same solution."""
        return self + -other

    def __rsub__(self, other: float) -> "Quantity":
        """Subtract from a number."""
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        """Show the mean and the standard deviation."""
        with np.printoptions(formatter={"float": "{:.6g}".format}, threshold=8):
            mean, std = (np.array2string(np.asarray(x)) for x in (self.mean, self.std))
        return f"<Quantity: mean {mean}, std {std}>"

    @property
    def _columns(self) -> np.ndarray:
        return self.coefficients.reshape(len(self.coefficients), -1)

    @property
    def _positions(self) -> np.ndarray:
        return np.arange(self._columns.shape[1]).reshape(self.shape)

    def _even(self, samples: int, seed: int) -> Iterator[np.ndarray]:
        return self._chaos.samples(samples, checks.integer("seed", seed, 0), even=True)

    def _values(self, columns: np.ndarray, batches: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        return (self._chaos.evaluate(columns, xi) for xi in batches)


def fraction(part: np.ndarray, variance: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return the share that a part has of a variance, or 0 where that is only round-off."""
    varies = np.sqrt(variance) > CERTAIN * np.abs(mean)
    share = np.divide(part, variance, out=np.zeros(part.shape), where=varies)
    return np.minimum(share, 1)
