"""One term of the telescoping sum: the same samples on a level and on the one below it.

The ranks share out the samples, and exchange only the sums and the goals.
"""

import warnings
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ...galerkin.positivity import PositivityWarning
from ...mesh import simplex
from ...parallel import together, total
from ...policy.machine import batches
from ...progress import report
from ...sampling.ensemble import PILOT_SAMPLES
from ...sampling.scatter import SCRAMBLINGS
from ..samples.batches import SampleStream
from ..samples.level import Level, Outputs
from .sketch import Sketch

MARKED = SCRAMBLINGS  # Samples that show where the error lies.


@dataclass(frozen=True, eq=False)
class FieldSums:
    """The weighted sums of one stage's solutions, by groups of samples.

    Attributes:
        degree: Of the solutions.
        values: (groups, times, cells, size).
        squares: At the points of a rule of degree 4 p, (groups, times, cells, points).
        outflow: It and its square, (2, times, columns).
    """

    degree: int
    values: np.ndarray
    squares: np.ndarray
    outflow: np.ndarray

    @classmethod
    def empty(
        cls, level: Level, groups: int, values: np.ndarray, outflow: np.ndarray
    ) -> "FieldSums":
        """Return zeros for solutions like some."""
        _, weights = simplex.quadrature(level.mesh.dim, 4 * level.degree)
        _, times, cells, size = values.shape
        at_points = np.zeros((groups, times, cells, len(weights)))
        of_outflow = np.zeros((2, *outflow.shape[1:]))
        return cls(level.degree, np.zeros((groups, times, cells, size)), at_points, of_outflow)

    def add(self, dim: int, weights: np.ndarray, values: np.ndarray, outflow: np.ndarray) -> None:
        """Take in some solutions, with their weights (groups, samples) in each group."""
        basis = simplex.basis(self.degree, simplex.quadrature(dim, 4 * self.degree)[0])
        self.values[:] += np.tensordot(weights, values, 1)
        self.outflow[:] += np.tensordot(weights.sum(axis=0), [outflow, outflow**2], (0, 1))
        for rows in batches(len(values), self.squares[0].size):
            at_points = values[rows].reshape(-1, basis.shape[1]) @ basis.T
            np.square(at_points, out=at_points)
            squares = weights[:, rows] @ at_points.reshape(rows.stop - rows.start, -1)
            self.squares[:] += squares.reshape(self.squares.shape)


class Side:
    """What one level has made of a tier's samples.

    Attributes:
        level: The level.
        numbers: The goals, (samples, goals, times).
        sums: Of each stage.
    """

    def __init__(self, level: Level) -> None:
        self.level = level
        self.numbers = np.empty((0, len(level.job.goals), level.job.model.num_times))
        self.sums: list[FieldSums] = []
        self._numbers: list[np.ndarray] = []
        self._outflows: dict[int, list[np.ndarray]] = {}  # Of each stage, by position.

    def add(self, found: Outputs, weights: np.ndarray) -> None:
        """Take in this rank's next solutions, with their weights (groups, samples)."""
        pairs = list(zip(found.values, found.outflow, strict=True))
        if not self.sums:
            self.sums = [FieldSums.empty(self.level, len(weights), *pair) for pair in pairs]
        for sums, pair in zip(self.sums, pairs, strict=True):
            sums.add(self.level.mesh.dim, weights, *pair)
        self._numbers.append(found.numbers)

    def keep(self, found: Outputs, positions: np.ndarray) -> None:
        """Keep the outflows of those solutions that are among the first."""
        for row in np.flatnonzero(positions < PILOT_SAMPLES):
            self._outflows[positions[row]] = [outflow[row].copy() for outflow in found.outflow]

    def first_outflows(self, comm: MPI.Comm, stage: int) -> np.ndarray:
        """Return those of a stage, (samples, times, columns) (collective)."""
        rows = dict(_joined(comm, [(k, each[stage]) for k, each in self._outflows.items()]))
        return np.array([rows[k] for k in sorted(rows)])

    def gather(self, comm: MPI.Comm) -> None:
        """Give every rank all the numbers (collective)."""
        self.numbers = np.concatenate([self.numbers, *_joined(comm, self._numbers)])
        self._numbers = []

    def summed(self, comm: MPI.Comm, stage: int) -> FieldSums:
        """Return the sums of a stage over all ranks (collective)."""
        own = self.sums[stage] if self.sums else None
        arrays = (own.values, own.squares, own.outflow) if own else ()
        shapes = comm.bcast([array.shape for array in arrays])  # The first rank has a sample.
        sums = [total(comm, array) for array in arrays or map(np.zeros, shapes)]
        return FieldSums(self.level.degree, *sums)


