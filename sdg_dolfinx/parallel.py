"""Helpers that keep the ranks in step: shared errors, sums and row exchange."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

_lasting: dict[tuple[int, ...], MPI.Comm] = {}


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank an exception that the block raises on any (collective).

    The block itself must not communicate.
    """
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first_failed = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first_failed == comm.size:
        return
    if failure is not None and comm.rank == first_failed:
        comm.bcast(_portable(failure), root=first_failed)
        raise failure
    raise comm.bcast(None, root=first_failed)


def _portable(error: Exception) -> Exception:
    """Return the error, or its message if another rank could not rebuild it."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def total(comm: MPI.Comm, values: Any) -> Any:
    """Sum a number or an array over the ranks (collective)."""
    result = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result.reshape(-1))
    return result if result.ndim else float(result)


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """Return a communicator over the same ranks that is never freed (collective).

    A mesh frees its communicator when it dies, and PETSc objects may outlive it.
    """
    if comm.size == 1:
        return MPI.COMM_SELF
    ranks = tuple(comm.allgather(MPI.COMM_WORLD.rank))
    if ranks not in _lasting:
        _lasting[ranks] = comm.Dup()
    return _lasting[ranks]


class Exchange:
    """A plan that fetches chosen rows of arrays whose rows are spread over the ranks.

    Rows are numbered through the ranks in order. Making and using a plan are collective.

    Args:
        comm: The ranks.
        num_held: How many rows this rank holds.
        wanted: Global numbers of the rows that this rank wants.
    """

    def __init__(self, comm: MPI.Comm, num_held: int, wanted: np.ndarray) -> None:
        offsets = np.cumsum([0, *comm.allgather(num_held)])
        owners = np.searchsorted(offsets, wanted, side="right") - 1
        order = np.argsort(owners, kind="stable")
        self._comm = comm
        self._arrival = np.argsort(order)
        self._num_received = np.bincount(owners, minlength=comm.size)
        rows_at_owner = wanted - offsets[owners]
        requests = np.split(rows_at_owner[order], np.cumsum(self._num_received)[:-1])
        asked = comm.alltoall(requests)
        self._num_sent = np.array([len(rows) for rows in asked])
        self._sent = np.concatenate(asked)

    def __call__(self, array: np.ndarray, axis: int = 0) -> np.ndarray:
        """Return the wanted rows of `array`, whose rows lie along `axis`, in one message a rank."""
        sent = np.ascontiguousarray(np.moveaxis(array, axis, 0)[self._sent])
        received = np.empty((len(self._arrival), *sent.shape[1:]), dtype=sent.dtype)
        width = int(np.prod(sent.shape[1:]))
        self._comm.Alltoallv(
            [sent.reshape(-1), self._num_sent * width],
            [received.reshape(-1), self._num_received * width],
        )
        return np.ascontiguousarray(np.moveaxis(received[self._arrival], 0, axis))
