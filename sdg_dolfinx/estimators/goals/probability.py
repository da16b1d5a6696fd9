"""A probability by importance sampling that polynomials guide, and solves at given ξ decide.

The points are moved to the event, first on the polynomials and then by a few solves. Every point
whose polynomial value is nearer to the threshold than the solves show it to err is then solved for.
Where the two mostly agree, many more points of the polynomials alone serve as a control variate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...galerkin.realisations import Draws
from ...sampling.design import SCRAMBLINGS, Design
from ...sampling.sampler import Sampler
from ...sampling.sequence import Sequence, Stream
from ...sampling.tilts import Tilt
from ..moments import SATURATION
from ..sampled.noise import Scatter
from .cross_entropy import Laws, search, tilts_at
from .outcome import Chance
from .pursuit import Pursuit

Guide = Callable[[Draws], np.ndarray]  # Polynomials that are close to the goal.

SEARCH_POINTS = 4096  # Of a level of the search on the polynomials.
FIRST_POINTS = 256
BOUND_POINTS = 4096  # If none shows the event, its probability is below 3/4096 ...
RULE_OF_THREE = 3.0  # ... with 95 % confidence.
MOST_POINTS = 2**18
MOST_SOLVES = 2**13
GUIDED = 16  # Points of the polynomials alone, for each one that solves may decide.
AGREEMENT = 0.5  # Of the hits' squares: with more in the disagreements, a control gains nothing.
CALIBRATION = 32  # The first points and as many near the threshold are solved in any case, ...
BAND = 3.0  # ... and then all within so many times the largest miss of the polynomials.
NEAREST = 16  # Points near the threshold that are solved at one more degree.
SAMPLING_SHARE = 0.6  # Of the tolerance.
SOLVE_TERMS = 1024  # Of an untruncated field at least: a tail is more sensitive than a deviation.
ACCURACY = 1e-7  # Of a solve, whose goal may be a small part of it.


@dataclass(frozen=True, eq=False)
class Event:
    """That one of a run's goals is above a threshold. Methods are collective.

    Attributes:
        pursuit: The goals.
        position: That of the probability among them.
        guide: Gives about the goal's values.
        sampler: Gives them exactly, but for the mesh.
        design: Points with the variables that `guide` takes.
        seed: The user's.
    """

    pursuit: Pursuit
    position: int
    guide: Guide
    sampler: Sampler
    design: Design
    seed: int

    @property
    def threshold(self) -> float:
        """The value to exceed."""
        return self.pursuit.probabilities[self.position].above

    def chance(self) -> Chance:
        """Return the probability, as accurately as the tolerance asks and the mesh allows."""
        guided = search(self._laws, self._guessed, self.threshold, {}, SEARCH_POINTS)
        if guided.has_arrived and not guided.centres:
            return self._sample(_Trial(self, {}, 0))
        start = guided.centres if guided.has_arrived else {}
        solved = search(self._laws, self._solved, self.threshold, start, FIRST_POINTS)
        trial = _Trial(
            self, tilts_at(solved.centres if solved.has_arrived else {}), solved.evaluations
        )
        found = self._sample(trial)
        if found.value or not trial.tilts:
            return found
        return self._sample(_Trial(self, {}, trial.solves))  # A bound must hold everywhere.

    def solve(self, sampler: Sampler, sequence: Sequence, chosen: np.ndarray) -> np.ndarray:
        """Return the goal at some points of a sequence."""
        values = np.empty(len(chosen))
        for start in range(0, len(chosen), sampler.batch):
            part = slice(start, start + sampler.batch)
            draws = sequence.pick(chosen[part])
            guesses = np.broadcast_to(sampler.mean_solution, (draws.count, *sampler.space.shape))
            solved = sampler.solve(draws, guesses, ACCURACY)
            values[part] = self.pursuit.observe(sampler.space, solved)[:, self.position]
        return values

    def _guessed(self, sequence: Sequence, count: int) -> np.ndarray:
        return self.guide(sequence.take(0, count).draws)

    def _solved(self, sequence: Sequence, count: int) -> np.ndarray:
        return self.solve(self.sampler, sequence, np.arange(count))

    @property
    def _laws(self) -> Laws:
        variables = self.sampler.space.problem.variables
        return Laws(variables, self.design, (self.seed, Stream.SEARCH))

    def _sample(self, trial: "_Trial") -> Chance:
        count = FIRST_POINTS
        spatial = None
        while True:
            trial.grow(count)
            value, sampling = trial.estimate()
            allowed = SAMPLING_SHARE * self.pursuit.allowed_chance(value)
            if spatial is None or count == BOUND_POINTS:
                spatial = trial.spatial_error()
            is_coarse = spatial > max(allowed / SAMPLING_SHARE, 2 * sampling)
            is_absent = not value and (count >= BOUND_POINTS or trial.tilts)
            is_spent = count >= MOST_POINTS or 2 * trial.solves > MOST_SOLVES
            if sampling <= allowed or is_coarse or is_absent or is_spent:
                return Chance(value, trial.spatial_error(), sampling, trial.solves)
            count *= 2


class _Trial:
    """Values at more and more points: the guide's, or near the threshold a solve's."""

    def __init__(self, event: Event, tilts: dict[int, Tilt], solves: int = 0) -> None:
        design = replace(event.design, tilts=tilts)
        variables = event.sampler.space.problem.variables
        terms = {z: min(max(n, SOLVE_TERMS), z.num_terms) for z, n in design.terms.items()}
        self._event = event
        self._short = Sequence(variables, design, (event.seed, Stream.PROBABILITY))
        self._long = Sequence(
            variables, replace(design, terms=terms), (event.seed, Stream.PROBABILITY)
        )
        self._all_weights = np.empty(0)
        self._all_guessed = np.empty(0)
        self._values = np.empty(0)  # Of the first points, which solves may decide.
        self._is_solved = np.empty(0, dtype=bool)
        self._misses: dict[int, float] = {}  # What one more degree adds, by point.
        self.tilts = tilts
        self.solves = solves

    @property
    def _weights(self) -> np.ndarray:
        return self._all_weights[: len(self._values)]

    @property
    def _guessed(self) -> np.ndarray:
        return self._all_guessed[: len(self._values)]

    def grow(self, count: int) -> None:
        guided = min(GUIDED * count, MOST_POINTS)
        for start in range(len(self._all_weights), guided, SEARCH_POINTS):
            points = self._short.take(start, min(start + SEARCH_POINTS, guided))
            self._all_weights = np.r_[self._all_weights, points.weights]
            self._all_guessed = np.r_[self._all_guessed, self._event.guide(points.draws)]
        new = self._all_guessed[len(self._values) : count]
        self._values = np.r_[self._values, new]
        self._is_solved = np.r_[self._is_solved, np.zeros(len(new), dtype=bool)]
        distances = np.abs(self._guessed - self._event.threshold)
        nearest = np.argsort(distances, kind="stable")[:CALIBRATION]
        wanted = np.union1d(np.arange(CALIBRATION), nearest)
        while len(wanted := wanted[~self._is_solved[wanted]]):
            self._values[wanted] = self._solve(self._event.sampler, wanted)
            self._is_solved[wanted] = True
            # Far from the threshold the guide may err by a share of its distance, to no harm.
            misses = np.abs(self._values - self._guessed)
            matters = BAND * misses >= distances
            matters[nearest] = True
            wanted = np.flatnonzero(distances <= BAND * misses[matters].max())

    def estimate(self) -> tuple[float, float]:
        """Return the probability, and a bound on its sampling error."""
        hits = self._weights * (self._values > self._event.threshold)
        if not hits.any():
            return 0.0, RULE_OF_THREE / len(hits)
        by_scrambling = _by_scrambling(hits)
        guessed_hits = self._all_weights * (self._all_guessed > self._event.threshold)
        disagreements = hits - guessed_hits[: len(hits)]
        if np.sum(disagreements**2) < AGREEMENT * np.sum(hits**2):
            by_scrambling = _by_scrambling(guessed_hits) + _by_scrambling(disagreements)
        scatter = Scatter(by_scrambling.std(ddof=1) / SCRAMBLINGS**0.5, 1)
        one_more = np.median(hits[hits > 0]) / len(hits)  # All scramblings may hit alike.
        value = float(np.clip(by_scrambling.mean(), 0, 1))
        return value, float(max(scatter.bound, 2 * one_more))

    def spatial_error(self) -> float:
        """Return how far the probability moves if the goal moves as one more degree moves it."""
        event = self._event
        distances = np.where(self._is_solved, np.abs(self._values - event.threshold), np.inf)
        nearest = np.argsort(distances, kind="stable")[:NEAREST]
        new = np.array([k for k in nearest if k not in self._misses], dtype=int)
        better = self._solve(event.sampler.enriched, new)
        self._misses.update(zip(new.tolist(), better - self._values[new], strict=True))
        misses = np.array([self._misses[k] for k in nearest]) / (1 - SATURATION)
        shift = np.sqrt(np.mean(misses**2))
        # The density of the goal is taken over a band that holds enough points.
        width = max(shift, distances[nearest[-1]])
        if shift < distances[nearest[0]] and not (self._values > event.threshold).any():
            return 0.0
        near = np.abs(self._values - event.threshold) <= width
        return float(np.mean(self._weights * near) / 2 * shift / width) if width else 0.0

    def _solve(self, sampler: Sampler, chosen: np.ndarray) -> np.ndarray:
        self.solves += len(chosen)
        return self._event.solve(sampler, self._long, chosen)


def _by_scrambling(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, SCRAMBLINGS).mean(axis=0)
