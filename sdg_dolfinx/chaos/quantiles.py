"""A law's quantile function as a table: quick to sample from, and fit to be stored."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import ndtr, ndtri

from ..policy.machine import ROUND_OFF
from .compiled_loops import interpolate
from .laws import Law, chaospy

REACH = 6.0  # Normal scores that a table spans on each side; 1e-9 of the mass lies beyond.
INTERVALS = 4096  # Linear interpolation then errs by 1e-6 of the deviation, far below sampling.
NEAR_ZERO = 1e-30  # Times that, if a law ends at 0: its decades above there may count.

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
        result = np.array(z, dtype=float, order="C")
        interpolate(result.reshape(-1), self.scores[0], self.scores[-1], self.values)
        return result


def quantiles(law: Law) -> Quantiles:
    """Return the table of a law. chaospy's own inverse can take microseconds for each value."""
    if law not in _tables:
        _tables[law] = _tabulate(law)
    return _tables[law]


def _tabulate(law: Law) -> Quantiles:
    from scipy.optimize.elementwise import find_root  # Slow to import.

    distribution = law.distribution
    if isinstance(getattr(distribution, "table", None), Quantiles):  # It is `Tabulated`.
        return distribution.table
    low = float(distribution.lower[0])
    high = float(distribution.upper[0])
    if distribution.interpret_as_integer:
        atoms = np.arange(np.ceil(low), np.floor(high) + 1)
        return Quantiles(ndtri(distribution.fwd(atoms + 0.5).clip(0, 1)), atoms, discrete=True)

    scores = np.linspace(-REACH, REACH, INTERVALS + 1)
    if isinstance(distribution, chaospy.Uniform):  # The usual law: spare short runs the search.
        return Quantiles(scores, low + (high - low) * ndtr(scores), discrete=False)

    # chaospy scales a distribution that is truncated at both ends to a mass below 1.
    mass = distribution.fwd(high) if isinstance(distribution, chaospy.Trunc) else 1.0

    def excess(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return F(x) - p, with a jump at each end so that the bracket always holds a root."""
        return distribution.fwd(x.clip(low, high)) - p + (x > high) - (x < low)

    with np.errstate(all="ignore"):
        roots = find_root(
            excess,
            (low - law.std, high + law.std),
            args=(mass * ndtr(scores),),
            tolerances={"xatol": ROUND_OFF * law.std * (NEAR_ZERO if low == 0 else 1)},
        )
    if not roots.success.all():
        raise ValueError(f"distribution {distribution} has no finite distribution function")
    return Quantiles(scores, np.maximum.accumulate(roots.x.clip(low, high)), discrete=False)
