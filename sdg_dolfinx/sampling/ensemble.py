"""The solutions at the points of a design: their running sums, and the samples compressed."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..chaos.indices import IndexSet
from ..chaos.random_input import RandomInput
from ..chaos.transformed_laws import at_scores
from ..fields.inputs import Input
from ..fields.numbering import compact
from ..galerkin.positivity import PositivityWarning
from ..galerkin.system import SpatialSystem
from ..parallel import total
from ..policy.adaptivity import SHARES
from ..policy.estimation import SAMPLING
from ..progress import report
from ..ratios import ratios
from .cell_quadrature import CellQuadrature
from .design import FIRST_TERMS, Design, first_terms
from .linearised import Linearised
from .pod.incremental_pod import Role
from .pod.snapshots import Outcomes, Snapshots
from .sampler import Sampler, Solved
from .sequence import Points, Sequence, Stream
from .sums import Sums

PILOT_SAMPLES = 32  # The mesh is adapted on so many, ...
LEAST_SAMPLES = 256  # ... but fewer than these cannot be trusted to show their own error.
SMALL_PART = 1e-4  # Of a solution: a goal may be so little of it, and its solves are the tighter.

Observer = Callable[[SpatialSystem, Solved], np.ndarray]


def nothing(_: SpatialSystem, solved: Solved) -> np.ndarray:
    """Observe no numbers."""
    return np.empty((len(solved.values), 0))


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
    """Samples that can be added to. Making one, `grow`, `control` and `modes` are collective.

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
        explained: The part of those that the control variate takes out.
        sums: Over all samples.
        earlier_sums: Over the first half of them, unless they came in one batch.
        kept: The first samples whole, for the estimator, (samples, owned cells, size).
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
        self.explained = np.empty(0)
        self.kept = np.empty((0, *space.shape))
        self.earlier_sums: Sums | None = None
        self._scores: list[dict[Input, np.ndarray]] = []
        self._affordable = max_dofs // space.num_dofs
        self._ignored = 0.0
        self._batches: list[slice] = []
        self._can_be_linearised = space.problem.is_affine and observe is nothing
        self._beyond_first_order = 0.0  # The weighted sum of its squared L² norms.
        self._linearised: Linearised | None = None

        points, solved, first = self._solve(0, min(sampler.batch, design.count))
        weights = points.weights * solved.valid
        if not weights.any():
            raise ValueError("diffusion is not positive in any sample; lower its deviation")
        self._snapshots = Snapshots(
            space, first, weights / weights.sum(), tolerance, self._affordable - 1
        )
        self.observed = first.numbers[:0]
        self.sums = Sums.of(self.quadrature, self.kept, self.weights)
        self._add(points, solved, first)
        self.grow(design)

    @property
    def centre(self) -> np.ndarray:
        """The mean of the first few samples, (owned cells, size)."""
        return self._snapshots.centre.values[0]

    @property
    def num_modes(self) -> int:
        """How many modes hold the samples, the mean included."""
        return 1 + self._snapshots.pod.rank

    @property
    def num_dofs(self) -> int:
        """The unknowns of those modes on all ranks."""
        return self.num_modes * self.space.num_dofs

    @property
    def num_samples(self) -> int:
        """How many have been solved for."""
        return len(self.weights)

    @property
    def num_variables(self) -> int:
        """The terms of all inputs that they have."""
        return sum(self.design.terms.values())

    @property
    def is_cut(self) -> bool:
        """Whether the samples need more modes than they may have."""
        return self._snapshots.pod.is_cut

    @property
    def is_controlled(self) -> bool:
        """Whether the moments take the linearised solution as a control variate."""
        return self._linearised is not None

    @property
    def suits_control(self) -> bool:
        """Whether the run is about a field that is nearly linear in very many variables."""
        if not self._can_be_linearised or self._ignored:
            return False
        variance = float(self.weights @ self.distances)
        is_linear = self._beyond_first_order < SAMPLING.control_residual * variance
        return is_linear and sum(self.design.terms.values()) >= FIRST_TERMS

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
        return rtol if self.observe is nothing else rtol * SMALL_PART

    def grow(self, design: Design) -> None:
        """Solve at the further points of a design that differs in its count alone."""
        self.design = design
        while len(self.weights) < design.count:
            start = len(self.weights)
            report(start, design.count, self.space.mesh.num_cells)
            if 2 * start == design.count:
                self.earlier_sums = self.sums
            self._add(*self._solve(start, start + min(self.sampler.batch, start)))
        self._report_ignored()

    def control(self, tail_noise: float = 0.15) -> None:
        """Take the linearised solution as a control variate, for all samples so far and to come.

        The terms that it leaves to chance add an error of `tail_noise` times the tolerance.
        """
        self._linearised = Linearised(self.sampler, self.quadrature)
        # An octave has about the variance of all later terms, and n samples find that to √(2/n).
        share = tail_noise * self.tolerance * np.sqrt(2 * len(self.weights))
        negligible = share * self.quadrature.integral(self.sums.variance(self.quadrature))
        for modes in self._linearised.head_modes(self.design.terms, negligible):
            self._snapshots.add(modes, np.ones(len(modes.values)), Role.SPREAD)
        for batch in self._batches:
            self._control(batch)

    def modes(self) -> SampleModes:
        """Return the samples as modes."""
        coefficients, outflow, table = self._snapshots.principal()
        if self.is_cut:
            coefficients *= self._inflation(coefficients)[:, None]
        mean = self.centre + self.sums.offset
        return SampleModes(
            np.concatenate([mean[None], coefficients]),
            outflow,
            np.column_stack([np.ones(len(table)), table]),
        )

    def _inflation(self, modes: np.ndarray) -> np.ndarray:
        """Return the factors that give each cell the variance that the dropped modes had there.

        They also raise the deviation of integrals, which those modes hardly touch. So they are 1
        if that could exceed the tolerance.
        """
        quadrature = self.quadrature
        held = quadrature.squares(modes)
        true = self.sums.variance(quadrature)
        if quadrature.integral(true) > (1 + self.tolerance) ** 2 * quadrature.integral(held):
            return np.ones(len(held))
        return np.sqrt(ratios(true.sum(axis=1), held.sum(axis=1)).clip(min=1))

    def _solve(self, start: int, stop: int) -> tuple[Points, Solved, Outcomes]:
        points = self.sequence.take(start, stop)
        rtol = self.accuracy(SHARES.algebraic * self.tolerance)
        solved = self.sampler.solve(points.draws, None, rtol, balanced=True)
        numbers = self.observe(self.space, solved)
        return points, solved, Outcomes(solved.values, solved.outflow, numbers)

    def _add(self, points: Points, solved: Solved, outcomes: Outcomes) -> None:
        weights = points.weights * solved.valid
        batch = slice(len(self.weights), len(self.weights) + len(weights))
        self._batches.append(batch)
        self._ignored += points.weights @ ~solved.valid
        self.weights = np.r_[self.weights, weights]
        self._scores.append(points.scores)
        if len(self.kept) < min(LEAST_SAMPLES, max(self._affordable, PILOT_SAMPLES)):
            self.kept = np.concatenate([self.kept, solved.values])

        offsets = outcomes - self._snapshots.centre
        offsets.outflow[~solved.valid] = 0
        self.observed = np.vstack([self.observed, outcomes.numbers])
        self.distances = np.r_[self.distances, self._snapshots.distances(offsets)]
        self.explained = np.r_[self.explained, np.zeros(len(weights))]
        self.sums += Sums.of(self.quadrature, offsets.values, weights)
        self._snapshots.add(offsets, weights, Role.SAMPLE)

        if self._can_be_linearised:
            rest = solved.values - self.sampler.mean_solution - solved.first_change
            squares = total(self.space.mesh.comm, self.space.squared_norms(rest).sum(axis=1))
            self._beyond_first_order += weights @ squares
        if self.is_controlled:
            self._control(batch)

    def _control(self, batch: slice) -> None:
        """Exchange the linear part of some samples for its exact moments."""
        linearised = self._linearised
        assert linearised
        weights = self.weights[batch]
        head, tail = linearised.responses(self.sequence.take(batch.start, batch.stop).draws)
        headless = tail + (linearised.at_mean - self._snapshots.centre)
        whole = headless + head
        self._snapshots.add(headless, weights, Role.CONTROL)
        self._snapshots.add(whole, -weights, Role.CONTROL)
        self.explained[batch] = self._snapshots.distances(whole) - self._snapshots.distances(
            headless
        )

        given = Sums.of(self.quadrature, headless.values, weights)
        exact = np.multiply.outer(given.weights, linearised.variance)
        given = replace(given, squares=given.squares + exact)
        change = given + Sums.of(self.quadrature, whole.values, -weights)
        self.sums += change
        if self.earlier_sums and 2 * batch.stop <= self.design.count:
            self.earlier_sums += change

    def _report_ignored(self, most: float = 0.01) -> None:
        chance = self._ignored / (self._ignored + self.weights.sum())
        if chance > most and len(self.weights) > PILOT_SAMPLES:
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
