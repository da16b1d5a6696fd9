"""Long sums of waves at many positions, from their values on a uniform grid.

A wave that is sampled finely enough, and smoothed with a narrow window, is the same wave times the
window's Fourier transform. So the amplitudes are divided by that, the sums are taken at the nodes,
and each position takes the few nodes in its window. The window is the exponential of a semicircle,
as in non-uniform fast Fourier transforms. Everything is in single precision.
"""

import numpy as np
from numpy.typing import NDArray

from ..._internals import compiled
from ...policy.machine import CACHED_VALUES
from ..covariances import Array

Single = NDArray[np.float32]
Rows = NDArray[np.intp]

WIDTH = 6  # Nodes in the window. Each wave is then right to about 1e-5, ...
STEEPNESS = 2.3 * WIDTH  # ... with this factor in its exponent.

_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4 * WIDTH)  # For its transform.


class WaveSums:
    """The sums Σ_k amplitudes[k] f_k(frequencies[k] t), with f_k = cos for even k and sin for odd.

    Args:
        frequencies: Ascending, (waves,).
        amplitudes: (waves, groups, sums).
        positions: The values of t that will be asked for.
    """

    def __init__(self, frequencies: Array, amplitudes: Single, positions: Array) -> None:
        nodes_per_wave = 4  # Of the shortest one: twice the fewest that could tell it.
        spacing = 2 * np.pi / (nodes_per_wave * frequencies[-1])
        in_nodes = positions / spacing
        first = np.ceil(in_nodes - WIDTH / 2).astype(np.intp)
        nodes = np.unique(np.unique(first)[:, None] + np.arange(WIDTH))
        offsets = (first - in_nodes)[:, None] + np.arange(WIDTH)
        self._first_rows = np.searchsorted(nodes, first)
        self._windows = _window(offsets.astype(np.float32))

        angles = frequencies * spacing
        sharpened = amplitudes / _transform(angles).astype(np.float32)[:, None, None]
        self._table = _at_nodes(angles, sharpened.reshape(len(angles), -1), nodes)

    def add_to(self, out: Single, places: Rows, factors: Single) -> None:
        """Add Σ_g factors[g, i] × (the sums of group g at positions[places[i]]) to each out[i].

        It is quickest if equal places follow each other.
        """
        _add_windowed(out, places, factors, self._table, self._first_rows, self._windows)


def _window(offsets: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return the window at some distances from its middle, in nodes."""
    heights = np.sqrt((1 - (2 / WIDTH * offsets) ** 2).clip(0))
    return np.exp(STEEPNESS * (heights - 1))


def _transform(angles: Array) -> Array:
    """Return the window's Fourier transform, for waves that turn by `angles` from node to node."""
    offsets = WIDTH / 2 * _GAUSS_POINTS
    weights = WIDTH / 2 * _GAUSS_WEIGHTS
    return np.cos(np.outer(angles, offsets)) @ (weights * _window(offsets))


def _at_nodes(angles: Array, amplitudes: Single, nodes: Rows) -> Single:
    """Return the sums (nodes, columns) for amplitudes (waves, columns).

    A node and its mirror image share the even and the odd part.
    """
    distances, rows = np.unique(np.abs(nodes), return_inverse=True)
    even = np.empty((len(distances), amplitudes.shape[1]), np.float32)
    odd = np.empty_like(even)
    step = max(1, 4 * CACHED_VALUES // len(angles))
    for part, wave, waves in ((even, np.cos, np.s_[0::2]), (odd, np.sin, np.s_[1::2])):
        turns = angles[waves].astype(np.float32)
        for start in range(0, len(distances), step):
            chunk = slice(start, start + step)
            phases = np.outer(distances[chunk].astype(np.float32), turns)
            np.matmul(wave(phases, out=phases), amplitudes[waves], out=part[chunk])
    return even[rows] + np.sign(nodes).astype(np.float32)[:, None] * odd[rows]


@compiled
def _add_windowed(
    out: Single, places: Rows, factors: Single, table: Single, first_rows: Rows, windows: Single
) -> None:
    """Do `WaveSums.add_to` with a table (nodes, groups × sums) and windows (positions, WIDTH)."""
    line = np.empty(table.shape[1], np.float32)
    by_group = line.reshape(len(factors), out.shape[1])
    for i in range(len(out)):
        place = places[i]
        if i == 0 or place != places[i - 1]:
            rows = table[first_rows[place] :]
            window = windows[place]
            for k in range(len(line)):
                value = np.float32(0)
                for node in range(WIDTH):
                    value += window[node] * rows[node, k]
                line[k] = value
        for group in range(len(factors)):
            factor = factors[group, i]
            for k in range(out.shape[1]):
                out[i, k] += factor * by_group[group, k]
