"""Solves M w' + K w = Σ s_k(t) f_k, w(0) = 0, in a rational Krylov space (Ruhe, 1984).

The space is spanned by (K + σM)⁻¹ f_k and its images under (K + σM)⁻¹ M, for a few real shifts σ,
so that each takes one factorisation. The equation is projected onto it, which keeps it stable, and
is then solved exactly. The space grows until the solution stands still.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np

from ..linalg.kernels.copies import padded
from ..parallel import total
from ..policy.machine import NOISE, ROUND_OFF
from ..problem.stages.schedules import Signal
from ..ratios import ratios
from .reduced import coordinates

FIRST_SIZE = 8  # Vectors for each load. About so many resolve the time 1 / σ, and ...
SHIFT_RATIO = 8.0  # ... those so many times as long.
MOST_SIZE = 512  # The small system would cost more than the solves.
MOST_VALUES = 2**27  # Of the basis on a rank (1 GB).


class Pencil(Protocol):
    """K and M of some systems side by side. Vectors are (systems, unknowns on this rank)."""

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the unknowns."""

    def stiffness(self, v: np.ndarray) -> np.ndarray:
        """Return K v."""

    def mass(self, v: np.ndarray) -> np.ndarray:
        """Return M v."""

    def solve(self, load: np.ndarray, shift: float) -> np.ndarray:
        """Return (K + shift M)⁻¹ load; it need not be exact."""


@dataclass(frozen=True, eq=False)
class Trajectory:
    """w(t) = basis · y(t), at any time.

    Attributes:
        basis: Orthonormal or zero, (systems, size, unknowns).
        M: The projected mass, (systems, size, size).
        K: The projected stiffness.
        B: The projected loads, (systems, size, loads).
        signals: Of the loads.
        earlier: The size before the space last grew, whose solution shows the error.
    """

    basis: np.ndarray
    M: np.ndarray
    K: np.ndarray
    B: np.ndarray
    signals: Sequence[Signal]
    earlier: int

    def at(self, times: np.ndarray, size: int | None = None) -> np.ndarray:
        """Return y (systems, times, size of the basis), in the space of the first vectors."""
        own = slice(size)
        y = coordinates(
            self.M[:, own, own], self.K[:, own, own], self.B[:, own], self.signals, times
        )
        return padded(y, (*y.shape[:2], self.basis.shape[1]))

    def rates(self, times: np.ndarray) -> np.ndarray:
        """Return y' just before some times. Where nothing is stored it is arbitrary."""
        signals = np.array([signal.at(times, before=True) for signal in self.signals])
        forces = self.B @ signals - self.K @ self.at(times).mT
        return np.linalg.solve(self.M + ROUND_OFF * (times[-1] or 1) * self.K, forces).mT


def evolve(
    pencil: Pencil,
    loads: Sequence[np.ndarray],
    signals: Sequence[Signal],
    times: np.ndarray,
    rtol: float,
    tests: Sequence[np.ndarray] = (),
) -> Trajectory:
    """Return w, right at the times to about `rtol` of its largest norm (collective).

    The equation holds exactly when it is tested with one of the `tests`, as a balance needs.
    """
    space = _Space(pencil, loads)
    newest = [load for load in loads if total(pencil.comm, np.count_nonzero(load))] or [loads[0]]
    end = times[-1] or 1.0
    shortest = _shortest_lag(times, signals) or end
    values = pencil.comm.allreduce(loads[0].size, op=MPI.MAX)
    most = np.clip(MOST_VALUES // max(values, 1), 3 * FIRST_SIZE * len(newest), MOST_SIZE)
    rounds, goal, earlier = 0, FIRST_SIZE, 0
    before = np.zeros((len(loads[0]), len(times), 0))
    while True:
        while rounds < goal:
            # A front takes shifts as high as the space is large, and an early time a high one too.
            highest = max(2 * end / shortest, goal / 2)
            shifts = 1 + max(round(np.log(highest / FIRST_SIZE) / np.log(SHIFT_RATIO)), 0)
            shift = FIRST_SIZE / end * SHIFT_RATIO ** (rounds % shifts)
            newest = [space.add(pencil.solve(load, shift)) for load in newest]
            rounds += 1
        with np.errstate(over="ignore", invalid="ignore"):
            y = space.trajectory(signals, earlier).at(times)
            change = y - padded(before, y.shape)
            error, norm = (np.linalg.norm(x, axis=2).max(axis=1) for x in (change, y))
        goal += max(goal // 3, 3)
        if (earlier and (error <= rtol * norm).all()) or (goal * len(newest) > most and earlier):
            break
        before, earlier = y, space.size
    for test in tests:  # Last, or their images would mix into the others.
        space.add(test)
    return space.trajectory(signals, earlier)


def _shortest_lag(times: np.ndarray, signals: Sequence[Signal]) -> float:
    """Return the shortest time from the start of a signal, or a jump of one, to an answer."""
    jumps = np.unique(np.concatenate([s.times[:1] if s.linear else s.times for s in signals]))
    last = np.searchsorted(jumps, times) - 1
    lags = (times - jumps[last])[last >= 0]
    return float(lags[lags > NOISE * times[-1]].min(initial=times[-1]))


class _Space:
    """A growing basis, and the system projected onto it. Methods are collective."""

    def __init__(self, pencil: Pencil, loads: Sequence[np.ndarray]) -> None:
        self._pencil = pencil
        self._loads = np.stack(loads, axis=2)
        systems, unknowns = loads[0].shape
        self.size = 0
        self._basis = np.empty((systems, 2 * FIRST_SIZE, unknowns))
        self._images = np.empty(self._basis.shape)  # Under K.
        self._M = np.empty((systems, 0, 0))
        self._K = np.empty((systems, 0, 0))

    def add(self, v: np.ndarray) -> np.ndarray:
        """Take in what is new in a vector, and return M times that."""
        k = self.size
        if k == self._basis.shape[1]:
            self._basis, self._images = (
                np.concatenate([old, np.empty(old.shape)], axis=1)
                for old in (self._basis, self._images)
            )
        whole = self._norms(v)
        for _ in range(2):  # Twice is enough.
            v = v - (self._products(self._basis[:, :k], v)[:, None] @ self._basis[:, :k])[:, 0]
        left = self._norms(v)
        is_new = left > NOISE * whole
        v = ratios(v, (left * is_new)[:, None])

        stored = self._pencil.mass(v)
        self._basis[:, k] = v
        self._images[:, k] = self._pencil.stiffness(v)
        self.size += 1
        basis = self._basis[:, : k + 1]
        self._M, self._K = (padded(A, (len(v), k + 1, k + 1)) for A in (self._M, self._K))
        self._M[:, k] = self._M[:, :, k] = self._products(basis, stored)
        self._K[:, :, k] = self._products(basis, self._images[:, k])
        self._K[:, k] = self._products(self._images[:, : k + 1], v)
        self._M[:, k, k] += ~is_new  # A zero vector's coordinate stays zero.
        return stored

    def trajectory(self, signals: Sequence[Signal], earlier: int) -> Trajectory:
        """Return the solution in the space."""
        basis = self._basis[:, : self.size]
        B = total(self._pencil.comm, basis @ self._loads)
        return Trajectory(basis, self._M, self._K, B, signals, earlier)

    def _products(self, vectors: np.ndarray, v: np.ndarray) -> np.ndarray:
        return total(self._pencil.comm, (vectors @ np.ascontiguousarray(v)[..., None])[..., 0])

    def _norms(self, v: np.ndarray) -> np.ndarray:
        return np.sqrt(total(self._pencil.comm, np.einsum("sn,sn->s", v, v)))
