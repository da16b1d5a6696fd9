"""Finds a rival's cheapest setting that reaches an error. The rival is not charged for that."""

import json
from typing import NamedTuple

import numpy as np

from ..measure import OUTPUT
from .course import Moments
from .rivals import Sobol
from .runs import Run

TIMED_SOLVES = 4
ENOUGH_POINTS = 16  # To judge a grid by. The variance of fewer is biased.


class Trial(NamedTuple):
    """The median error of a setting, and the seed that gave it."""

    error: float
    seed: int


class Tuner:
    """Tries settings from the cheapest up.

    The trials do not depend on `solve`. They are kept in a file, so a later race tries only what a
    new goal needs.
    """

    def __init__(self, course, true):
        self._course = course
        self._true = true
        self._run = Run(course)
        self._path = OUTPUT / f"tuning-{course.name}.json"
        kept = json.loads(self._path.read_text()) if self._path.exists() else {}
        self._costs = kept.get("costs", {})
        self._trials = kept.get("trials", {})
        self._floors = kept.get("floors", {})

    def cheapest(self, settings, goal, limit):
        """Return the first setting that reaches the goal, and its seed.

        If none does within about `limit` seconds, return the best of those that were tried.
        """
        tried = []
        for setting in sorted(settings, key=self._seconds):
            if tried and self._seconds(setting) > limit:
                break
            if tried and self._floors.get(repr(setting.grid), 0) > goal:
                continue
            trial = self._trial(setting)
            tried.append((trial, setting))
            if trial.error <= goal:
                break
        trial, setting = min(tried, key=lambda each: each[0].error)
        return setting, trial.seed

    def _seconds(self, setting):
        """Return the foreseen time, which only ranks the settings."""
        costs = (np.dot(self._cost(grid), [1, count]) for grid, count in setting.solves.items())
        return sum(costs)

    def _cost(self, grid):
        """Return the seconds to set a grid up, and those of a solve."""
        if repr(grid) not in self._costs:
            coarsest = grid._replace(size=self._course.grids[0].size)
            Run(self._course).solutions(coarsest, [])  # Compiles.
            run = Run(self._course)
            run.solutions(grid, [])
            setup = run.seconds
            run.solutions(grid, run.points(TIMED_SOLVES, 0))
            self._costs[repr(grid)] = setup, (run.seconds - setup) / TIMED_SOLVES
        return self._costs[repr(grid)]

    def _trial(self, setting):
        if repr(setting) not in self._trials:
            found = [setting.moments(self._run, seed) for seed in setting.seeds]
            errors = [self._course.error(moments, self._true) for moments in found]
            ranked = sorted(zip(errors, setting.seeds, strict=True))
            self._trials[repr(setting)] = ranked[len(ranked) // 2]
            if type(setting) is Sobol and setting.count >= ENOUGH_POINTS:
                grid = repr(setting.grid)
                self._floors[grid] = max(self._floors.get(grid, 0), self._floor(found))
            kept = {"costs": self._costs, "trials": self._trials, "floors": self._floors}
            self._path.write_text(json.dumps(kept))
        return Trial(*self._trials[repr(setting)])

    def _floor(self, found):
        """Return an error that more points will not get below: the average's, less the scatter."""
        average = Moments(*np.mean(found, axis=0))
        squares = sum(self._course.error(moments, average) ** 2 for moments in found)
        return self._course.error(average, self._true) - (squares / (len(found) - 1)) ** 0.5
