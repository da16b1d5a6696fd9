"""The samples of the coarsest level, by their coordinates in the span of the first few.

Fields and outflows of all stages and times make one long vector, each part scaled to the size 1.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import linalg

from ...policy.adaptivity import SHARES
from ...policy.machine import RESOLVED, ROUND_OFF
from ...ratios import ratios
from ...sampling.ensemble import LEAST_SAMPLES, PILOT_SAMPLES
from ...sampling.scatter import SCRAMBLINGS
from ..samples.level import Level, Outputs

MOST_KEPT = 2**14  # Samples. Later ones count in the moments and the goals alone.


@dataclass(frozen=True, eq=False)
class Span:
    """A vector v is about centre + coordinates @ modes, with coordinates (v − centre) @ tests."""

    centre: np.ndarray
    modes: np.ndarray
    tests: np.ndarray

    def coordinates(self, vectors: np.ndarray) -> np.ndarray:
        """Return those of vectors (samples, length)."""
        return (vectors - self.centre).astype(self.tests.dtype) @ self.tests


class Sketch:
    """The samples of a level, within a number of values for the modes.

    Attributes:
        first: How many samples span the modes.
    """

    def __init__(self, level: Level, room: int) -> None:
        self._level = level
        model = level.job.model
        length = level.space.num_dofs * (len(model.flows) + model.num_times)
        fitting = room // length // SCRAMBLINGS * SCRAMBLINGS
        self.first = int(np.clip(fitting, PILOT_SAMPLES, LEAST_SAMPLES))
        self._shapes: list[tuple[int, ...]] = []
        self._span: Span | None = None
        self._rows: list[np.ndarray] = []  # Whole vectors until there is a span.
        self._new: list[np.ndarray] = []

    def add(self, positions: np.ndarray, found: Outputs) -> None:
        """Take in this rank's next samples."""
        parts = [*found.values, *found.outflow]
        self._shapes = [part.shape[1:] for part in parts]
        kept = np.count_nonzero(positions < MOST_KEPT)
        if kept:
            vectors = np.hstack([part[:kept].reshape(kept, -1) for part in parts])
            self._new.append(self._span.coordinates(vectors) if self._span else vectors)

    def gather(self, comm: MPI.Comm) -> None:
        """Give every rank all the samples (collective)."""
        self._rows += [rows for of_rank in comm.allgather(self._new) for rows in of_rank]
        self._shapes = comm.bcast(self._shapes)
        self._new = []

    def prepare(self, weights: np.ndarray) -> None:
        """Fix the span once the first samples are there."""
        if not self._span and len(weights) >= self.first:
            self._span, coordinates = self._spanned(weights)
            self._rows = [coordinates]

    def compressed(self, weights: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return coordinates (samples, modes), and the modes of each field and each outflow."""
        span, coordinates = (
            (self._span, np.vstack(self._rows)) if self._span else self._spanned(weights)
        )
        return coordinates, self._parts(span.modes)

    def _spanned(self, weights: np.ndarray) -> tuple[Span, np.ndarray]:
        """Return the principal components of the vectors so far, by the method of snapshots."""
        vectors = np.vstack(self._rows)
        shares = weights / weights.sum()
        centre = shares @ vectors
        offsets = np.sqrt(shares)[:, None] * (vectors - centre)
        scales = self._scales((offsets**2).sum(axis=0), centre)
        scaled = offsets * scales
        squares, mixtures = linalg.eigh(scaled @ scaled.T)
        lost = max((SHARES.compression * self._level.job.rtol) ** 2, ROUND_OFF)
        kept = np.flatnonzero(np.cumsum(squares.clip(0)) > lost)[::-1]
        mixtures = mixtures[:, kept].T
        tests = (mixtures @ scaled) * scales / squares[kept, None]
        span = Span(centre, mixtures @ offsets, tests.T)
        return span, span.coordinates(vectors)

    def _scales(self, variances: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Return those of the entries: of L² for a field."""
        scales = np.ones((1, len(centre)))
        stages = len(self._shapes) // 2
        for scheme, part in zip(self._level.schemes, self._parts(scales)[:stages], strict=True):
            part *= np.sqrt(scheme.stage.mesh.determinants)[:, None]
        squares = scales**2 * (variances + (100 * RESOLVED * centre) ** 2)
        for part, own in zip(self._parts(scales), self._parts(squares), strict=True):
            part[:] = ratios(part, np.sqrt(own.sum()))
        return scales[0]

    def _parts(self, vectors: np.ndarray) -> list[np.ndarray]:
        """Return views of the parts of vectors (rows, length)."""
        ends = np.cumsum([np.prod(shape) for shape in self._shapes])
        parts = zip(np.split(vectors, ends[:-1], axis=1), self._shapes, strict=True)
        return [part.reshape(len(vectors), *shape) for part, shape in parts]
