"""Finds a rival's cheapest setting that reaches an error. The rival is not charged for that."""

import json

from ..measure import OUTPUT
from .rivals import chaospy_settings, multilevel_settings, sobol_settings
from .runs import Run

TIMED_SOLVES = 4
PAIRED_SOLVES = 8  # At the same points on two meshes, which shows how far those differ.
PAIRED_TERMS = 4  # Further terms add a noise that so few solves do not average out.
TOO_COARSE = 1.5  # A mesh that differs from the finest by so many goals is not tried,
AMPLE = 0.1  # and neither is a dearer one than a mesh that differs by so few.


class Tuner:
    """Tries settings from the cheapest up.

    What it finds does not depend on `solve`. It is kept in a file, so that a later race tries only
    what a new goal needs.
    """

    def __init__(self, course, true):
        self._course = course
        self._true = true
        self._run = Run(course)
        self._path = OUTPUT / f"tuning-{course.name}.json"
        self._kept = json.loads(self._path.read_text()) if self._path.exists() else {}

    def tuned(self, goal, limit):
        """Return the setting and the seed of each rival."""
        course = self._course
        grids = self._worth_trying(goal)
        single, seed = self._cheapest(sobol_settings(grids), goal, limit)
        return {
            "script": (single, seed),
            "chaospy": self._cheapest(chaospy_settings(course, grids), goal, limit),
            "multilevel": self._cheapest(multilevel_settings(course, single), goal, limit),
        }

    def _cheapest(self, settings, goal, limit):
        """Return the first setting whose median error reaches the goal, and the seed of that.

        If none does within about `limit` seconds, return the best of those that were tried.
        """
        tried = []
        for setting in sorted(settings, key=self._seconds):
            if tried and self._seconds(setting) > limit:
                break
            error, seed = self._recalled("trials", setting, self._trial)
            tried.append((error, seed, setting))
            if error <= goal:
                break
        _, seed, setting = min(tried, key=lambda trial: trial[0])
        return setting, seed

    def _worth_trying(self, goal):
        grids = []
        ample_terms = 0
        for grid in sorted(self._course.grids, key=self._course.unknowns):
            if grid.terms <= ample_terms:
                continue
            distance = self._recalled("distances", grid, self._distance)
            if distance <= TOO_COARSE * goal:
                grids.append(grid)
            if distance <= AMPLE * goal:
                ample_terms = grid.terms
        return grids

    def _seconds(self, setting):
        """Return the foreseen time, which only ranks the settings."""
        seconds = 0.0
        for grid, count in setting.solves.items():
            setup, each = self._recalled("costs", grid, self._cost)
            seconds += setup + count * each
        return seconds

    def _recalled(self, table, key, find):
        entries = self._kept.setdefault(table, {})
        if repr(key) not in entries:
            entries[repr(key)] = find(key)
            self._path.write_text(json.dumps(self._kept))
        return entries[repr(key)]

    def _trial(self, setting):
        """Return the median error, and its seed."""
        found = (setting.moments(self._run, seed) for seed in setting.seeds)
        errors = [self._course.error(moments, self._true) for moments in found]
        return sorted(zip(errors, setting.seeds, strict=True))[len(errors) // 2]

    def _distance(self, grid):
        """Return how far the moments on a mesh are from those on the finest."""
        terms = min(grid.terms, PAIRED_TERMS)
        pair = (each._replace(terms=terms) for each in (grid, self._course.grids[-1]))
        return self._course.error(*(self._run.sampled(each, PAIRED_SOLVES, 0) for each in pair))

    def _cost(self, grid):
        """Return the seconds to set a grid up, and those of a solve."""
        coarsest = grid._replace(size=self._course.grids[0].size)
        Run(self._course).solutions(coarsest, [])  # Compiles.
        run = Run(self._course)
        run.solutions(grid, [])
        setup = run.seconds
        run.solutions(grid, run.points(TIMED_SOLVES, 0))
        return setup, (run.seconds - setup) / TIMED_SOLVES
