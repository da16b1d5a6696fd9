"""A law's quantile function as a table: quick to sample from, and fit to be stored."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import ndtr, ndtri

from ..random.laws import Law, chaospy

REACH = 6.0  # Normal scores that a table spans on each side; 1e-9 of the mass lies beyond.
INTERVALS = 4096  # Linear interpolation then errs by 1e-6 of the deviation, far below sampling.

_tables: WeakKeyDictionary[Law, "Quantiles"] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Quantiles:
    """Values of a variable against normal scores z, each of which stands for the probability Φ(z).

    Attributes:
        scores: Ascending; equally spaced unless the law is discrete.
        values: The quantiles there.
        discrete: Whether a value holds for all the scores down to the one before its own.
    """

    scores: np.ndarray
    values: np.ndarray
    discrete: bool

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Return the quantiles at normal scores."""
        if self.discrete:
            return self.values[np.searchsorted(self.scores[:-1], z)]
        low, high = self.scores[[0, -1]]
        position = z.clip(low, high)
        position -= low
        position *= (len(self.scores) - 1) / (high - low)
        interval = position.astype(np.intp)
        position -= interval
        position *= self.rises.take(interval)
        position += self.values.take(interval)
        return position

    @cached_property
    def rises(self) -> np.ndarray:
        """The step from each value to the next."""
        return np.diff(self.values, append=self.values[-1])


def quantiles(law: Law) -> Quantiles:
    """Return the table of a law. chaospy's own inverse can take microseconds for each value."""
    if law not in _tables:
        _tables[law] = _tabulate(law.distribution)
    return _tables[law]


def _tabulate(distribution: Any) -> Quantiles:
    if isinstance(distribution, Tabulated):
        return distribution.table
    scores = np.linspace(-REACH, REACH, INTERVALS + 1)
    with np.errstate(all="ignore"):
        values = np.maximum.accumulate(distribution.inv(ndtr(scores)).astype(float))
    if not distribution.interpret_as_integer:
        return Quantiles(scores, values, discrete=False)
    # Bisection finds where each atom ends, however the distribution defines its steps.
    atoms = np.arange(values[0], values[-1] + 1)
    low, high = np.full(len(atoms), -REACH), np.full(len(atoms), REACH)
    for _ in range(np.finfo(float).nmant):
        middle = (low + high) / 2
        within = distribution.inv(ndtr(middle)) <= atoms
        low, high = np.where(within, middle, low), np.where(within, high, middle)
    return Quantiles(low, atoms, discrete=True)


class Tabulated(chaospy.SimpleDistribution):  # type: ignore[name-defined]
    """Stands in, once it has been stored, for a distribution that chaospy cannot make again.

    Args:
        table: The quantile function.
        recurrence: The leading α and β of the original, (2, degree + 1).
    """

    def __init__(self, table: Quantiles, recurrence: np.ndarray) -> None:
        super().__init__(repr_args=[f"mean={recurrence[0, 0]:g}, std={recurrence[1, 1] ** 0.5:g}"])
        self.table, self.interpret_as_integer = table, table.discrete
        # As chaospy does, spread each atom over the unit interval around it.
        self._knots, self._levels = table.values, ndtr(table.scores)
        if table.discrete:
            self._knots = np.append(table.values[0] - 0.5, table.values + 0.5)
            self._levels = np.concatenate([[0], self._levels[:-1], [1]])

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x, self._knots, self._levels)

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        widths, masses = np.diff(self._knots), np.diff(self._levels)
        density = np.divide(masses, widths, out=np.zeros_like(masses), where=widths > 0)
        return density[np.searchsorted(self._knots[1:-1], x)]

    def _ppf(self, q: np.ndarray) -> np.ndarray:
        return self.table(ndtri(q))

    def _lower(self) -> float:
        return self._knots[0]

    def _upper(self) -> float:
        return self._knots[-1]
