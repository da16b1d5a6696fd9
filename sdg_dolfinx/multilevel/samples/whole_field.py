"""An untruncated field at all its scales, with its first KL variables as the sampler gives them.

The rows of Q are the directions of the noise a that those variables ξ stand for, made orthonormal.
Then a + Qᵀ(ξ − Q a) is white noise again, however well the eigenfunctions are known. Measurements
are met by kriging the field's own residual at them (Journel and Huijbregts, 1978).

Kriging spreads that residual over a correlation length, so all bands must find the same one, or
levels would differ far from any cell that can be refined. What each shell of higher frequencies
adds to the measurements is therefore drawn first, and the shell's noise is then made to match it.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg

from ...fields.conditioning import ConditionedSpectrum, midpoint_rule
from ...fields.embedding import MOST_POINTS, Band, Embedding
from ...fields.inputs import KarhunenLoeve
from ...mesh.root import RootMesh
from ...policy.estimation import LEVELS
from ...sampling.design import first_terms

MEASURED_WAVES = 2**18  # Those beyond are taken to be independent of the measurements.


def missed_share(source: KarhunenLoeve, terms: int) -> float:
    """Return the share of a field's variance that lies beyond some terms."""
    return source.trace_beyond(terms) / source.spectrum.trace


def typical_cell(root: RootMesh) -> tuple[np.ndarray, float]:
    """Return the extents and |det J| that half the domain's cells, by volume, stay below."""
    vertices = root.points[root.cells]
    sizes = np.abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1]))
    table = np.column_stack([np.ptp(vertices, axis=1), sizes])
    *extents, size = np.quantile(table, 0.5, axis=0, weights=sizes, method="inverted_cdf")
    return np.array(extents), float(size)


@dataclass(frozen=True, eq=False)
class Synthesis:
    """Some samples of a field in one band, before it is conditioned.

    Attributes:
        on_grid: (samples, nodes).
        measured: What the measurements would find, (samples, measurements).
    """

    on_grid: np.ndarray
    measured: np.ndarray


class WholeField:
    """Draws a field at unit deviation. Its noise is an array (numbers, samples).

    Attributes:
        embedding: Of its covariance before any measurements.
    """

    def __init__(self, source: KarhunenLoeve, root: RootMesh) -> None:
        self._source = source
        self._root = root
        self._sites = source.measurements.points if source.measurements else root.points[:0]
        held = np.vstack([root.points, self._sites])
        box = np.array([held.min(axis=0), held.max(axis=0)])
        self.embedding = Embedding(source.spectrum.prior, box, typical_cell(root)[0])
        if not self.embedding.failure:
            self._directions = self._leading_directions()
            self._low_waves, self._shells, self._of_sites = self._measurement_maps()

    def noise_size(self, band: Band) -> int:
        """Return how many random numbers a sample takes in a band."""
        count = len(band.amplitudes)
        ends = [shell.stop for shell, _ in self._shells if shell.start < count]
        return self._of_sites.shape[1] + max(count, self._directions.shape[1], *ends)

    def synthesis(self, band: Band, noise: np.ndarray, leading: np.ndarray) -> Synthesis:
        """Return the samples for some noise and standardised variables (terms, samples)."""
        of_sites, white = np.split(noise.copy(), [self._of_sites.shape[1]])
        low = white[: self._directions.shape[1]]
        low += self._directions.T @ (leading - self._directions @ low)
        unused = of_sites
        for shell, directions in self._shells:
            drawn, unused = np.split(unused, [len(directions)])
            if shell.start < len(band.amplitudes):
                white[shell] += directions.T @ (drawn - directions @ white[shell])
        measured = self._low_waves @ low + self._of_sites @ of_sites
        return Synthesis(band.on_grid(white), measured.T)

    def kriging_weights(self, x: np.ndarray) -> np.ndarray:
        """Return those of the measurements at points (n, dim), (measurements, n)."""
        spectrum = self._source.spectrum
        if isinstance(spectrum, ConditionedSpectrum):
            return spectrum.weights(x)
        return np.empty((0, len(x)))

    def _leading_directions(self, spare: int = 16) -> np.ndarray:
        """Return Q, (terms, frequencies), with `spare` frequencies for each term."""
        terms = np.arange(first_terms(self._source))
        band = self.embedding.band(self.embedding.cutoff_for(spare * max(len(terms), spare)))
        x, weights = midpoint_rule(self._root)
        tests = self._source.spectrum.modes(x, terms) * weights
        tests = np.hstack([tests, -tests @ self.kriging_weights(x).T])
        gradients = band.gradients(np.vstack([x, self._sites]), tests)
        gradients /= np.sqrt(self._source.eigenvalues(len(terms)))[:, None]
        left, _, right = linalg.svd(gradients, full_matrices=False)
        return left @ right

    def _measurement_maps(self) -> tuple[np.ndarray, list[tuple[slice, np.ndarray]], np.ndarray]:
        """Return how the measurements depend on the noise.

        That is the map from the frequencies of Q; each further shell with the directions that they
        see in it; and the map from the noise of the sites, which stands for those directions, for
        the scales beyond the shells, and for the measurements' own errors.
        """
        count = len(self._sites)
        low = self._directions.shape[1]
        spectrum = self._source.spectrum
        if not isinstance(spectrum, ConditionedSpectrum):
            return np.empty((0, low)), [], np.empty((0, 0))
        most = max(min(MOST_POINTS // count, MEASURED_WAVES), 4 * low)
        waves = self.embedding.band(self.embedding.cutoff_for(most)).waves(self._sites, most)
        doublings = int(np.ceil(np.log2(waves.shape[1] / low)))
        edges = (low * 2 ** np.arange(doublings + 1)).clip(max=waves.shape[1])
        shells, maps = [], []
        for start, stop in pairwise(edges.tolist()):
            left, sizes, directions = linalg.svd(waves[:, start:stop], full_matrices=False)
            shells.append((slice(start, stop), directions))
            maps.append(left * sizes)
        pairs = np.repeat(self._sites, count, axis=0), np.tile(self._sites, (count, 1))
        rest = spectrum.prior.covariance(*pairs).reshape(count, count) - waves @ waves.T
        values, vectors = linalg.eigh(rest)
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        return waves[:, :low].copy(), shells, np.hstack([*maps, root, np.diag(spectrum.noise)])


def needs_whole(source: object) -> bool:
    """Return whether an input is a field whose first KL terms cannot stand for it."""
    if not isinstance(source, KarhunenLoeve) or source.truncated:
        return False
    return missed_share(source, first_terms(source)) > LEVELS.lost_variance
