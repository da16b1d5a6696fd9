"""Random numbers that derive from a solution, and the questions that they answer."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from numbers import Real
from typing import Any

import numpy as np

from .. import checks
from ..chaos.polynomials import BATCH
from ..chaos.random_input import RandomInput, checked_xi
from ..chaos.regression import MOST_FITTED
from ..fields.algebra import RandomDatum
from ..fields.graph import fold
from ..policy.machine import HELD_VALUES, RESOLVED, ROUND_OFF, batches
from .basis import Basis, Weighted
from .operands import datum_at
from .samples import Samples
from .statistics import joined, moments_of, quantiles_of, sobol_indices

SAMPLES = 2**17  # Even independent samples would then give a probability to 0.0014.
MOST_SAMPLES = 10**8  # Some minutes' weights.


@dataclass(frozen=True, eq=False, repr=False)
class Quantity:
    """A random number, or an array of them.

    It is the same on every rank, and none of its methods is collective. It can be indexed, and
    takes +, -, *, / and ** with numbers, with quantities of its solution and with that solution's
    parameters. Its own error is not known, since a tolerance holds for the whole domain; to know
    it, make it a goal of `solve`.
    """

    _modes: np.ndarray  # In `_basis`, (modes, *shape).
    _basis: Basis
    _scale: np.ndarray  # The size of what was summed to give each number, `shape`.

    __array_ufunc__ = None  # Makes NumPy leave `number * quantity` to `__rmul__`.
    _is_result = True  # Makes a datum do the same.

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
        columns = self._columns * np.ravel(self.varies)
        squares = self._basis.to_chaos(columns) ** 2
        chaos = self._basis.chaos
        variance = np.sum(columns[1:] ** 2, axis=0)
        shares = sobol_indices(
            chaos, chaos.shares(total, by), lambda sets: sets @ squares, variance, by
        )
        return shares.reshape(len(shares), *self.shape)

    def __call__(self, xi: Any) -> Any:
        """Return the value at ξ (variables,), or the values (n, *shape) at ξ (variables, n).

        Each variable is in the units of its own distribution. A value outside its range warns.
        """
        xi = checked_xi(self.inputs, xi)
        flat = xi.reshape(len(xi), int(np.prod(xi.shape[1:])))
        return self._at(flat).reshape(xi.shape[1:] + self.shape)[()]

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """Return independent samples, (n, *shape).

        With one seed, all the quantities of a solution are sampled at the same ξ, which
        `Solution.draw` returns.
        """
        n = checked_count(n, prod(self.shape))
        seed = checks.integer("seed", seed, 0)
        return np.concatenate(list(self._independent(n, seed))).reshape(n, *self.shape)

    def quantile(self, p: Any, *, samples: int = SAMPLES, seed: int = 0) -> Any:
        """Return the value that is not exceeded with probability p, (*p.shape, *shape).

        It is estimated from `samples` scrambled Sobol' points, or from a sampled solution's own.
        """
        p = checks.real_array("p", p)
        if ((p < 0) | (p > 1)).any():
            raise ValueError(f"p must be from 0 to 1, not {p}")
        samples = checks.integer("samples", samples, 1, MOST_SAMPLES)
        seed = checks.integer("seed", seed, 0)
        result = np.empty((*p.shape, prod(self.shape)))
        for part in batches(prod(self.shape), samples, 8 * HELD_VALUES):
            result[..., part] = quantiles_of(*joined(self._even(samples, seed, part)), p)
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
        for values, weights in self._even(samples, checks.integer("seed", seed, 0)):
            weights = np.ones(len(values)) if weights is None else weights
            counts += np.tensordot(weights, values.reshape(len(values), *padded) > c, 1)
            whole += weights.sum()
        return counts / whole

    def even_samples(self) -> Weighted:
        """Return the samples of `quantile`, (samples, numbers), and their weights. Internal."""
        return joined(self._even(SAMPLES, 0))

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
        positions = np.arange(prod(self.shape)).reshape(self.shape)[key]
        if not _is_linear(self):
            return apply(lambda values: values.reshape(-1, values.shape[-1])[positions], self)
        return Quantity(self._columns[:, positions], self._basis, self._scale[key])

    def __add__(self, other: Any) -> "Quantity":
        """Add."""
        if _is_linear(self) and isinstance(other, Real):
            shifted = self._modes.copy()
            shifted[0] += other
            scale = self._scale + ROUND_OFF / RESOLVED * abs(float(other))  # Its round-off.
            return Quantity(shifted, self._basis, scale)
        if not (_is_linear(self) and _is_linear(other)):
            return _operated(operator.add, self, other)
        basis = _shared_basis((self, other))
        # With the indices last, the shapes of the two quantities broadcast.
        left = np.moveaxis(self._modes, 0, -1)
        right = np.moveaxis(other._modes, 0, -1)
        return Quantity(np.moveaxis(left + right, -1, 0), basis, self._scale + other._scale)

    def __mul__(self, other: Any) -> "Quantity":
        """Multiply."""
        if not (_is_linear(self) and isinstance(other, Real)):
            return _operated(operator.mul, self, other)
        return Quantity(self._modes * float(other), self._basis, self._scale * abs(float(other)))

    def __truediv__(self, other: Any) -> "Quantity":
        """Divide."""
        if isinstance(other, Real):
            return self * (1 / float(other))
        return _operated(operator.truediv, self, other)

    def __rtruediv__(self, other: Any) -> "Quantity":
        """Divide by this one."""
        return _operated(operator.truediv, other, self)

    def __pow__(self, other: Any) -> "Quantity":
        """Raise to a power."""
        return _operated(operator.pow, self, other)

    def __rpow__(self, other: Any) -> "Quantity":
        """Raise to the power of this one."""
        return _operated(operator.pow, other, self)

    def __abs__(self) -> "Quantity":
        """Drop the sign."""
        return apply(np.abs, self)

    def __neg__(self) -> "Quantity":
        """Change the sign."""
        return self * -1.0

    def __sub__(self, other: Any) -> "Quantity":
        """Subtract."""
        return self + -other

    def __rsub__(self, other: Any) -> "Quantity":
        """Subtract this one."""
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

    def _at(self, xi: np.ndarray) -> np.ndarray:
        """Return the values (samples, numbers) at ξ (variables, samples)."""
        return self._basis.at(self._columns, xi)

    def _independent(self, n: int, seed: int) -> Iterator[np.ndarray]:
        return self._basis.independent(self._columns, n, seed)

    def _even(self, n: int, seed: int, numbers: slice = slice(None)) -> Iterator[Weighted]:
        return self._basis.even(self._columns[:, numbers], n, seed)


@dataclass(frozen=True, eq=False, repr=False)
class Derived(Quantity):
    """A function of quantities, parameters and numbers. It has no modes, and is sampled."""

    _modes: np.ndarray = field(init=False)
    _scale: np.ndarray = field(init=False)
    _function: Callable[..., Any]
    _operands: tuple[Any, ...]
    _shape: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the function's value for one sample."""
        return self._shape

    @property
    def mean(self) -> Any:
        """The expected value, from the samples that `quantile` takes."""
        mean, _ = self._moments
        return mean.reshape(self.shape).copy()[()]

    @property
    def variance(self) -> Any:
        """The variance, from the same samples."""
        _, variance = self._moments
        return variance.reshape(self.shape).copy()[()]

    @property
    def varies(self) -> Any:
        """Whether the deviation is more than the error of the linear solve. Internal."""
        return self.std > RESOLVED * np.abs(self.mean)

    @property
    def coefficients(self) -> np.ndarray:
        """Those of the fitted polynomials on the solution's indices, (indices, *shape)."""
        fitted = self._fitted
        known = dict(zip(fitted._basis.chaos.indices.sparse, fitted.coefficients, strict=True))
        zero = np.zeros(self.shape)
        return np.array([known.get(index, zero) for index in self._basis.chaos.indices.sparse])

    def sobol(self, total: bool = False, *, by: str = "variable") -> np.ndarray:
        """Return the Sobol indices of polynomials that are fitted to its samples."""
        return self._fitted.sobol(total, by=by)

    def to_chaospy(self) -> tuple[Any, Any]:
        """Return those polynomials and the joint distribution, as chaospy objects."""
        return self._fitted.to_chaospy()

    def _at(self, xi: np.ndarray) -> np.ndarray:
        return _values(self, self._basis, xi).reshape(prod(self.shape), xi.shape[1]).T

    def _independent(self, n: int, seed: int) -> Iterator[np.ndarray]:
        xi = self._basis.draw(n, seed)
        return (self._at(xi[:, start : start + BATCH]) for start in range(0, n, BATCH))

    def _even(self, n: int, seed: int, numbers: slice = slice(None)) -> Iterator[Weighted]:
        for xi, weights in self._basis.points(n, seed):
            yield self._at(xi)[:, numbers].copy(), weights

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        return moments_of(self._even(SAMPLES, 0))

    @cached_property
    def _fitted(self) -> Quantity:
        """The same as a sampled result with uncorrelated modes."""
        basis = self._basis
        xi, weights = joined(basis.points(MOST_FITTED, 0), axis=1)
        weights = np.full(xi.shape[1], 1 / xi.shape[1]) if weights is None else weights
        mean, variance = self._moments
        units = np.where(np.ravel(self.varies), np.sqrt(variance), np.inf)
        scores = (self._at(xi) - mean) / units
        _, sizes, axes = np.linalg.svd(np.sqrt(weights)[:, None] * scores, full_matrices=False)
        sizes = sizes.clip(min=RESOLVED)
        table = np.column_stack([np.ones(len(scores)), scores @ axes.T / sizes])
        modes = np.vstack([mean, sizes[:, None] * axes * np.sqrt(variance)])
        usual_tolerance = 0.01  # That of `solve`.
        tolerance = basis.tolerance if isinstance(basis, Samples) else usual_tolerance
        samples = Samples(self.inputs, xi, weights, table, np.r_[1, sizes], tolerance)
        return Quantity(modes.reshape(len(modes), *self.shape), samples, np.abs(self.mean))


