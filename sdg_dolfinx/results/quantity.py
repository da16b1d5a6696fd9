"""Random numbers that derive from a solution, and the questions that they answer."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .. import checks
from ..chaos.random_input import RandomInput, checked_xi
from ..policy.machine import HELD_VALUES, RESOLVED, ROUND_OFF, batches
from .basis import Basis, Weighted

SAMPLES = 2**17  # Even independent samples would then give a probability to 0.0014.
MOST_SAMPLES = 10**8  # Some minutes' weights.


@dataclass(frozen=True, eq=False, repr=False)
class Quantity:
    """A random number, or an array of them.

    It is the same on every rank, and none of its methods is collective. Quantities of one solution
    can be indexed, added and subtracted, and shifted or scaled by numbers. Its own error is not
    known, since a tolerance holds for the whole domain; to know it, make it a goal of `solve`.
    """

    _modes: np.ndarray  # In `_basis`, (modes, *shape).
    _basis: Basis
    _scale: np.ndarray  # The size of what was summed to give each number, `shape`.

    __array_ufunc__ = None  # Makes NumPy leave `number * quantity` to `__rmul__`.

    @property
    def shape(self) -> tuple[int, ...]:
        """() for one number, (points,) for the values at several points."""
        return self._modes.shape[1:]

    @property
    def inputs(self) -> tuple[RandomInput, ...]:
        """The random inputs of its solution, with the numbers of their variables."""
        return self._basis.inputs

    @property
    def mean(self) -> Any:
        """The expected value."""
        return self._modes[0].copy()

    @property
    def variance(self) -> Any:
        """The variance."""
        return (self._modes[1:] ** 2).sum(axis=0)

    @property
    def std(self) -> Any:
        """The standard deviation."""
        return np.sqrt(self.variance)

    @property
    def coefficients(self) -> np.ndarray:
        """The chaos coefficients, (indices, *shape)."""
        coefficients = self._basis.to_chaos(self._columns)
        return coefficients.reshape(len(coefficients), *self.shape)

    @property
    def varies(self) -> Any:
        """Whether the deviation is more than the error of the linear solve. Internal."""
        return self.std > RESOLVED * self._scale

    def sobol(self, total: bool = False, *, by: str = "variable") -> np.ndarray:
        """Return the Sobol indices, (variables or inputs, *shape); 0 where nothing varies.

        Args:
            total: Count the interactions too, not only what a variable explains alone.
            by: "variable", or "input" to take all the terms of one field together.
        """
        varies = np.ravel(self.varies)
        squares = self._basis.to_chaos(self._columns * varies) ** 2
        parts = self._basis.chaos.shares(total, by) @ squares
        shares = fraction(parts, squares[1:].sum(axis=0), varies)
        return shares.reshape(len(parts), *self.shape)

    def __call__(self, xi: Any) -> Any:
        """Return the value at ξ (variables,), or the values (n, *shape) at ξ (variables, n).

        Each variable is in the units of its own distribution. A value outside its range warns.
        """
        xi = checked_xi(self.inputs, xi)
        flat = xi.reshape(len(xi), int(np.prod(xi.shape[1:])))
        values = self._basis.at(self._columns, flat)
        return values.reshape(xi.shape[1:] + self.shape)[()]

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """Return independent samples, (n, *shape).

        With one seed, all the quantities of a solution are sampled at the same ξ, which
        `Solution.draw` returns.
        """
        n = checked_count(n, self._columns.shape[1])
        seed = checks.integer("seed", seed, 0)
        batches = self._basis.independent(self._columns, n, seed)
        return np.concatenate(list(batches)).reshape(n, *self.shape)

    def quantile(self, p: Any, *, samples: int = SAMPLES, seed: int = 0) -> Any:
        """Return the value that is not exceeded with probability p, (*p.shape, *shape).

        It is estimated from `samples` scrambled Sobol' points, or from a sampled solution's own.
        """
        p = checks.real_array("p", p)
        if ((p < 0) | (p > 1)).any():
            raise ValueError(f"p must be from 0 to 1, not {p}")
        samples = checks.integer("samples", samples, 1, MOST_SAMPLES)
        columns = self._columns
        result = np.empty((*p.shape, columns.shape[1]))
        for part in batches(columns.shape[1], samples, 8 * HELD_VALUES):
            result[..., part] = _quantiles(list(self._even(columns[:, part], samples, seed)), p)
        return result.reshape(p.shape + self.shape)[()]

    def probability_above(self, c: Any, *, samples: int = SAMPLES, seed: int = 0) -> Any:
        """Return the probability of exceeding c, which is broadcast against the quantity.

        It is estimated from `samples` scrambled Sobol' points, so events much rarer than one in
        `samples` show as 0. A sampled solution uses its own samples.
        """
        c = checks.real_array("c", c)
        samples = checks.integer("samples", samples, 1, MOST_SAMPLES)
        try:
            counts = np.zeros(np.broadcast_shapes(c.shape, self.shape))
        except ValueError:
            raise ValueError(f"c has shape {c.shape}, and the quantity {self.shape}") from None
        padded = (1,) * (counts.ndim - len(self.shape)) + self.shape
        whole = 0.0
        for values, weights in self._even(self._columns, samples, seed):
            weights = np.ones(len(values)) if weights is None else weights
            counts += np.tensordot(weights, values.reshape(len(values), *padded) > c, 1)
            whole += weights.sum()
        return counts / whole

    def to_chaospy(self) -> tuple[Any, Any]:
        """Return the polynomial in q0, q1, ... and their joint distribution, as chaospy objects.

        For a law that spans decades, such as a wide lognormal one, the variable is not ξ itself.
        It is the standard normal or uniform value of the same rank, and a warning says so.
        """
        return self._basis.chaos.to_chaospy(self.coefficients)

    def __getitem__(self, key: Any) -> "Quantity":
        """Return some of the numbers."""
        if not self.shape:
            raise TypeError("this quantity is a single number, and cannot be indexed")
        return Quantity(self._columns[:, self._positions[key]], self._basis, self._scale[key])

    def __add__(self, other: "Quantity | float") -> "Quantity":
        """Add a number, or a quantity of the same solution."""
        if isinstance(other, Real):
            shifted = self._modes.copy()
            shifted[0] += other
            scale = self._scale + ROUND_OFF / RESOLVED * abs(other)  # It brings only round-off.
            return Quantity(shifted, self._basis, scale)
        if not isinstance(other, Quantity):
            return NotImplemented
        if other._basis is not self._basis:
            raise ValueError("quantities of different solutions cannot be added")
        # With the indices last, the shapes of the two quantities broadcast.
        left = np.moveaxis(self._modes, 0, -1)
        right = np.moveaxis(other._modes, 0, -1)
        return Quantity(np.moveaxis(left + right, -1, 0), self._basis, self._scale + other._scale)

    def __mul__(self, factor: float) -> "Quantity":
        """Multiply by a number."""
        if not isinstance(factor, Real):
            return NotImplemented
        return Quantity(self._modes * float(factor), self._basis, self._scale * abs(factor))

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
        return f"<Quantity: mean {mean}, std {std}; error not estimated>"

    @property
    def _columns(self) -> np.ndarray:
        return self._modes.reshape(len(self._modes), -1)

    @property
    def _positions(self) -> np.ndarray:
        return np.arange(self._columns.shape[1]).reshape(self.shape)

    def _even(self, columns: np.ndarray, samples: int, seed: int) -> Iterator[Weighted]:
        return self._basis.even(columns, samples, checks.integer("seed", seed, 0))


def checked_count(n: int, width: int) -> int:
    """Return a number of samples with `width` values each, unless they are beyond reason."""
    most_values = 2 * 10**8  # Of an array of samples that is returned: 1.6 GB.
    return checks.integer("n", n, 1, min(MOST_SAMPLES, most_values // max(width, 1)))


def fraction(part: np.ndarray, variance: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Return the share that a part has of a variance, or 0 where nothing `varies`."""
    share = np.divide(part, variance, out=np.zeros(part.shape), where=varies & (variance > 0))
    return np.minimum(share, 1)


def _quantiles(batches: list[Weighted], p: np.ndarray) -> np.ndarray:
    values = np.concatenate([batch for batch, _ in batches])
    weights = [weights for _, weights in batches if weights is not None]
    if not weights:
        return np.quantile(values, p, axis=0, overwrite_input=True)
    return np.quantile(values, p, axis=0, weights=np.concatenate(weights), method="inverted_cdf")
