"""Closed-form eigenpairs of the separable exponential covariance on a box.

On [-1, 1] the covariance exp(-c |s - t|) has the eigenvalues 2c / (w_k² + c²), with eigenfunctions
cos(w_k t) for even k and sin(w_k t) for odd k, where w_k = kπ/2 + arctan(c / w_k). The eigenpairs
on a box are products of one such pair for each axis.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from ..covariances import Array
from ..spectrum_base import Spectrum
from .gridding import Single, WaveSums
from .waves import multiply_rows, waves

#: Far more terms than a solve can activate, yet ordered in a fraction of a second.
CAPACITY = 100_000


#: Points handled at once, so that the one-dimensional factors stay in the cache.
CHUNK = 2048


def _frequencies(decay: float, count: int) -> Array:
    """Return the first `count` roots w_k for c = `decay`."""
    offset = np.arange(count) * (np.pi / 2)
    w = offset.astype(np.float64)
    w[0] = (1 / decay + (2 / np.pi) ** 2) ** -0.5  # exact for c -> 0 and for c -> infinity
    # Newton's method reaches round-off in 5 steps; a fixed number makes each root reproducible.
    newton_steps = 8
    for _ in range(newton_steps):
        w -= (w - offset - np.arctan(decay / w)) / (1 + decay / (w**2 + decay**2))
    return w


def _largest_products(factors: Array) -> tuple[Array, NDArray[np.intp]]:
    """Return the largest products of one entry from each descending row of `factors`.

    Args:
        factors: Shape (dim, count).

    Returns:
        The products, shape (count,), and their positions in the rows, shape (count, dim).
        Equal products are in the lexicographic order of their positions.
    """
    count = factors.shape[1]
    # The pair (i, j) is beaten by (i + 1)(j + 1) - 1 others, so few pairs can be among the best.
    partners = count // np.arange(1, count + 1)
    left = np.repeat(np.arange(count), partners)
    right = np.arange(len(left)) - np.repeat(np.cumsum(partners) - partners, partners)
    products = factors[0]
    orders = np.arange(count)[:, None]
    for axis in range(1, len(factors)):
        orders = np.column_stack([orders[left], right])
        # Sorted factors give the same rounding for all permutations, so that ties are exact.
        products = np.sort(factors[np.arange(axis + 1), orders], axis=1).prod(axis=1)
        largest = np.flatnonzero(products >= np.partition(products, -count)[-count])
        ranking = np.lexsort((*orders[largest].T[::-1], -products[largest]))
        best = largest[ranking[:count]]
        products = products[best]
        orders = orders[best]
    return products, orders


class SeparableSpectrum(Spectrum):
    """The spectrum of exp(-Σ |x_i - y_i| / lengths_i) on a box, generated on demand.

    Args:
        lower: The box's lowest corner, shape (dim,).
        upper: Its highest corner, shape (dim,).
        lengths: The correlation lengths, shape (dim,).
        round_off: Relative uncertainty of the box's sides. Sides that span the same number of
            correlation lengths to within it count as equal, so ties keep their order when the box
            is moved or scaled.
    """

    def __init__(self, lower: Array, upper: Array, lengths: Array, round_off: float) -> None:
        """Set up the box; no eigenpair is computed yet."""
        self.trace = self.measure = float(np.prod(upper - lower))
        self.capacity = CAPACITY
        self._centre = (lower + upper) / 2
        self._half = (upper - lower) / 2
        decay = self._half / lengths
        same = np.isclose(decay[:, None], decay, rtol=round_off, atol=0)
        self._decay = decay[same.argmax(axis=1)]  # the first axis of each tie stands for all
        self._generate(1)

    def covariance(self, x: Array, y: Array) -> Array:
        """Return the covariance (n,) of paired points, each (n, dim)."""
        return np.exp(-np.abs(x - y) @ (self._decay / self._half))

    def combined(self, points: Array, weights: Array) -> Array:
        """Return Σ_k weights[k] φ_k, (sums, n), for weights (leading terms, sums)."""
        self._require(len(weights))
        # Later terms are faint, and single precision sums them to 1e-5 of the field's deviation.
        precise_terms = 128
        sums = super().combined(points, weights[:precise_terms])
        faint = np.arange(precise_terms, len(weights))
        if not len(faint):
            return sums
        highest = self._orders[faint].argmax(axis=1)
        rest = np.zeros((len(points), len(sums)), np.float32)
        for axis in np.unique(highest):
            terms = faint[highest == axis]
            self._add_along(axis, terms, weights[terms], points, rest)
        for start in range(0, len(points), CHUNK):
            chunk = slice(start, start + CHUNK)
            sums[:, chunk] += rest[chunk].T
        return sums

    def _add_along(
        self, axis: int, terms: NDArray[np.intp], weights: Array, points: Array, out: Single
    ) -> None:
        """Add terms whose highest order is along one axis to out (points, sums).

        Their eigenfunctions are not formed. Those with the same orders across that axis make a
        run, which is summed along it first.
        """
        others = [other for other in range(len(self._half)) if other != axis]
        positions, places = np.unique(self._centred(axis, points[:, axis]), return_inverse=True)
        bands = list(self._bands(axis, self._orders[terms], weights, positions))
        counts = self._orders[terms].max(axis=0) + 1
        for chunk in np.array_split(np.argsort(places), len(points) // CHUNK + 1):
            across = [
                self._factors(k, np.arange(counts[k]), points[chunk, k]).astype(np.float32)
                for k in others
            ]
            part = out[chunk]
            for runs, along in bands:
                factors = [table[orders] for table, orders in zip(across, runs.T, strict=True)]
                along.add_to(part, places[chunk], reduce(np.multiply, factors))
            out[chunk] = part

    def _bands(
        self, axis: int, orders: NDArray[np.intp], weights: Array, positions: Array
    ) -> Iterator[tuple[NDArray[np.intp], WaveSums]]:
        """Yield the runs that end in one octave of orders, which can share a grid, and their sums.

        A run is given by its orders across the axis, so they are (runs, dim - 1).
        """
        along = orders[:, axis]
        runs, run = np.unique(np.delete(orders, axis, axis=1), axis=0, return_inverse=True)
        lengths = np.zeros(len(runs), np.intp)
        np.maximum.at(lengths, run, along + 1)
        octaves = np.log2(lengths.max() / lengths).astype(int)
        scaled = weights / self._norms(axis, along)[:, None]
        for octave in np.unique(octaves):
            members = np.flatnonzero(octaves == octave)
            own = octaves[run] == octave
            count = lengths[members].max()
            amplitudes = np.zeros((count, len(members), weights.shape[1]), np.float32)
            amplitudes[along[own], np.searchsorted(members, run[own])] = scaled[own]
            yield runs[members], WaveSums(self._roots[axis, :count], amplitudes, positions)

    def _evaluate(self, points: Array, terms: NDArray[np.integer]) -> Array:
        distinct = [np.unique(orders, return_inverse=True) for orders in self._orders[terms].T]
        values = np.empty((len(terms), len(points)))
        for start in range(0, len(points), CHUNK):
            chunk = points[start : start + CHUNK]
            for axis, (orders, rows) in enumerate(distinct):
                factors = self._factors(axis, orders, chunk[:, axis])
                multiply_rows(values, start, factors, rows, axis == 0)
        return values

    def _factors(self, axis: int, orders: NDArray[np.intp], x: Array) -> Array:
        """Return the normalised eigenfunctions of one axis at x, shape (len(orders), len(x))."""
        amplitudes = 1 / self._norms(axis, orders)
        return waves(self._roots[axis, orders], orders % 2 == 1, amplitudes, self._centred(axis, x))

    def _centred(self, axis: int, x: Array) -> Array:
        """Return coordinates along one axis, with the box mapped to [-1, 1]."""
        return (x - self._centre[axis]) / self._half[axis]

    def _norms(self, axis: int, orders: NDArray[np.intp]) -> Array:
        """Return the L² norms of the cosines and sines of one axis."""
        w = self._roots[axis, orders]
        c = self._decay[axis]
        return np.sqrt(self._half[axis] * (1 + c / (w**2 + c**2)))

    def _require(self, count: int) -> None:
        """Make sure that `count` terms are known, doubling so that the total cost stays linear."""
        super()._require(count)
        if count > len(self._values):
            self._generate(min(max(count, 2 * len(self._values)), self.capacity))

    def _generate(self, count: int) -> None:
        self._roots = np.array([_frequencies(c, count) for c in self._decay])  # (dim, count)
        c = self._decay[:, None]
        products, self._orders = _largest_products(2 * c / (self._roots**2 + c**2))
        self._values = products * np.prod(self._half)