def apply(f: Callable[..., Any], *quantities: Any) -> Quantity:
    """Return the quantity f(*quantities).

    Its moments come from the samples that `quantile` takes, and its Sobol indices from
    polynomials that are fitted to samples.

    Args:
        f: A function of NumPy arrays, such as `np.log` or `np.maximum`. It gets many samples at a
            time, on the last axis of each argument, and returns them on the last axis.
        *quantities: Quantities of one solution. Numbers and that solution's parameters may be
            among them.
    """
    if not callable(f):
        raise TypeError(f"f must be a function, not {f!r}")
    basis = _shared_basis(quantities)
    operands = tuple(
        given if isinstance(given, Quantity | RandomDatum) else _constant(given)
        for given in quantities
    )
    xi = basis.draw(BATCH, 0)
    values = _called(f, [_values(operand, basis, xi) for operand in operands], BATCH)
    return Derived(basis, f, operands, values.shape[:-1])


def _is_linear(operand: Any) -> bool:
    return isinstance(operand, Quantity) and not isinstance(operand, Derived)


def _operated(operation: Callable[[Any, Any], Any], *operands: Any) -> Quantity:
    known = Quantity | RandomDatum | Real | np.ndarray | list | tuple
    if not all(isinstance(operand, known) for operand in operands):
        return NotImplemented
    return apply(operation, *operands)


