"""Tables of cosines and their products, in vector lanes. NumPy's `cos` takes ten times as long."""

from math import factorial

import numpy as np
from numpy.typing import NDArray

from ..._internals import compiled
from ..covariances import Array

# Of cos(πr) in r², the highest first. For |r| ≤ ½ the rest is below round-off.
_TAYLOR = tuple((-(np.pi**2)) ** k / factorial(2 * k) for k in reversed(range(11)))


def waves(frequencies: Array, is_sine: NDArray[np.bool_], amplitudes: Array, t: Array) -> Array:
    """Return amplitudes[k] times the cosine or the sine of frequencies[k] t[i], (waves, len(t))."""
    return _waves(frequencies / np.pi, is_sine / 2, amplitudes, np.ascontiguousarray(t))


@compiled
def _waves(rates: Array, lags: Array, amplitudes: Array, t: Array) -> Array:
    """Return amplitudes[k] cos(π (rates[k] t[i] - lags[k]))."""
    table = np.empty((len(rates), len(t)))
    for k in range(len(rates)):
        rate, lag, amplitude = rates[k], lags[k], amplitudes[k]
        for i in range(len(t)):
            half_turns = rate * t[i] - lag
            whole = np.rint(half_turns)
            square = (half_turns - whole) ** 2
            value = 0.0
            for coefficient in _TAYLOR:
                value = value * square + coefficient
            is_odd = whole - 2 * np.floor(whole / 2)
            table[k, i] = amplitude * (1 - 2 * is_odd) * value
    return table


@compiled
def multiply_rows(
    out: Array, start: int, table: Array, rows: NDArray[np.intp], is_first: bool
) -> None:
    """Multiply each out[k], from column `start` on, by table[rows[k]]; a first factor is copied."""
    for k in range(len(rows)):
        product = out[k, start : start + table.shape[1]]
        factor = table[rows[k]]
        for i in range(len(product)):
            product[i] = factor[i] if is_first else factor[i] * product[i]
