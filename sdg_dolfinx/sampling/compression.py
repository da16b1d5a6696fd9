"""Holds many long vectors by their coordinates in the few directions that matter."""

from mpi4py import MPI

import numpy as np

from ..parallel import total

SLACK = 2  # The directions may grow to this multiple of their limit before the weakest are dropped.
PROSPECT = 0.1  # Of the weakest one's mass: a new one with less would only be dropped again.
NULL = 1e-14  # Of the largest variance: a direction with less is round-off.


class Compressed:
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
        self._directions = np.empty((0, length))  # Orthonormal.
        self._coordinates = np.empty((0, 0))  # (vectors, directions)
        self._weights = np.empty(0)
        self._weakest_mass = 0.0  # Weighted squares along the weakest direction of the last cut.
        self.is_cut = False

    @property
    def rank(self) -> int:
        """The most directions that `principal` returns."""
        return min(len(self._directions), self._limit)

    def add(self, vectors: np.ndarray, weights: np.ndarray) -> None:
        """Take in vectors (count, length) with their weights."""
        known = total(self._comm, vectors @ self._directions.T)
        rest = vectors - known @ self._directions
        scales = np.sqrt(total(self._comm, np.einsum("sn,sn->s", vectors, vectors))).clip(min=1)
        rest /= scales[:, None]
        squares, mixtures = np.linalg.eigh(total(self._comm, rest @ rest.T))
        masses = squares * (weights * scales**2 @ mixtures**2)
        kept = (squares > self._accuracy**2) & (masses >= PROSPECT * self._weakest_mass)
        lengths = np.sqrt(squares[kept])
        new = (mixtures[:, kept] / lengths).T @ rest
        along_new = scales[:, None] * mixtures[:, kept] * lengths

        self._directions = np.vstack([self._directions, new])
        padding = np.zeros((len(self._coordinates), len(new)))
        self._coordinates = np.block([[self._coordinates, padding], [known, along_new]])
        self._weights = np.r_[self._weights, weights]
        self.is_cut |= len(self._directions) > self._limit
        if len(self._directions) > SLACK * self._limit:
            sizes, axes = self._axes(self._coordinates)
            self._weakest_mass = np.sum(sizes[-1:] ** 2) * self._weights.sum()
            self._coordinates = self._coordinates @ axes
            self._directions = axes.T @ self._directions

    def principal(self) -> tuple[np.ndarray, np.ndarray]:
        """Return uncorrelated modes (modes, length), and a table (vectors, modes) that mixes them.

        The mixtures are the vectors less their mean. The table's columns are orthonormal under the
        weights, so the modes have the vectors' covariance.
        """
        centred = self._coordinates - self._weights @ self._coordinates / self._weights.sum()
        deviations, axes = self._axes(centred)
        return (axes * deviations).T @ self._directions, centred @ axes / deviations

    def _axes(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the largest root mean squares, and their directions as columns."""
        moments = (coordinates.T * self._weights) @ coordinates / self._weights.sum()
        squares, axes = self._comm.bcast(np.linalg.eigh(moments) if not self._comm.rank else None)
        kept = np.flatnonzero(squares > NULL * squares.max(initial=0))[::-1][: self._limit]
        return np.sqrt(squares[kept]), axes[:, kept]