def _shared_basis(operands: tuple[Any, ...]) -> Basis:
    bases = [operand._basis for operand in operands if isinstance(operand, Quantity)]
    if not bases:
        raise TypeError(f"quantities must hold a Quantity of a solution, not only {operands!r}")
    if any(basis is not bases[0] for basis in bases):
        raise ValueError(
            "quantities of different solutions cannot be combined, as each solution has its own "
            "variables and samples; take them from one solution"
        )
    return bases[0]


def _constant(given: Any) -> np.ndarray:
    """Return numbers with an axis for the samples."""
    array = checks.real_array("quantities", given)
    return array[..., None] if array.ndim else array


def _values(operand: Any, basis: Basis, xi: np.ndarray) -> np.ndarray:
    """Return the values (*shape, samples) of an operand at ξ (variables, samples)."""
    count = xi.shape[1]

    def evaluate(node: Any, values: list[np.ndarray]) -> np.ndarray:
        if isinstance(node, Derived):
            return _called(node._function, values, count)
        if isinstance(node, Quantity):
            return node._at(xi).T.reshape(*node.shape, count)
        return datum_at(node, basis.inputs, xi) if isinstance(node, RandomDatum) else node

    return fold(operand, evaluate, lambda node: node._operands if isinstance(node, Derived) else ())


def _called(f: Callable[..., Any], arguments: list[np.ndarray], count: int) -> np.ndarray:
    """Return the checked values of a user's function for some samples."""
    name = getattr(f, "__name__", "f")
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(f(*(argument.copy() for argument in arguments)))
    except (TypeError, ValueError) as error:
        shapes = ", ".join(str(argument.shape) for argument in arguments)
        error.add_note(f"{name} got arrays with the samples on the last axis: {shapes}")
        raise
    if values.shape[-1:] != (count,) or values.dtype.kind not in "fiub":
        raise ValueError(
            f"f must return real numbers with the {count} samples on the last axis, not "
            f"{values.dtype} of shape {values.shape}"
        )
    if not np.isfinite(values).all():
        raise ValueError(f"f: {name} is not finite for some values that the quantities take")
    return values.astype(float, copy=False)


def checked_count(n: int, width: int) -> int:
    """Return a number of samples with `width` values each, unless they are beyond reason."""
    most_values = 2 * 10**8  # Of an array of samples that is returned: 1.6 GB.
    return checks.integer("n", n, 1, min(MOST_SAMPLES, most_values // max(width, 1)))
