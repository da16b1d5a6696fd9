"""Incremental proper orthogonal decomposition: many long vectors in the few directions that matter.

New vectors add the directions that they need. Once those are twice their limit, the weakest go.
"""

from enum import IntEnum

from mpi4py import MPI

import numpy as np

from ...linalg.kernels.copies import padded
from ...parallel import total

ULPS = 100  # Times the precision: a smaller square, beside one of 1, is round-off.


class Role(IntEnum):
    """How a vector counts in the moments."""

    SAMPLE = 0
    CONTROL = 1  # Like a sample, but it has no row in the table, and its weight may be negative.
    SPREAD = 2  # Its outer product, times its weight, is added to the covariance.


class IncrementalPOD:
    """Vectors whose entries are spread over the ranks. Methods are collective.

    Args:
        comm: The ranks.
        length: This rank's number of entries.
        accuracy: What a vector may lose, relative to its length or to 1, whichever is greater.
        limit: The most directions to end with. If they do not suffice, more is lost.

    Attributes:
        is_cut: Whether the limit has cost any direction.
    """

    def __init__(self, comm: MPI.Comm, length: int, accuracy: float, limit: int) -> None:
        self._comm = comm
        self._accuracy = accuracy
        self._limit = limit
        self._room = np.empty((0, length))
        self._directions = self._room  # Orthonormal; the first rows of that.
        self._batches: list[np.ndarray] = []  # Of coordinates, each along the directions it met.
        self._weights = np.empty(0)
        self._roles = np.empty(0, int)
        self._weakest_mass = 0.0  # Weighted squares along the weakest direction of the last cut.
        self.is_cut = False

    @property
    def rank(self) -> int:
        """The most directions that `principal` returns."""
        spanned = np.sum(self._roles != Role.CONTROL) - 1
        return int(min(len(self._directions), self._limit, spanned))

    @property
    def weight(self) -> float:
        """That of all the samples."""
        return self._weights[self._roles == Role.SAMPLE].sum()

    def add(self, vectors: np.ndarray, weights: np.ndarray, role: Role) -> None:
        """Take in vectors (count, length) with their weights."""
        self._weights = np.r_[self._weights, weights]
        self._roles = np.r_[self._roles, np.full(len(weights), role)]
        precision = self._directions.dtype
        vectors = vectors.astype(precision, copy=False)
        known = total(self._comm, vectors @ self._directions.T)
        gram = total(self._comm, vectors @ vectors.T)
        scales = np.sqrt(gram.diagonal()).clip(min=1)[:, None]
        candidates = self._promising(gram - known @ known.T, scales)
        mixing = (candidates / scales).T
        rest = mixing.astype(precision) @ vectors
        rest -= (mixing @ known).astype(precision) @ self._directions
        squares, mixtures = np.linalg.eigh(total(self._comm, rest @ rest.T))
        kept = squares > max(self._accuracy**2, ULPS * np.finfo(precision).eps)
        lengths = np.sqrt(squares[kept])
        new = (mixtures[:, kept] / lengths).T.astype(precision) @ rest
        along_new = scales * candidates @ mixtures[:, kept] * lengths

        self._append(new)
        self._batches.append(np.hstack([known, along_new]))
        self.is_cut |= len(self._directions) > self._limit
        if len(self._directions) > 2 * self._limit:
            self._cut()

    def _cut(self) -> None:
        """Drop the weakest directions. If that loses much, single precision does from then on."""
        coordinates = self._coordinates()
        sizes, axes = self._axes(coordinates, np.abs(self._shares), self._limit)
        weakest = np.sum(sizes[-1:] ** 2)
        self._weakest_mass = weakest * self.weight
        self._batches = [coordinates @ axes]
        kept = axes.T.astype(self._directions.dtype) @ self._directions
        if weakest > ULPS * np.finfo(np.float32).eps and self._room.dtype == float:
            self._room = np.empty(self._room.shape, np.float32)
        self._room[: len(sizes)] = kept
        self._directions = self._room[: len(sizes)]

    def principal(self) -> tuple[np.ndarray, np.ndarray]:
        """Return uncorrelated modes (modes, length), and a table (vectors, modes) that mixes them.

        The mixtures are the samples less the mean, and the modes have the covariance. If there are
        only samples, the table's columns are orthonormal under their weights.
        """
        is_point = self._roles != Role.SPREAD
        centred = self._coordinates()
        centred -= np.outer(is_point, (self._shares * is_point) @ centred)
        deviations, axes = self._axes(centred, self._shares, self.rank)
        table = centred[self._roles == Role.SAMPLE] @ axes / deviations
        modes = (axes * deviations).T.astype(self._directions.dtype) @ self._directions
        return modes.astype(float, copy=False), table

    def _promising(self, gram: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Return orthonormal mixtures of the last vectors, as columns, that may outlast a cut.

        Those have at least a tenth of the mass of the weakest direction that the last cut kept.

        Args:
            gram: Of their parts beyond the directions. It may have lost digits.
            scales: What they are divided by before they are mixed, (vectors, 1).
        """
        squares, mixtures = np.linalg.eigh(gram / scales / scales.T)
        weights = self.weight * np.abs(self._shares[-len(gram) :])
        masses = squares.clip(0) * (weights @ (scales * mixtures) ** 2)
        return mixtures[:, masses >= self._weakest_mass / 10]

    def _coordinates(self) -> np.ndarray:
        """Return those of all the vectors, (vectors, directions)."""
        width = len(self._directions)
        return np.vstack([padded(batch, (len(batch), width)) for batch in self._batches])

    def _append(self, new: np.ndarray) -> None:
        count = len(self._directions)
        end = count + len(new)
        if end > len(self._room):  # Rows that are never written take no memory.
            self._room = np.empty((2 * end, new.shape[1]), new.dtype)
            self._room[:count] = self._directions
        self._room[count:end] = new
        self._directions = self._room[:end]

    @property
    def _shares(self) -> np.ndarray:
        """What the outer product of each vector counts in the second moments."""
        return np.where(self._roles == Role.SPREAD, self._weights, self._weights / self.weight)

    def _axes(
        self, coordinates: np.ndarray, shares: np.ndarray, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the largest root mean squares, and their directions as columns."""
        moments = (coordinates.T * shares) @ coordinates
        squares, axes = self._comm.bcast(np.linalg.eigh(moments) if not self._comm.rank else None)
        noise = ULPS * np.finfo(float).eps * squares.max(initial=0)
        kept = np.flatnonzero(squares > noise)[::-1][:most]
        return np.sqrt(squares[kept]), axes[:, kept]
