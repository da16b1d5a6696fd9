"""The rivals. Each is tuned against the reference at no charge, and pays for its solves alone."""

from dataclasses import dataclass
from functools import cache, cached_property
from math import inf
from statistics import median

import numpy as np

from ..cases import leading_indices
from .course import Course, Moments
from .levels import Level, interpolated, needed_terms, own_meshes, sobol_points
from .sparse_grid import as_points, smolyak_rule

SEEDS = range(3)  # Scramblings, of whose errors the median counts.
FEWEST = 4  # Samples on a level.
MOST_LEVELS = 5
FEW_TERMS = 16  # They show cheaply that most meshes are too coarse.


@dataclass(frozen=True)
class Finish:
    """The seconds to the goal, which are infinite if it was not reached, and what that took."""

    seconds: float = inf
    work: str = ""


@dataclass(frozen=True, eq=False)
class Rivals:
    """The rivals on one course.

    Attributes:
        course: The course.
        true: Its reference.
        doubt: The error of that.
        goal: The true error of `solve`, which they have to reach.
        mesh: The last mesh of `solve`.
        limit: The seconds beyond which a rival is stopped.
    """

    course: Course
    true: Moments
    doubt: float
    goal: float
    mesh: object
    limit: float

    def sobol(self):
        """Scrambled Sobol' points on our mesh; the number is interpolated between powers of two.

        Where our error is nearly all the mesh's, they may level off just above it. It then does to
        come as near as the reference can tell.
        """
        level = Level(self.course, self.mesh, self._terms, self.goal)
        samples = _Samples([level], 0)
        finish = self._sobol(level, samples, self.goal)
        if finish.seconds < inf:
            return finish
        return self._sobol(level, samples, self.goal + self.doubt)

    def _sobol(self, level, samples, goal):
        count = FEWEST
        before = inf
        while (error := median(map(self._error, samples.estimates(count)))) > goal:
            if level.seconds(count) > self.limit:
                return Finish()
            before = error
            count *= 2
        count = interpolated(count, before, error, goal)
        return Finish(level.seconds(count), f"{count:,.0f} solves, {level.terms} terms")

    def multilevel(self):
        """Multilevel quasi-Monte Carlo on its own meshes, with the best coarsest and finest."""

        def best(top, limit):
            firsts = range(max(top + 1 - MOST_LEVELS, 0), top + 1)
            finishes = []
            for first in firsts:
                limit = min([limit, *(finish.seconds for finish in finishes)])
                finishes.append(self._multilevel(first, top, limit))
            return min(finishes, key=lambda finish: finish.seconds)

        return self._on_own_meshes(best)

    def sparse_grid(self):
        """A Smolyak grid on its own mesh, whose indices are ranked by the measured responses."""
        return self._on_own_meshes(self._sparse_grid)

    def perturbation(self):
        """First-order perturbation on its own mesh."""

        def perturb(top, _limit):
            seconds, moments, _ = self._linearised(self._meshes[top][0], self._terms)
            reached = self._error(moments) <= self.goal
            return Finish(seconds, f"{self._levels[top].cells:,} cells") if reached else Finish()

        return self._on_own_meshes(perturb)

    @cached_property
    def _terms(self):
        return needed_terms(self.course, self.mesh, self.goal)

    @cached_property
    def _meshes(self):
        return own_meshes(self.course, self.goal, self.limit)

    @cached_property
    def _levels(self):
        return [Level(self.course, mesh, self._terms, self.goal) for mesh, _ in self._meshes]

    @cached_property
    def _linearised(self):
        """A function of a mesh and the terms; a new `Level` has nothing assembled yet."""
        return cache(lambda mesh, terms: Level(self.course, mesh, terms, self.goal).linearised())

    @cached_property
    def _differences(self):
        """A function of a level, and of whether it is the coarsest in use."""
        return cache(lambda k, first: _Samples(self._levels[k - (not first) : k + 1], k + 1))

    def _is_too_coarse(self, mesh):
        """Return whether the linearised solution there is further than the goal from ours."""

        def distance(terms):
            theirs, ours = (self._linearised(each, terms)[1] for each in (mesh, self.mesh))
            return self.course.error(theirs, ours)

        return (
            distance(min(FEW_TERMS, self._terms)) > self.goal or distance(self._terms) > self.goal
        )

    def _on_own_meshes(self, method):
        """Return the first finish on a mesh that may be fine enough, with the time to make it."""
        for top, (mesh, meshing) in enumerate(self._meshes):
            if meshing > self.limit or self._is_too_coarse(mesh):
                continue
            finish = method(top, self.limit - meshing)
            if finish.seconds < inf:
                return Finish(meshing + finish.seconds, finish.work)
        return Finish()

    def _multilevel(self, first, top, limit):
        """Double the samples of the level with the most scatter for its cost."""
        levels = [self._differences(k, k == first) for k in range(first, top + 1)]
        counts = dict.fromkeys(levels, FEWEST)
        while (seconds := sum(level.seconds(n) for level, n in counts.items())) <= limit:
            parts = {level: level.estimates(n) for level, n in counts.items()}
            wholes = sum(parts.values())
            if median(self._error(whole) for whole in wholes) <= self.goal:
                return Finish(seconds, f"{self._levels[top].cells:,} cells, {[*counts.values()]}")
            scatters = {level: self._scatter(part) for level, part in parts.items()}
            if sum(scatters.values()) < (self.goal / 3) ** 2:
                break  # The mesh is too coarse.
            counts[max(levels, key=lambda k: scatters[k] / k.seconds(counts[k]))] *= 2
        return Finish()

    def _sparse_grid(self, top, limit):
        level = self._levels[top]
        _, _, modes = self._linearised(self._meshes[top][0], self._terms)
        responses = np.mean(modes**2, axis=1)
        weights = responses / np.mean(self.true.mean**2)
        solved = {}
        count = level.terms + 1
        errors = [inf, inf]
        while level.seconds(len(rule := smolyak_rule(leading_indices(weights, count)))) <= limit:
            new = [node for node in rule if node not in solved]
            solved.update(zip(new, level.values(as_points(new, level.terms)), strict=True))
            values = np.array([solved[node] for node in rule])
            shares = np.array([*rule.values()])
            mean = shares @ values
            errors.append(self._error((mean, shares @ (values - mean) ** 2)))
            if errors[-1] <= self.goal:
                return Finish(level.seconds(len(rule)), f"{level.cells:,} cells, {len(rule)} nodes")
            if errors[-1] > 0.95 * errors[-3]:
                break  # The mesh is too coarse, or polynomials do not converge.
            count = int(1.5 * count)
        return Finish()

    def _error(self, moments):
        return self.course.error(Moments(*moments), self.true)

    def _scatter(self, estimates):
        """Return the mean squared error that the scramblings of one level show."""
        noise = estimates - estimates.mean(axis=0)
        return sum(self._error(self.true + part) ** 2 for part in noise) / (len(noise) - 1)


class _Samples:
    """The moments on the last of one or two levels, less those on the other, at the same points."""

    def __init__(self, levels, stream):
        self._levels = levels
        self._stream = stream
        self._sums = {0: 0.0}  # (scramblings, levels, first and second power, probes), by count.

    def seconds(self, count):
        return sum(level.seconds(count) for level in self._levels)

    def estimates(self, count):
        """Return the mean and the variance for each scrambling, (scramblings, 2, probes)."""
        if count not in self._sums:
            done = max(self._sums)
            self._sums[count] = self._sums[done] + np.array(
                [self._add(s, done, count) for s in SEEDS]
            )
        mean, square = np.moveaxis(self._sums[count], 2, 0) / count
        moments = np.stack([mean, square - mean**2], axis=2)
        return moments[:, -1] - moments[:, :-1].sum(axis=1)

    def _add(self, seed, start, stop):
        points = sobol_points(self._levels[0].terms, stop, len(SEEDS) * self._stream + seed)[start:]
        solutions = (level.values(points) for level in self._levels)
        return [[values.sum(axis=0), (values**2).sum(axis=0)] for values in solutions]
