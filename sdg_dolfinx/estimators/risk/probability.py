"""A probability by importance sampling that polynomials guide, and solves at given ξ decide.

The points are drawn about each cause of the event that the polynomials show, and about the centre
that a few solves lead to. Every point whose polynomial value is nearer to the threshold than the
solves show it to err is then solved for.
Where the two mostly agree, many more points of the polynomials alone serve as a control variate.

Like the moments, the probability is that among the realisations whose diffusion is positive.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from ...galerkin.realisations import Draws
from ...policy.adaptivity import SHARES
from ...policy.estimation import ESTIMATION, SAMPLING
from ...sampling.design import FIRST_TERMS, Design
from ...sampling.ensemble import LEAST_SAMPLES, PILOT_SAMPLES, SMALL_PART
from ...sampling.proposals import Mixture
from ...sampling.sampler import Sampler
from ...sampling.scatter import Scatter, by_scrambling
from ...sampling.sequence import Sequence, Stream, draws_at
from ..goals.goal_budget import ProbabilityEstimate
from ..goals.goal_set import GoalSet
from ..sampled.pilot import PROBES
from .cross_entropy import Centres, ShiftedLaws, search
from .design_points import design_points

Surrogate = Callable[[Draws], np.ndarray]  # Polynomials that are close to the goal.

SEARCH_POINTS = 4096  # Of a level of the search on the polynomials, and of a bound.
MOST_POINTS = 2**18
MOST_SOLVES = 2**13


@dataclass(frozen=True, eq=False)
class Event:
    """That one of a run's goals is above a threshold. Methods are collective.

    Attributes:
        goals: The goals.
        position: That of the probability among them.
        surrogate: Gives about the goal's values.
        sampler: Gives them exactly, but for the mesh.
        design: Points with the variables that `surrogate` takes.
        seed: The user's.
        shortfall: The factor by which one more degree understates the goal's spatial error.
        least_shift: The spatial error of the goal near the threshold, if one more degree shows less
            there by cancellation.
    """

    goals: GoalSet
    position: int
    surrogate: Surrogate
    sampler: Sampler
    design: Design
    seed: int
    shortfall: float
    least_shift: float

    @property
    def threshold(self) -> float:
        """The value to exceed."""
        return self.goals.thresholds[self.position]

    def probability(self) -> ProbabilityEstimate:
        """Return the probability, as accurately as the tolerance asks and the mesh allows."""
        surrogate = search(self._laws, self._guessed, self.threshold, {}, SEARCH_POINTS)
        if surrogate.has_arrived and not surrogate.centres:
            return self._sample(_Trial(self, None))
        start = surrogate.centres if surrogate.has_arrived else {}
        solved = search(self._laws, self._solved, self.threshold, start, LEAST_SAMPLES)
        solves = [solved.evaluations]

        def excess(leading: np.ndarray) -> np.ndarray:
            solves.append(len(leading))
            values = self.solve(self.sampler, self._at_scores, leading)
            return values - self.threshold

        points = design_points(self._guessed_excess, excess, len(self.design.leading))
        mixture = self._mixture(points, solved.centres if solved.has_arrived else {})
        trial = _Trial(self, mixture, sum(solves))
        found = self._sample(trial)
        if found.value or not mixture:
            return found
        return self._sample(_Trial(self, None, trial.solves))  # A bound must hold everywhere.

    def _mixture(self, points: np.ndarray, centres: Centres) -> Mixture | None:
        """Return laws about the design points and about where a search has ended, if anywhere.

        A design point at the distance β has a share in proportion to Φ(−β). The unmoved law keeps
        a defensive share, which bounds the weights (Hesterberg, 1995).
        """
        shares = ndtr(-np.linalg.norm(points, axis=1))
        shares /= shares.sum()
        if centres:
            points = np.vstack([points, self._laws.as_point(centres)])
            shares = np.r_[shares, 1 / max(len(shares), 1)]
        if not len(points):
            return None
        defensive = 0.1
        shares = np.r_[defensive, (1 - defensive) * shares / shares.sum()]
        return Mixture(np.vstack([np.zeros(points.shape[1]), points]), shares)

    def _at_scores(self, leading: np.ndarray) -> Draws:
        """Return the points with some scores (points, leading variables), and the others 0."""
        variables = self.sampler.space.problem.variables
        scores = {z: np.zeros((n, len(leading))) for z, n in self.design.terms.items()}
        for variable, z in zip(self.design.leading, leading.T, strict=True):
            source, term = variables.locate(variable)
            scores[source][term] = z
        return draws_at(variables, scores, len(leading))

    def _guessed_excess(self, leading: np.ndarray) -> np.ndarray:
        parts = np.array_split(leading, 1 + len(leading) // SEARCH_POINTS)
        return np.concatenate([self.surrogate(self._at_scores(z)) for z in parts]) - self.threshold

    def solve(
        self, sampler: Sampler, draw: Callable[[np.ndarray], Draws], chosen: np.ndarray
    ) -> np.ndarray:
        """Return the goal at the points `draw(chosen)`; −∞ where the diffusion is not positive."""
        values = np.empty(len(chosen))
        with_outflow = self.goals.functionals(sampler.space).needs_outflow
        for start in range(0, len(chosen), sampler.batch):
            part = slice(start, start + sampler.batch)
            solved = sampler.solve(
                draw(chosen[part]), None, SMALL_PART / 1000, with_outflow=with_outflow
            )
            observed = self.goals.observe(sampler.space, solved)[:, self.position]
            values[part] = np.where(solved.valid, observed, -np.inf)
        return values

    def _guessed(self, sequence: Sequence, count: int) -> np.ndarray:
        return self.surrogate(sequence.take(0, count).draws)

    def _solved(self, sequence: Sequence, count: int) -> np.ndarray:
        return self.solve(self.sampler, sequence.pick, np.arange(count))

    @property
    def _laws(self) -> ShiftedLaws:
        variables = self.sampler.space.problem.variables
        return ShiftedLaws(variables, self.design, (self.seed, Stream.SEARCH))

    def _sample(self, trial: "_Trial") -> ProbabilityEstimate:
        count = LEAST_SAMPLES
        spatial = None
        while True:
            trial.grow(count)
            value, sampling = trial.estimate()
            allowed = float(self.goals.tolerance.allowed(value))
            if spatial is None or count == SEARCH_POINTS:
                spatial = trial.spatial_error()
            is_coarse = spatial > max(allowed, 2 * sampling)
            is_absent = not value and (count >= SEARCH_POINTS or trial.mixture)
            is_spent = count >= MOST_POINTS or 2 * trial.solves > MOST_SOLVES
            if sampling <= SHARES.space * allowed or is_coarse or is_absent or is_spent:
                return ProbabilityEstimate(value, trial.spatial_error(), sampling, trial.solves)
            if count == LEAST_SAMPLES:
                trial.refit()
            count *= 2


class _Trial:
    """Values at more and more points: the surrogate's, or near the threshold a solve's."""

    def __init__(self, event: Event, mixture: Mixture | None, solves: int = 0) -> None:
        design = replace(event.design, proposals={}, mixture=mixture)
        variables = event.sampler.space.problem.variables
        # A tail is more sensitive to the truncation of a field than a deviation is.
        terms = {z: min(max(n, 8 * FIRST_TERMS), z.num_terms) for z, n in design.terms.items()}
        self._event = event
        self._surrogate = event.surrogate
        self._short = Sequence(variables, design, (event.seed, Stream.PROBABILITY))
        self._long = Sequence(
            variables, replace(design, terms=terms), (event.seed, Stream.PROBABILITY)
        )
        self._all_weights = np.empty(0)
        self._all_guessed = np.empty(0)
        self._values = np.empty(0)  # Of the first points, which solves may decide.
        self._is_solved = np.empty(0, dtype=bool)
        self._misses: dict[int, float] = {}  # What one more degree adds, by point.
        self.mixture = mixture
        self.solves = solves

    @property
    def _weights(self) -> np.ndarray:
        return self._all_weights[: len(self._values)]

    @property
    def _guessed(self) -> np.ndarray:
        return self._all_guessed[: len(self._values)]

    def grow(self, count: int, control: int = 16) -> None:
        """Decide the first points, with `control` times as many of the surrogate alone."""
        guided = min(control * count, MOST_POINTS)
        for start in range(len(self._all_weights), guided, SEARCH_POINTS):
            points = self._short.take(start, min(start + SEARCH_POINTS, guided))
            self._all_weights = np.r_[self._all_weights, points.weights]
            self._all_guessed = np.r_[self._all_guessed, self._surrogate(points.draws)]
        new = self._all_guessed[len(self._values) : count]
        self._values = np.r_[self._values, new]
        self._is_solved = np.r_[self._is_solved, np.zeros(len(new), dtype=bool)]
        distances = np.abs(self._guessed - self._event.threshold)
        nearest = np.argsort(distances, kind="stable")[:PILOT_SAMPLES]
        wanted = np.r_[
            np.arange(PILOT_SAMPLES), nearest, self._guessed.argmin(), self._guessed.argmax()
        ]
        while len(wanted := np.unique(wanted[~self._is_solved[wanted]])):
            self._values[wanted] = self._solve(self._event.sampler, wanted)
            self._is_solved[wanted] = True
            is_valid = self._values > -np.inf
            misses = np.where(is_valid, np.abs(self._values - self._guessed), 0)
            # Far from the threshold the surrogate may err by a share of its distance, to no harm.
            matters = SAMPLING.band * misses >= distances
            matters[nearest] = True
            is_doubtful = distances <= SAMPLING.band * misses[matters].max()
            # It cannot tell where the diffusion is positive, so then it decides no point.
            is_doubtful |= not is_valid.all()
            wanted = np.flatnonzero(is_doubtful)

    def refit(self, points_a_slope: int = 4) -> None:
        """Add a linear fit of its misses to the surrogate, if that halves them.

        A run may have ended with few variables, and the band of doubt is then wide.
        """
        event = self._event
        chosen = np.flatnonzero(self._is_solved & (self._values > -np.inf))
        variables = event.sampler.space.problem.variables
        places = [
            variables.locate(v) for v in event.design.leading[: len(chosen) // points_a_slope]
        ]

        def linear(draws: Draws) -> np.ndarray:
            return np.array([np.ones(draws.count), *(draws.values[z][k] for z, k in places)]).T

        misses = (self._values - self._guessed)[chosen]
        terms = linear(self._short.take(0, len(self._values)).draws)[chosen]
        slopes, *_ = np.linalg.lstsq(terms, misses)
        if 2 * np.linalg.norm(misses - terms @ slopes) >= np.linalg.norm(misses):
            return
        self._surrogate = lambda draws: event.surrogate(draws) + linear(draws) @ slopes
        self._all_guessed += linear(self._short.take(0, len(self._all_guessed)).draws) @ slopes
        self._values = np.where(self._is_solved, self._values, self._guessed)

    def estimate(self) -> tuple[float, float]:
        """Return the probability, and a bound on its sampling error."""
        hits = self._weights * (self._values > self._event.threshold)
        if not hits.any():
            return 0.0, 3 / len(hits)  # The rule of three, for 95 % confidence.
        estimates = by_scrambling(hits)
        guessed_hits = self._all_weights * (self._all_guessed > self._event.threshold)
        disagreements = hits - guessed_hits[: len(hits)]
        if np.sum(disagreements**2) < np.sum(hits**2) / 2:  # Else the control gains nothing.
            estimates = by_scrambling(guessed_hits) + by_scrambling(disagreements)
        estimates /= 1 - by_scrambling(self._weights * np.isneginf(self._values))
        one_more = np.median(hits[hits > 0]) / len(hits)  # All scramblings may hit alike.
        value = float(np.clip(estimates.mean(), 0, 1))
        return value, float(max(Scatter.of(estimates).bound, 2 * one_more))

    def spatial_error(self) -> float:
        """Return how far the probability moves if the goal moves as one more degree moves it."""
        event = self._event
        distances = np.where(self._is_solved, np.abs(self._values - event.threshold), np.inf)
        nearest = np.argsort(distances, kind="stable")[:PROBES]
        nearest = nearest[np.isfinite(distances[nearest])]
        new = np.array([k for k in nearest if k not in self._misses], dtype=int)
        better = self._solve(event.sampler.enriched, new)
        self._misses.update(zip(new.tolist(), better - self._values[new], strict=True))
        misses = np.array([self._misses[k] for k in nearest])
        if not np.isfinite(misses).any():
            return 0.0
        shift = np.sqrt(np.mean(misses[np.isfinite(misses)] ** 2)) / (1 - ESTIMATION.saturation)
        shift = max(shift * event.shortfall, event.least_shift)
        # The density of the goal is taken over a band that holds enough points.
        width = max(shift, distances[nearest[-1]])
        if shift < distances[nearest[0]] and not (self._values > event.threshold).any():
            return 0.0
        near = np.abs(self._values - event.threshold) <= width
        return float(np.mean(self._weights * near) / 2 * shift / width) if width else 0.0

    def _solve(self, sampler: Sampler, chosen: np.ndarray) -> np.ndarray:
        self.solves += len(chosen)
        return self._event.solve(sampler, self._long.pick, chosen)
