"""Deterministic solves on one mesh, and what they cost: the parts of every rival."""

import time
from functools import cached_property
from itertools import batched

import numpy as np
from scipy.sparse import csr_array
from scipy.stats import qmc

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.indices import first_order
from sdg_dolfinx.galerkin.realisations import Draws
from sdg_dolfinx.linalg.unassembled import Bundle
from sdg_dolfinx.mesh import simplex
from sdg_dolfinx.mesh.location import locate
from sdg_dolfinx.sampling.sampler import Sampler

from .. import deterministic
from ..measure import timed
from .course import Moments

SLOWEST = 0.67  # The target for our speed over that of Sobol' points on our mesh, in any race.
TIMED_SOLVES = 16
SOLVE_SHARE = 0.1  # Of the error that is aimed at: what an iteration may leave.
MOST_VALUES = 2**27  # Of the K_i, if a sample's matrix is their sum: 1 GB.
HELD_VALUES = 2**26  # Of the first-order modes, at a time.
MOST_TERMS = 2**11
LEVEL_GROWTH = 2  # Of the cells, at least, from one mesh of a hierarchy to the next.


def sobol_points(terms, count, seed):
    """Return points (count, terms) in [-1, 1]."""
    return 2 * qmc.Sobol(terms, seed=seed).random(count) - 1


def interpolated(count, before, error, goal):
    """Return the samples that reach a goal, from the errors of `count` and of half as many."""
    return count / 2 ** (np.log(goal / error) / np.log(before / error))


class Level:
    """A course on one mesh, with some KL terms. Reading a solution at the probes is not timed.

    Args:
        course: The course.
        mesh: A DOLFINx mesh.
        terms: How many KL terms.
        goal: The error that is aimed at.
    """

    def __init__(self, course, mesh, terms, goal):
        self.terms = terms
        self._course = course
        self._goal = goal
        self._stating, self._space = timed(lambda: sdg.discretise(course.on(mesh, terms)).space)
        self.cells = self._space.mesh.num_cells

    def values(self, points):
        """Return the solutions (points, probes) at points (points, terms)."""
        _, _, solve = min(self._solvers, key=lambda solver: solver[1])
        batches = np.array_split(points, -(-len(points) // (4 * TIMED_SOLVES)))
        return np.vstack([self._at_probes(solve(batch)) for batch in batches])

    def seconds(self, count):
        """Return the time of so many solves, by the solver that is the quicker for that number."""
        return self._stating + min(setup + count * each for setup, each, _ in self._solvers)

    def linearised(self):
        """Return the seconds that first-order perturbation takes, its moments, and its modes."""
        space = self._space

        def respond(terms):
            modes = list(space.data.modes(first_order(terms)).values())
            u = np.zeros((len(modes), *space.shape))
            rows = np.arange(len(modes))
            space.products().add_each(u, Bundle(modes, rows, -np.ones(len(modes))), centre)
            space.mean_solver.solve(u, u, rows)
            return u

        seconds, centre = timed(lambda: Sampler(space).mean_solution)
        values = []
        for terms in batched(range(self.terms), max(HELD_VALUES // space.num_dofs, 1)):
            more, u = timed(respond, terms)
            seconds += more
            values.append(self._at_probes(u))
        modes = np.vstack(values)
        moments = Moments(self._at_probes(centre[None])[0], np.sum(modes**2, axis=0))
        return self._stating + seconds, moments, modes

    @cached_property
    def _solvers(self):
        """For each solver: the seconds to set it up, those of a solve, and itself."""
        makers = [self._assembling]
        if 4 * self.terms * self._space.num_dofs * self._space.shape[1] <= MOST_VALUES:
            makers.append(self._combining)
        points = sobol_points(self.terms, TIMED_SOLVES, 0)
        found = []
        for make in makers:
            setup, solve = timed(make)
            found.append((setup, timed(solve, points)[0] / TIMED_SOLVES, solve))
        return found

    def _assembling(self):
        """Sum the terms at the quadrature points, and assemble each sample."""
        sampler = Sampler(self._space)
        centre = sampler.mean_solution
        (field,) = self._space.problem.variables.inputs

        def solve(points):
            draws = Draws(len(points), {field: 3**0.5 * points.T})
            guesses = np.broadcast_to(centre, (len(points), *centre.shape))
            return sampler.solve(draws, guesses, SOLVE_SHARE * self._goal).values

        return solve

    def _combining(self):
        """Assemble each term, and sum the matrices."""
        rtol = SOLVE_SHARE * self._goal * self._course.deviation
        sampler = deterministic.Sampler(self._space, range(self.terms), rtol)
        return lambda points: np.array(list(sampler(points)))

    def _at_probes(self, u):
        return u.reshape(len(u), -1) @ self._probing

    @cached_property
    def _probing(self):
        """The matrix (unknowns, probes)."""
        found = locate(self._space.mesh, self._course.probes)
        basis = simplex.basis(self._space.degree, found.barycentric)
        basis /= found.counts[found.point, None]
        size = basis.shape[1]
        rows = size * found.cell[:, None] + np.arange(size)
        places = (rows.ravel(), found.point.repeat(size))
        return csr_array((basis.ravel(), places), (self._space.num_dofs, len(found.counts)))


def needed_terms(course, mesh, goal):
    """Return the fewest terms whose truncation takes half the error, to first order."""
    _, whole, modes = Level(course, mesh, MOST_TERMS, goal).linearised()
    variances = np.cumsum(modes**2, axis=0)
    counts = np.unique(np.geomspace(2, MOST_TERMS, 31).astype(int)).tolist()
    errors = (course.error(Moments(whole.mean, variances[n - 1]), whole) for n in counts)
    return next(n for n, error in zip(counts, errors, strict=True) if error <= goal / 2)


def own_meshes(course, goal, limit):
    """Return isotropic meshes adapted to the mean problem, with the seconds up to each.

    They end where its error is a quarter of the goal, or after `limit` seconds.
    """
    steps = []
    start = time.perf_counter()

    def keep(solution):
        cells = solution.history[-1].cells
        is_last = solution.error.mean <= goal / 4 or time.perf_counter() - start > limit
        if is_last or not steps or cells >= LEVEL_GROWTH * steps[-1][0]:
            steps.append((cells, solution.mesh, float(solution.history.seconds.sum())))
        return is_last

    options = {"refinement": "isotropic", "progress": False}
    sdg.solve(course.mean_problem(), rtol=goal / 4, callback=keep, **options)
    return [(mesh, seconds) for _, mesh, seconds in steps]
