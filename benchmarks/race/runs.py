"""One run of a rival: its solves, and the clock that it is charged by."""

import time
from contextlib import contextmanager
from functools import cache

import numpy as np
from scipy.stats import qmc

from .course import Moments
from .plain import Script


@cache
def sobol_points(terms, count, seed):
    """Return scrambled points (count, terms) in [-1, 1]. More points begin with the same."""
    power = (count - 1).bit_length()
    return 2 * qmc.Sobol(terms, seed=seed).random_base2(power)[:count] - 1


class Run:
    """Solves a course on any grids, and never twice at the same point.

    Attributes:
        course: The course.
        seconds: The processor time of meshes, forms, factors and solves so far. Points, rules and
            the sums at the probes are free.
    """

    def __init__(self, course):
        self.course = course
        self.seconds = 0.0
        self._scripts = {}
        self._solved = {}
        self._sampled = {}

    @contextmanager
    def charged(self):
        start = time.process_time()
        yield
        self.seconds += time.process_time() - start

    def points(self, count, seed):
        """Return Sobol' points in all the variables, so that grids can share them."""
        return sobol_points(len(self.course.importance), count, seed)

    def solutions(self, grid, points):
        """Return nodal values (points, nodes)."""
        keys = [(grid, xi[: grid.terms].tobytes()) for xi in points]
        with self.charged():
            if grid not in self._scripts:
                self._scripts[grid] = Script(self.course, grid)
            for key, xi in zip(keys, points, strict=True):
                if key not in self._solved:
                    self._solved[key] = self._scripts[grid].solve(xi)
        return np.array([self._solved[key] for key in keys])

    def at_probes(self, grid, mean, deviations, weights):
        """Return the moments with the variance Σ weights[k] deviations[k]², from nodal values."""
        probing = _probing(self.course, grid)
        variance = np.zeros(probing.shape[0])
        for rows in np.array_split(np.arange(len(weights)), len(weights) // 64 + 1):
            variance += (probing @ deviations[rows].T) ** 2 @ weights[rows]
        return Moments(probing @ mean, variance)

    def quadrature(self, grid, points, weights):
        """Return the moments by a rule whose weights sum to 1."""
        u = self.solutions(grid, points)
        mean = weights @ u
        return self.at_probes(grid, mean, u - mean, weights)

    def sampled(self, grid, count, seed):
        """Return the moments over the first points of a scrambling."""
        key = grid, count, seed
        if key not in self._sampled:
            weights = np.full(count, 1 / count)
            self._sampled[key] = self.quadrature(grid, self.points(count, seed), weights)
        return self._sampled[key]


@cache
def _probing(course, grid):
    probes, _ = course.quadrature
    return Script(course, grid).probing(probes)
