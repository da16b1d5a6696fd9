"""Solves a small system M y' + K y = B s(t), y(0) = 0, for piecewise linear signals s.

With s and s' as further unknowns it is z' = A z between the signals' times. exp(τA) is a product of
the squarings of one implicit Euler step, by the binary digits of τ. That step is so short that its
error is round-off, yet it damps what has no storage; and unlike eigenvectors, squarings do not mind
that transport is far from normal.
"""

from collections.abc import Sequence

import numpy as np

from .._internals import compiled
from ..problem.stages.schedules import Signal

DIGITS = 24  # Binary ones of the shortest interval.


def coordinates(
    M: np.ndarray, K: np.ndarray, B: np.ndarray, signals: Sequence[Signal], times: np.ndarray
) -> np.ndarray:
    """Return y (systems, times, size) for M and K (systems, size, size), B (systems, size, s)."""
    systems, size, count = B.shape
    knots = np.unique(np.concatenate([[0.0], times, *(signal.times for signal in signals)]))
    knots = knots[knots <= times[-1]]
    if len(knots) == 1:
        return np.zeros((systems, 1, size))
    lengths = np.diff(knots)
    unit = lengths.max()
    digits = min(DIGITS + int(np.log2(unit / lengths.min())), 50)
    step = unit / 2**digits
    starts = np.array([signal.at(knots[:-1]) for signal in signals]).T
    ends = np.array([signal.at(knots[1:], before=True) for signal in signals]).T
    forcing = np.hstack([starts, (ends - starts) * (unit / lengths)[:, None]])

    change = np.zeros((systems, size + 2 * count, size + 2 * count))
    change[:, :size, : size + count] = np.linalg.solve(M + step * K, step * np.dstack([-K, B]))
    change[:, size : size + count, size + count :] = np.eye(count) / 2**digits
    steps = np.rint(lengths / step).astype(np.int64)
    at_knots = np.array([_advance(each, digits, steps, forcing) for each in change])
    return at_knots[:, np.searchsorted(knots, times)]


@compiled
def _advance(change: np.ndarray, digits: int, steps: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """Return y at each knot. A step is I + `change`, and is squared so as to lose no digits."""
    size = len(change) - forcing.shape[1]
    changes = [change.copy()]
    for _ in range(digits):
        changes.append(2 * changes[-1] + changes[-1] @ changes[-1])
    found = np.zeros((len(steps) + 1, size))
    z = np.zeros(len(change))
    for k in range(len(steps)):
        z[size:] = forcing[k]
        for digit in range(digits + 1):
            if steps[k] >> digit & 1:
                z += changes[digit] @ z
        found[k + 1] = z[:size]
    return found
