"""The solutions at the points of a design: their running sums, and the samples compressed."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..chaos.indices import IndexSet
from ..chaos.random_input import RandomInput
from ..chaos.wide_laws import at_scores
from ..fields.inputs import Input
from ..fields.numbering import compact
from ..galerkin.positivity import PositivityWarning
from ..galerkin.system import SpatialSystem
from ..parallel import total
from .cell_quadrature import CellQuadrature
from .compression import Compressed
from .design import BY_SCRAMBLING, SCRAMBLINGS, Design, first_terms
from .iteration import cell_metric
from .sampler import Sampler, Solved
from .sequence import Points, Sequence, Stream

SOLVE_ACCURACY = 0.01  # Of the tolerance: what a linear solve may leave of a sample's deviation.
HELD_ACCURACY = 0.03  # The same for the compression, ...
FINEST = 1e-6  # ... which works with squares, and so cannot be finer than this.
MOST_MODES = 512  # More would cost as much as the solves, for the last 0.1 % of a rough variance.
LEAST_KEPT = 32  # Samples that are also kept whole, for the estimator, ...
MOST_KEPT = 256  # ... and the most, if `max_dofs` has room for them.
ROUND_OFF = 1e-8  # Of the mean: a smaller deviation is not worth a mode.
NOT_POSITIVE = 0.01  # A greater chance of a diffusion that is not positive is refused.
OBSERVED_ACCURACY = 1e-4  # Times that of the solves: a number may be a small part of a solution.

Observer = Callable[[SpatialSystem, Solved], np.ndarray]


def nothing(_: SpatialSystem, solved: Solved) -> np.ndarray:
    """Observe no numbers."""
    return np.empty((len(solved.values), 0))


@dataclass(frozen=True, eq=False)
class Sums:
    """Weighted sums over the samples of each scrambling, about a centre.

    Attributes:
        weights: (scramblings,).
        values: Of the distances from the centre, (scramblings, owned cells, size).
        squares: Of their squares, (scramblings, owned cells, quadrature points).
    """

    weights: np.ndarray
    values: np.ndarray
    squares: np.ndarray


@dataclass(frozen=True, eq=False)
class SampleModes:
    """The samples as their mean and uncorrelated modes, which have the shape of chaos modes.

    Attributes:
        coefficients: (modes, owned cells, size).
        outflow: (modes, boundary facets of the first mesh).
        table: How much of each mode a sample holds, (samples, modes).
    """

    coefficients: np.ndarray
    outflow: np.ndarray
    table: np.ndarray


class Ensemble:
    """Samples that can be added to. Making one, `grow` and `modes` are collective.

    Args:
        sampler: What solves.
        design: The first points.
        seed: The user's.
        tolerance: The relative error that the run aims at.
        max_dofs: The most unknowns of the compressed samples.
        observe: Gives the numbers that the run is about, if it is not about the whole field.

    Attributes:
        weights: Of the samples.
        observed: Those numbers, (samples, numbers).
        distances: Their squared distances from the centre: in those numbers, or else in L².
        centre: The mean of the first few, (owned cells, size).
        sums: Over all samples.
        earlier_sums: Over the first half of them, unless they came in one batch.
        kept: The first samples, (samples, owned cells, size).
    """

    def __init__(
        self,
        sampler: Sampler,
        design: Design,
        seed: int,
        tolerance: float,
        max_dofs: int,
        observe: Observer = nothing,
    ) -> None:
        space = sampler.space
        self.sampler = sampler
        self.space = space
        self.tolerance = tolerance
        self.observe = observe
        self.sequence = Sequence(space.problem.variables, design, (seed, Stream.SAMPLES))
        self.quadrature = CellQuadrature(space.mesh, space.degree)
        self.weights = np.empty(0)
        self.distances = np.empty(0)
        self.kept = np.empty((0, *space.shape))
        self.earlier_sums: Sums | None = None
        self._scores: list[dict[Input, np.ndarray]] = []
        self._affordable = max_dofs // space.num_dofs
        self._ignored = 0.0

        points, solved = self._solve(0, min(sampler.batch, design.count))
        self._start(points.weights * solved.valid, solved)
        self._add(points, solved)
        self.grow(design)

    @property
    def num_modes(self) -> int:
        """How many modes hold the samples, the mean included."""
        return 1 + min(self._compressed.rank, len(self.weights) - 1)

    @property
    def num_dofs(self) -> int:
        """The unknowns of those modes on all ranks."""
        return self.num_modes * self.space.num_dofs

    @property
    def is_cut(self) -> bool:
        """Whether the samples need more modes than they may have."""
        return self._compressed.is_cut

    def scores(self, source: Input) -> np.ndarray:
        """Return the normal scores of an input's first terms, (terms, samples)."""
        return np.hstack([batch[source] for batch in self._scores])

    def inputs_and_xi(self) -> tuple[tuple[RandomInput, ...], np.ndarray]:
        """Return the inputs with their first terms, and the values of those, (terms, samples)."""
        variables = self.space.problem.variables
        shown = [(v,) for z in variables.inputs for v in variables.of(z)[: first_terms(z)]]
        inputs, _ = compact(variables, IndexSet.from_sparse(shown))
        xi = [at_scores(variables.laws[z], self.scores(z)) for z in variables.inputs]
        return inputs, np.vstack([np.empty((0, len(self.weights))), *xi])

    def accuracy(self, rtol: float) -> float:
        """Return the tolerance of a solve that is to give what the run is about to `rtol`."""
        return rtol if self.observe is nothing else rtol * OBSERVED_ACCURACY

    def grow(self, design: Design) -> None:
        """Solve at the further points of a design that differs in its count alone."""
        self.design = design
        while len(self.weights) < design.count:
            start = len(self.weights)
            if 2 * start == design.count:
                self.earlier_sums = self.sums
            self._add(*self._solve(start, start + min(self.sampler.batch, start)))
        self._report_ignored()

    def modes(self) -> SampleModes:
        """Return the samples as modes."""
        modes, table = self._compressed.principal()
        ends = np.cumsum([self.centre.size, len(self._outflow_centre)])
        in_cells, on_boundary, _ = np.split(modes, ends, axis=1)
        coefficients = in_cells.reshape(len(modes), *self.space.shape) / self._cell_scales
        outflow = np.zeros((len(modes), len(self._outflow_centre)))
        outflow[:, : on_boundary.shape[1]] = on_boundary / self._outflow_scale
        whole = self.weights.sum()
        offset = self.sums.values.sum(axis=0) / whole
        if self.is_cut:
            coefficients *= self._inflation(coefficients, offset)[:, None]
        mean = self.centre + offset
        mean_outflow = self._outflow_centre + self._outflow_sum / whole
        return SampleModes(
            np.concatenate([mean[None], coefficients]),
            np.vstack([mean_outflow, total(self.space.mesh.comm, outflow)]),
            np.column_stack([np.ones(len(table)), table]),
        )

    def _inflation(self, modes: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Return the factors that give each cell the variance that the dropped modes had there.

        They also raise the deviation of integrals, which those modes hardly touch. So they are 1
        if that could exceed the tolerance.
        """
        quadrature = self.quadrature
        held = quadrature.squares(modes)
        true = self.sums.squares.sum(axis=0) / self.weights.sum() - quadrature.values(offset) ** 2
        if quadrature.integral(true) > (1 + self.tolerance) ** 2 * quadrature.integral(held):
            return np.ones(len(held))
        in_cells = held.sum(axis=1)
        return np.sqrt((true.sum(axis=1) / np.where(in_cells > 0, in_cells, np.inf)).clip(min=1))

    def _solve(self, start: int, stop: int) -> tuple[Points, Solved]:
        points = self.sequence.take(start, stop)
        guesses = np.broadcast_to(self.sampler.mean_solution, (stop - start, *self.space.shape))
        rtol = self.accuracy(SOLVE_ACCURACY * self.tolerance)
        return points, self.sampler.solve(points.draws, guesses, rtol, balanced=True)

    def _start(self, weights: np.ndarray, solved: Solved) -> None:
        """Take the centre, and the scales under which a typical sample has a length near 1."""
        if not weights.any():
            raise ValueError("diffusion is not positive in any sample; lower its deviation")
        shares = weights / weights.sum()
        self.centre = np.tensordot(shares, solved.values, 1)
        noise = (ROUND_OFF * self.centre) ** 2
        variances = np.tensordot(shares, (solved.values - self.centre) ** 2, 1) + noise
        self._cell_scales = np.sqrt(cell_metric(self.space, variances.sum(axis=1)[None])).T
        self._outflow_centre = shares @ solved.outflow
        spread = np.sqrt(shares @ (solved.outflow - self._outflow_centre) ** 2)
        size = np.linalg.norm(spread + ROUND_OFF * np.abs(self._outflow_centre))
        self._outflow_scale = 1 / size if size else 1.0
        self._outflow_sum = np.zeros(len(spread))

        comm = self.space.mesh.comm
        observed = self.observe(self.space, solved)
        self.observed = observed[:0]
        self._observed_centre = shares @ observed
        deviations = np.sqrt(shares @ (observed - self._observed_centre) ** 2)
        deviations += ROUND_OFF * np.abs(self._observed_centre)
        self._observed_scales = 1 / np.where(deviations > 0, deviations, np.inf)
        self._whole_here = slice(None if comm.rank == 0 else 0)  # What is not by cell.
        length = self.centre.size + len(np.r_[spread, deviations][self._whole_here])
        accuracy = max(HELD_ACCURACY * self.tolerance, FINEST)
        self._compressed = Compressed(comm, length, accuracy, min(self._affordable - 1, MOST_MODES))
        values = np.zeros((SCRAMBLINGS, *self.space.shape))
        self.sums = Sums(np.zeros(SCRAMBLINGS), values, self.quadrature.values(values))

    def _add(self, points: Points, solved: Solved) -> None:
        mesh = self.space.mesh
        weights = points.weights * solved.valid
        self._ignored += points.weights @ ~solved.valid
        self.weights = np.r_[self.weights, weights]
        self._scores.append(points.scores)
        if len(self.kept) < min(MOST_KEPT, max(self._affordable, LEAST_KEPT)):
            self.kept = np.concatenate([self.kept, solved.values])

        offsets = solved.values - self.centre
        squares = np.einsum("sck,sck->sc", offsets, offsets) @ mesh.determinants[: mesh.num_owned]
        observed = self.observe(self.space, solved)
        self.observed = np.vstack([self.observed, observed])
        numbers = (observed - self._observed_centre) * self._observed_scales
        distances = np.sum(numbers**2, axis=1) if numbers.size else total(mesh.comm, squares)
        self.distances = np.r_[self.distances, distances]
        self.sums = Sums(
            self.sums.weights + [weights[g].sum() for g in BY_SCRAMBLING],
            self.sums.values + [np.tensordot(weights[g], offsets[g], 1) for g in BY_SCRAMBLING],
            self.sums.squares
            + [self.quadrature.squares(offsets[g], weights[g]) for g in BY_SCRAMBLING],
        )

        outflow = (solved.outflow - self._outflow_centre) * solved.valid[:, None]
        self._outflow_sum += weights @ outflow
        in_cells = (offsets * self._cell_scales).reshape(len(offsets), self.centre.size)
        whole = np.hstack([outflow * self._outflow_scale, numbers])  # So the modes hold those too.
        self._compressed.add(np.hstack([in_cells, whole[:, self._whole_here]]), weights)

    def _report_ignored(self) -> None:
        chance = self._ignored / (self._ignored + self.weights.sum())
        if chance > NOT_POSITIVE and len(self.weights) > LEAST_KEPT:
            raise ValueError(
                f"diffusion is not positive, with a probability of about {chance:.2g}; lower its "
                "standard deviation or give it a distribution with a narrower range"
            )
        if chance:
            warnings.warn(
                "diffusion is zero or negative in some samples; the result ignores those",
                PositivityWarning,
                stacklevel=1,
            )
