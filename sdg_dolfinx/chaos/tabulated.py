"""A distribution of chaospy that is given by a table of its quantiles."""

import numpy as np
from scipy.special import ndtr, ndtri

from .laws import chaospy
from .quantiles import Quantiles


class Tabulated(chaospy.SimpleDistribution):  # type: ignore[name-defined]
    """Stands in, once it has been stored, for a distribution that chaospy cannot make again.

    Args:
        table: The quantile function.
        recurrence: The leading α and β of the original, (2, degree + 1).
    """

    def __init__(self, table: Quantiles, recurrence: np.ndarray) -> None:
        alpha, beta = recurrence
        super().__init__(repr_args=[f"mean={alpha[0]:g}, std={beta[1] ** 0.5:g}"])
        self.table = table
        self.interpret_as_integer = table.discrete
        # As chaospy does, spread each atom over the unit interval around it.
        self._knots = table.values
        self._levels = ndtr(table.scores)
        if table.discrete:
            self._knots = np.append(table.values[0] - 0.5, table.values + 0.5)
            self._levels = np.concatenate([[0], self._levels[:-1], [1]])

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x, self._knots, self._levels)

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        widths = np.diff(self._knots)
        masses = np.diff(self._levels)
        density = np.divide(masses, widths, out=np.zeros_like(masses), where=widths > 0)
        return density[np.searchsorted(self._knots[1:-1], x)]

    def _ppf(self, q: np.ndarray) -> np.ndarray:
        return self.table(ndtri(q))

    def _lower(self) -> float:
        return self._knots[0]

    def _upper(self) -> float:
        return self._knots[-1]
