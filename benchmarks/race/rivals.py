"""The rivals that are tuned, each as a list of settings.

A setting has its finest `grid`, the `solves` that it takes on each grid, the `seeds` that it is
tried with, and `moments(run, seed)`.
"""

import heapq
from dataclasses import dataclass
from functools import cache
from itertools import combinations, pairwise, product
from math import prod

import chaospy
import numpy as np

from .course import Grid, Moments

SEEDS = (0, 1, 2)  # Scramblings, of whose errors the median counts.
COUNTS = sorted(base * 2**k for base in (2, 3) for k in range(2, 13))  # Of Sobol' points.
THINNINGS = (4, 16, 64)  # The points of one level over those of the next.
FEWEST = 4  # Points on the finest level.
SHARES = (0.25, 0.5, 0.75)  # The polynomials of a regression over its points.
MOST_POLYNOMIALS = 1024
FEW_VARIABLES = 8  # Beyond that, a sparse rule has too few nodes or far too many.
UNIFORM = chaospy.Uniform(-1, 1)


@dataclass(frozen=True)
class Sobol:
    """The sample moments at scrambled Sobol' points."""

    grid: Grid
    count: int
    seeds = SEEDS

    @property
    def solves(self):
        return {self.grid: self.count}

    def moments(self, run, seed):
        return run.sampled(self.grid, self.count, seed)


@dataclass(frozen=True)
class Multilevel:
    """Multilevel quasi-Monte Carlo: M₀(N₀) + Σ (M_l(N_l) − M_{l−1}(N_l)), for both moments M.

    All levels take the first points of one scrambling, so a coarse solve serves two of them.
    """

    grids: tuple[Grid, ...]
    counts: tuple[int, ...]
    seeds = SEEDS

    @property
    def grid(self):
        return self.grids[-1]

    @property
    def solves(self):
        return dict(zip(self.grids, self.counts, strict=True))

    def moments(self, run, seed):
        total = np.array(run.sampled(self.grids[0], self.counts[0], seed))
        for (coarse, fine), count in zip(pairwise(self.grids), self.counts[1:], strict=True):
            total += np.subtract(run.sampled(fine, count, seed), run.sampled(coarse, count, seed))
        return Moments(*total)


@dataclass(frozen=True)
class Gauss:
    """chaospy's tensor Gauss rule, with so many nodes in each variable."""

    grid: Grid
    nodes: tuple[int, ...]
    seeds = (0,)

    @property
    def solves(self):
        return {self.grid: prod(self.nodes)}

    def moments(self, run, seed):
        orders = tuple(count - 1 for count in self.nodes)
        return run.quadrature(self.grid, *_rule(orders, self.grid.terms, sparse=False))


@dataclass(frozen=True)
class Smolyak:
    """chaospy's sparse Gauss rule."""

    grid: Grid
    order: int
    seeds = (0,)

    @property
    def solves(self):
        _, weights = _rule(self.order, self.grid.terms, sparse=True)
        return {self.grid: len(weights)}

    def moments(self, run, seed):
        return run.quadrature(self.grid, *_rule(self.order, self.grid.terms, sparse=True))


@dataclass(frozen=True)
class Regression(Sobol):
    """Least squares at Sobol' points, on the most important products of chaospy's polynomials.

    The variance is that of the fit plus the mean square of its residual. NumPy forms the products
    and solves the normal equations, which is much quicker than `chaospy.fit_regression`.
    """

    polynomials: int

    def moments(self, run, seed):
        points = run.points(self.count, seed)
        u = run.solutions(self.grid, points)
        indices = _leading_indices(run.course, self.grid.terms)[: self.polynomials]
        psi = _polynomials(int(indices.max()))(points[:, : self.grid.terms].T)
        with run.charged():
            factors = (psi[index[index > 0], index > 0] for index in indices)
            basis = np.array([each.prod(axis=0) for each in factors])
            coefficients = np.linalg.solve(basis @ basis.T, basis @ u)
            residuals = u - basis.T @ coefficients
        deviations = np.vstack([coefficients[1:], residuals / self.count**0.5])
        return run.at_probes(self.grid, coefficients[0], deviations, np.ones(len(deviations)))


def sobol_settings(grids):
    return [Sobol(grid, count) for grid, count in product(grids, COUNTS)]


def chaospy_settings(course, grids):
    settings = [
        Regression(grid, count, int(share * count))
        for grid, count, share in product(grids, COUNTS, SHARES)
        if share * count <= MOST_POLYNOMIALS
    ]
    if len(course.importance) > FEW_VARIABLES:
        return settings
    reach = np.log(course.importance.max()) / np.log(course.importance)
    shapes = [tuple(max(round(most * each), 2) for each in reach) for most in range(2, 9)]
    settings += [Gauss(grid, nodes) for grid, nodes in product(grids, shapes)]
    return settings + [Smolyak(grid, order) for grid, order in product(grids, (1, 2, 3))]


def multilevel_settings(course, single):
    """Return the settings near the best `single` level, as all would take too long to try.

    The finest grid is that one or the next. The coarsest level bears nearly all the variance, so it
    takes at least half as many points.
    """
    ranked = sorted(course.grids, key=course.unknowns)
    finer = ranked[ranked.index(single.grid) :]
    tops = [grid for grid in finer if any(_hierarchies(course, grid))][:2]
    enough = [count for count in COUNTS if 2 * count >= single.count]
    settings = []
    for finest, count, thinning in product(tops, enough, THINNINGS):
        for grids in _hierarchies(course, finest):
            counts = tuple(count // thinning**level for level in range(len(grids)))
            if counts[-1] >= FEWEST:
                settings.append(Multilevel(grids, counts))
    return settings


def _hierarchies(course, finest):
    """Yield two or three grids, each with at least four times the unknowns of the one before.

    All keep the terms of the finest. Those cost little, and the levels then differ much less.
    """
    coarser = []
    above = finest
    for grid in sorted(course.grids, key=course.unknowns, reverse=True):
        if 4 * course.unknowns(grid) <= course.unknowns(above):
            above = grid._replace(terms=finest.terms)
            coarser.insert(0, above)
    for size in (1, 2):
        for chosen in combinations(coarser, size):
            yield (*chosen, finest)


@cache
def _rule(order, terms, sparse):
    law = chaospy.Iid(UNIFORM, terms)
    nodes, weights = chaospy.generate_quadrature(order, law, rule="gaussian", sparse=sparse)
    return nodes.T, weights


@cache
def _polynomials(degree):
    return chaospy.generate_expansion(degree, UNIFORM, normed=True)


@cache
def _leading_indices(course, terms):
    """Return degrees (indices, terms), by the product of importance ** degree, largest first."""
    order = np.argsort(-course.importance[:terms], kind="stable")
    cost = -np.log(course.importance[order])
    chosen = [np.zeros(terms, dtype=int)]
    waiting = [(cost[0], (0,))]
    while len(chosen) < MOST_POLYNOMIALS:
        total, ranks = heapq.heappop(waiting)
        chosen.append(np.bincount(order[list(ranks)], minlength=terms))
        *rest, last = ranks
        heapq.heappush(waiting, (total + cost[last], (*ranks, last)))
        if last + 1 < terms:
            heapq.heappush(waiting, (total - cost[last] + cost[last + 1], (*rest, last + 1)))
    return np.array(chosen)
