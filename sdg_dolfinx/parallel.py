"""Helpers that keep the ranks in step: shared errors, sums and row exchange."""

import atexit
import pickle
import signal
import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from .policy.machine import ROUND_OFF, TIE

GRACE = 5  # Seconds for which a rank that an exception has ended waits for the others.

_lasting: list[MPI.Comm] = []
_dropped: list[Any] = []  # The C++ parts of meshes that have died since the last `guard`.


@atexit.register
def _leave_no_rank_waiting() -> None:
    """End the job if Ctrl-C or an error ended only this rank, which would hang in MPI_Finalize.

    The alarm kills the process if it is still there, and the launcher then ends the others.
    """
    if hasattr(sys, "last_exc") and not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1:
        signal.alarm(GRACE)


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank an exception that the block raises on any (collective).

    The block itself must not communicate.
    """
    comm = lasting(comm)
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


def bulk(comm: MPI.Comm, indicators: np.ndarray, share: float, least: float = 0) -> np.ndarray:
    """Mark the fewest indicators that hold a share of their sum (Dörfler, 1996) (collective).

    At least `least` are marked, if so many are not zero. The threshold is found by bisection, so
    that no rank has to see the others' indicators.
    """
    high = comm.allreduce(indicators.max(initial=0), op=MPI.MAX)
    low = ROUND_OFF**2 * high
    wanted = share * total(comm, indicators.sum())
    while high > low * (1 + TIE / 10) > 0:
        middle = np.sqrt(low) * np.sqrt(high)
        above = indicators[indicators >= middle]
        held, count = total(comm, [above.sum(), len(above)])
        if held >= wanted and count >= least:
            low = middle
        else:
            high = middle
    return indicators > low * (1 - TIE)


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """Return a communicator over the same ranks that is never freed (collective).

    A mesh frees its communicator when it dies. PETSc objects may outlive it, and mpi4py's
    lower-case collectives are not safe on it: see `guard`.
    """
    if comm.size == 1:
        return MPI.COMM_SELF
    for kept in _lasting:
        if comm.Compare(kept) in (MPI.IDENT, MPI.CONGRUENT):
            return kept
    _lasting.append(comm.Dup())
    return _lasting[-1]


def guard(mesh: Any) -> None:
    """Keep a DOLFINx mesh from freeing its communicator while an exception is on its way.

    A lower-case collective, be it ours, the user's or DOLFINx's, hangs a callback on the
    communicator. During an exception that fails with a lock held, and the next collective never
    returns. So the part of the mesh that owns the communicator is freed later, by the next call.
    """
    _dropped.clear()
    domain = mesh.ufl_domain()  # The mesh and every expression on it hold this.
    weakref.finalize(mesh if domain is None else domain, _dropped.append, mesh._cpp_object)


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
        if self._comm.size == 1:
            return array.take(self._sent, axis)
        sent = np.ascontiguousarray(np.moveaxis(array, axis, 0)[self._sent])
        received = np.empty((len(self._arrival), *sent.shape[1:]), dtype=sent.dtype)
        width = int(np.prod(sent.shape[1:]))
        self._comm.Alltoallv(
            [sent.reshape(-1), self._num_sent * width],
            [received.reshape(-1), self._num_received * width],
        )
        return np.ascontiguousarray(np.moveaxis(received[self._arrival], 0, axis))