class Tier:
    """Samples on a fine level, less the same on a coarse one if there is any.

    Args:
        comm: The ranks.
        fine: A level.
        coarse: The one below it.
        stream: The samples.
        marks: Whether the fine level is to show where the coarse one errs.

    Attributes:
        weights: Of the samples; 0 where a diffusion is not positive.
        sketch: The samples themselves, compressed; only of the coarsest tier.
        lags: The mean error in time of the first samples, (quantities, times).
        shares: Of the cells in the error of each quantity, (quantities, cells).
        layers: The mean squares of those that the field misses, (times, cells).
        summands: The size of what is summed to give each goal, (goals,).
    """

    def __init__(
        self,
        comm: MPI.Comm,
        fine: Level,
        coarse: Level | None,
        stream: SampleStream,
        *,
        marks: bool = False,
        sketch: Sketch | None = None,
    ) -> None:
        self.comm = comm
        self.fine = Side(fine)
        self.coarse = Side(coarse) if coarse else None
        self.stream = stream
        self.weights = np.empty(0)
        self.sketch = sketch
        self.work = sum(side.level.work for side in self.sides)
        self._marks = marks
        self._ignored = 0.0
        self.groups = 1 if fine.job.goals else SCRAMBLINGS
        self.lags = self.shares = self.layers = self.summands = np.zeros(())

    @property
    def count(self) -> int:
        """How many samples it has."""
        return len(self.weights)

    @property
    def sides(self) -> list[Side]:
        """The fine one, and the coarse one."""
        return [self.fine, *([self.coarse] if self.coarse else [])]

    def grow(self, count: int) -> None:
        """Solve for further samples, up to a multiple of the scramblings (collective)."""
        if self.sketch and self.count < self.sketch.first < count:
            self.grow(self.sketch.first)
        if count <= self.count:
            return
        if self.sketch:
            self.sketch.prepare(self.weights)
        is_random = len(self.stream.randomness.variables) > 0
        new = np.arange(self.count, count if is_random else self.count + 1)
        copies = (count - self.count) // len(new)
        mine = np.array_split(new, self.comm.size)[self.comm.rank]
        size = min(side.level.batch for side in self.sides)
        found = []
        with together(self.comm):
            for k in range(0, len(mine), size):
                report(self.count + k * self.comm.size, count, self.fine.level.mesh.num_cells)
                found.append(self._solve(mine[k : k + size], copies))
        weights, drawn, *firsts = map(np.concatenate, zip(*_joined(self.comm, found), strict=True))
        if not self.count:
            self.lags, self.shares, self.layers, self.summands = (
                each[:MARKED].mean(axis=0) for each in firsts
            )
        self.weights = np.r_[self.weights, weights]
        self._ignored += (drawn - weights).sum()
        for side in self.sides:
            side.gather(self.comm)
        if self.sketch:
            self.sketch.gather(self.comm)
        self._report_ignored()

    def _solve(self, positions: np.ndarray, copies: int) -> tuple[np.ndarray, ...]:
        """Return the weights with and without validity; and the first samples' errors."""
        batch = self.stream.take(int(positions[0]), int(positions[-1]) + 1)
        wanted = max(MARKED - int(positions[0]), 0)
        found = [
            side.level.solve(batch, marks=wanted if self._marks and side is self.fine else 0)
            for side in self.sides
        ]
        weights = batch.weights * np.all([each.valid for each in found], axis=0)
        drawn = batch.weights
        if copies > 1:  # Nothing is random.
            found = [each.repeated(copies) for each in found]
            weights, drawn = weights.repeat(copies), drawn.repeat(copies)
            positions = positions + np.arange(copies)
        by_group = weights * (positions % self.groups == np.arange(self.groups)[:, None])
        for side, outputs in zip(self.sides, found, strict=True):
            side.add(outputs, by_group)
            side.keep(outputs, positions)
        if self.sketch:
            self.sketch.add(positions, found[0])
        first = found[0]
        summands = np.einsum(
            "stck,gck->stg",
            np.abs(first.values[-1][:wanted]),
            np.abs(self.fine.level.functionals.loads),
        )
        return (
            weights,
            drawn,
            first.lags[:wanted],
            first.shares[:wanted],
            first.layers[:wanted],
            summands.max(axis=1, initial=0),
        )

    def _report_ignored(self, most: float = 0.01) -> None:
        chance = self._ignored / (self._ignored + self.weights.sum())
        if chance > most + 2 / self.count:
            raise ValueError(
                f"diffusion is not positive, with a probability of about {chance:.2g}; lower its "
                "standard deviation or give it a distribution with a narrower range"
            )
        if chance:
            message = "diffusion is zero or negative in some samples; the result ignores those"
            warnings.warn(message, PositivityWarning, stacklevel=1)


def _joined[T](comm: MPI.Comm, items: list[T]) -> list[T]:
    return [item for of_rank in comm.allgather(items) for item in of_rank]
