"""A whole stationary field, by circulant embedding (Dietrich and Newsam, 1997).

In a periodic box round the domain, Z(x) = Σ_k √S_k a_k cas(2π k·x), where cas = cos + sin, S is
the spectrum of the covariance, and a is white noise. The frequencies are ordered by size, so the
field up to a cut-off takes the first numbers of the same noise as the field up to any higher one.
"""

from dataclasses import dataclass
from functools import cache, cached_property, reduce
from itertools import product
from math import prod

import numpy as np
from scipy import fft
from scipy.sparse import csr_array

from ..policy.estimation import LEVELS
from ..policy.machine import CACHED_VALUES, HELD_VALUES, batches
from ..ratios import ratios
from .covariances import Array
from .numerical.unit_covariance import UnitCovariance
from .spectrum_base import Spectrum

MOST_POINTS = 2 * HELD_VALUES  # Of a grid.
PERIODS = (2, 4, 8)  # Times the box. A long correlation length needs a long one.


@dataclass(frozen=True, eq=False)
class Band:
    """The frequencies up to a cut-off, and the grid on which they are summed.

    Attributes:
        lower: The box's lowest corner.
        periods: The sides of the periodic box, at least twice the domain's.
        shape: The grid.
        frequencies: In cycles a period, (count, dim).
        amplitudes: The √S_k, (count,).
    """

    lower: Array
    periods: Array
    shape: tuple[int, ...]
    frequencies: np.ndarray
    amplitudes: Array

    @property
    def missing(self) -> float:
        """The share of the variance that lies beyond the cut-off."""
        return max(1 - float(self.amplitudes @ self.amplitudes), 0.0)

    def on_grid(self, noise: Array) -> Array:
        """Return fields (samples, nodes) for noise (at least count, samples), to be interpolated.

        The FFT goes axis by axis, so as to skip the frequencies and the nodes that are not used.
        """
        reach = np.abs(self.frequencies).max(axis=0)
        sums = np.zeros((noise.shape[1], *(2 * reach + 1)))
        sums[:, *(self.frequencies + reach).T] = noise[: len(self.amplitudes)].T * self._undamped
        for n, nodes, shift in zip(self.shape, self._nodes, reach, strict=True):
            transform = fft.fft if np.iscomplexobj(sums) else fft.rfft
            phases = np.exp(2j * np.pi * shift / n * np.arange(nodes))
            sums = transform(np.moveaxis(sums, 1, -1), n)[..., :nodes] * phases
        return (sums.real - sums.imag).reshape(len(sums), -1)

    def interpolation(self, x: Array) -> csr_array:
        """Return the multilinear map from the nodes to points (n, dim)."""
        shape = self._nodes
        place = ((x - self.lower) / self.periods * self.shape).clip(0)
        first = np.minimum(place.astype(int), np.array(shape) - 2)
        corners = np.array(list(product((0, 1), repeat=len(shape))))
        beyond = (place - first)[:, None]
        weights = np.where(corners, beyond, 1 - beyond).prod(axis=2)
        nodes = np.ravel_multi_index(tuple(np.moveaxis(first[:, None] + corners, 2, 0)), shape)
        starts = np.arange(len(x) + 1) * len(corners)
        return csr_array((weights.ravel(), nodes.ravel(), starts), shape=(len(x), prod(shape)))

    def gradients(self, x: Array, weights: Array) -> Array:
        """Return the derivatives (sums, count) of weights (sums, n) @ Z(x) by the noise."""
        found = []
        for on_nodes in weights @ self.interpolation(x):
            on_grid = on_nodes.reshape(self._nodes)
            sums = fft.fftn(on_grid, self.shape)[*self.frequencies.T]
            found.append((sums.real - sums.imag) * self._undamped)
        return np.array(found)

    def waves(self, x: Array, count: int) -> Array:
        """Return the first terms of the sum at points (n, dim), exactly: (n, count)."""
        phases = 2 * np.pi * ((x - self.lower) / self.periods) @ self.frequencies[:count].T
        return (np.cos(phases) + np.sin(phases)) * self.amplitudes[:count]

    @property
    def _nodes(self) -> tuple[int, ...]:
        """The part of the grid that covers the domain: half of each axis."""
        return tuple(n // 2 + 1 for n in self.shape)

    @cached_property
    def _undamped(self) -> Array:
        """The amplitudes over the factor by which interpolation damps them."""
        return self.amplitudes / (np.sinc(self.frequencies / self.shape) ** 2).prod(axis=1)


class Embedding:
    """The bands of a covariance on a box.

    Args:
        spectrum: Gives the covariance, of unit variance.
        box: Holds all the points at which the field is wanted, (2, dim).
        spacing: The unit of length along each axis in which cut-offs are given.

    Attributes:
        failure: Why the covariance cannot be embedded; empty if it can.
    """

    def __init__(self, spectrum: Spectrum, box: Array, spacing: Array) -> None:
        self._spectrum = spectrum
        self._lower = box[0]
        self._sides = box[1] - box[0]
        self._spacing = spacing
        self.band = cache(self._band)
        dim = len(spacing)
        unit = UnitCovariance(
            lambda x, y: spectrum.covariance(x[:dim].T, y[:dim].T), self._lower, self._sides
        )
        self.failure = "it is not stationary"
        if not unit.is_stationary():
            return
        self._spans = unit.spans()
        self.failure = "its correlation is too long for circulant embedding"
        for factor in PERIODS:
            self._periods = factor * self._sides
            self._values = values = self._eigenvalues((0,) * dim)
            if -values[values < 0].sum() <= LEVELS.lost_variance:
                self.failure = ""
                return

    def size(self, cutoff: float) -> int:
        """Return the number of points in the grid of a band."""
        return prod(self._shape(cutoff))

    def cutoff_for(self, count: int) -> float:
        """Return a cut-off below which there are roughly so many frequencies."""
        dim = len(self._spacing)
        return float((count / np.prod(self._periods / self._spacing)) ** (1 / dim) / 2)

    def beyond(self, low: float, high: float) -> float:
        """Return how many times as much the frequencies beyond `high` count as those from `low` on.

        Each counts by S / |k|, as in the macrodispersion (Gelhar and Axness, 1983). That is the
        slowest decay among the effects of a conductivity's short waves.
        """
        scales = self._spacing / self._periods
        axes = [
            (fft.fftfreq(n) * n * k) ** 2 for n, k in zip(self._values.shape, scales, strict=True)
        ]
        sizes = np.sqrt(reduce(np.add.outer, axes))
        effects = ratios(self._values.clip(0), sizes)
        return float(
            ratios(effects[sizes > high].sum(), effects[(sizes > low) & (sizes <= high)].sum())
        )

    def _band(self, cutoff: float) -> Band:
        """Return the frequencies of up to `cutoff` cycles a spacing."""
        scales = self._spacing / self._periods
        axes = [np.arange(-int(k), int(k) + 1) for k in cutoff / scales]
        frequencies = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        sizes = ((frequencies * scales) ** 2).sum(axis=1)
        order = np.argsort(sizes, kind="stable")
        frequencies = frequencies[order[sizes[order] <= cutoff**2]]
        shape = self._shape(cutoff)
        values = self._eigenvalues(shape)[*frequencies.T]
        return Band(self._lower, self._periods, shape, frequencies, np.sqrt(values.clip(0)))

    def _shape(self, cutoff: float) -> tuple[int, ...]:
        nodes = LEVELS.nodes_a_wave * cutoff * self._periods / self._spacing
        return tuple(2 * fft.next_fast_len(int(n / 2) + 1, real=True) for n in nodes)

    def _eigenvalues(self, least: tuple[int, ...]) -> Array:
        """Return S on a grid that resolves the covariance, so that little of it is aliased."""
        nodes = (LEVELS.nodes_a_wave * self._spans * self._periods / self._sides).clip(32)
        nodes *= min(HELD_VALUES / nodes.prod(), 1) ** (1 / len(nodes))
        shape = np.maximum([fft.next_fast_len(int(n)) for n in nodes], least)
        lags = [fft.fftfreq(n) * period for n, period in zip(shape, self._periods, strict=True)]
        middle = self._lower + self._sides / 2
        covariance = np.empty(shape)
        for rows in batches(len(covariance), covariance[0].size, CACHED_VALUES):
            grid = np.stack(np.meshgrid(lags[0][rows], *lags[1:], indexing="ij"), axis=-1)
            half = grid.reshape(-1, len(shape)) / 2
            covariance[rows].flat = self._spectrum.covariance(middle + half, middle - half)
        # Lags beyond the box are free. To fade them out keeps S positive (Helgason et al., 2014).
        fades = [
            _fade(np.abs(x) / side, period / side / 2)
            for x, side, period in zip(lags, self._sides, self._periods, strict=True)
        ]
        covariance *= reduce(np.multiply.outer, fades)
        return fft.fftn(covariance).real / covariance.size


def _fade(lags: Array, end: float) -> Array:
    """Return 1 up to the lag 1, from where it falls smoothly to 0 at a later `end`."""
    if end <= 1:
        return np.ones(len(lags))
    return np.cos(np.pi / 2 * ((lags - 1) / (end - 1)).clip(0, 1)) ** 2
