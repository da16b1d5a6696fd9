"""A whole copy of a small mesh on each rank, so that the ranks can share out the samples."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..galerkin.system import SpatialSystem


class Replica:
    """The copy, and the ways between it and the distributed mesh. Everything is collective.

    Attributes:
        space: The problem on the copy, for this rank alone.
    """

    def __init__(self, space: SpatialSystem) -> None:
        self._comm = space.mesh.comm
        mesh = space.mesh.replica()
        problem = replace(space.problem, comm=MPI.COMM_SELF)
        self.space = SpatialSystem(problem, mesh, space.options)
        self._given = mesh.distribute(np.arange(mesh.num_cells))
        ends = np.cumsum(self._comm.allgather(space.mesh.num_owned))
        self._cells_of_ranks = np.split(np.argsort(self._given), ends[:-1])

    def mine(self, count: int) -> np.ndarray:
        """Return this rank's share of some samples."""
        return np.array_split(np.arange(count), self._comm.size)[self._comm.rank]

    def to_samples(self, values: np.ndarray) -> np.ndarray:
        """Turn (all samples, owned cells, size) into (my samples, all cells, size)."""
        received = self._comm.alltoall(np.array_split(values, self._comm.size))
        return np.concatenate(received, axis=1)[:, self._given]

    def to_cells(self, values: np.ndarray) -> np.ndarray:
        """Turn (my samples, all cells, size) into (all samples, owned cells, size)."""
        return np.concatenate(self._comm.alltoall([values[:, c] for c in self._cells_of_ranks]))

    def joined(self, values: np.ndarray) -> np.ndarray:
        """Turn (my samples, ...) into (all samples, ...)."""
        return np.concatenate(self._comm.allgather(values))
