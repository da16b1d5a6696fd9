"""How long each method takes to reach a tolerance on the variance of one `Case`.

No method pays for finding out how much work it needs. Galerkin and the sparse grid both take the
leading indices of one ranking, by the size of the modes of a large solution, and both assemble only
the variables that they use. Every timed run starts from the statement of the problem.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from statistics import median

import numpy as np

import sdg_dolfinx as sdg

from . import methods
from .cases import Case, leading_indices
from .deterministic import DIRECT_SOLVERS, Sampler
from .measure import REPEATS, seconds, timed

SCRAMBLINGS = 5  # Of the Sobol points; the median of their errors counts.
MOST_SAMPLES = 2**13
BATCHES, BATCH_SIZE = 48, 32  # Of plain Monte Carlo, whose errors give the constant of N^(-1/2).
SEARCH_RESOLUTION = 0.04  # The least index set is found to within this share.
UNTIMED_RTOL = 1e-8  # The large weights of a sparse grid magnify what an iteration leaves.
SOLVER_SHARE = 0.1  # Of the tolerance, times the input deviation: the Galerkin solver's rtol.


@dataclass(frozen=True, eq=False)
class Study:
    """The methods on one case. A result is a dict of `work`, `seconds` and `error`.

    Attributes:
        case: The problem.
        ranked: The number of indices of the large Galerkin solution.
        samples: The number of Sobol points of the reference, or 0 to take that solution.
    """

    case: Case
    ranked: int
    samples: int = 0

    def galerkin(self, count, tolerance, repeats=REPEATS):
        indices = self._leading(count)

        def run():
            guess = sdg.discretise(self.case.problem()[0], indices, degree=self.case.degree)
            return self._galerkin_variance(guess.space, indices, tolerance)

        return self._measure(run, len(indices), repeats)

    def least_galerkin(self, tolerance):
        def variance(indices):
            return self._galerkin_variance(self._space, indices, tolerance)

        return self._least(variance, tolerance, self.ranked)

    def sparse_grid(self, count, solver, repeats=REPEATS):
        indices = self._leading(count)
        rule = methods.sparse_grid(indices)
        points = methods.as_points(rule, indices.variables)
        weights = np.array([*rule.values()])

        def run():
            solutions = self._new_sampler(indices.variables, solver)(points)
            return methods.quadrature_variance(solutions, weights)

        return self._measure(run, len(rule), repeats)

    def least_sparse_grid(self, tolerance):
        solved = {}

        def variance(indices):
            rule = methods.sparse_grid(indices)
            new = [node for node in rule if node not in solved]
            points = methods.as_points(new, range(self.case.terms))
            solved.update(zip(new, self._sampler(points), strict=True))
            return methods.quadrature_variance(map(solved.get, rule), np.array([*rule.values()]))

        return self._least(variance, tolerance, self.ranked // 2)  # An index is several solves.

    def sobol(self, tolerance):
        """Return, for each kind of solver, the results at powers of two up to a tolerance."""
        terms = self.case.terms
        counts = [2**k for k in range(1, MOST_SAMPLES.bit_length())]
        points = [methods.sobol(terms, MOST_SAMPLES, seed) for seed in range(SCRAMBLINGS)]
        runs = [methods.sample_variances(self._sampler, p, counts) for p in points]
        errors = {}
        for count, *variances in zip(counts, *runs, strict=True):
            errors[count] = median(map(self._error, variances))
            if errors[count] <= tolerance:
                break

        def results(solver):
            """Time one run, which is itself hundreds of like solves."""
            elapsed, sampler = timed(self._new_sampler, range(terms), solver)
            run = methods.sample_variances(sampler, points[0], errors)
            for count, error in errors.items():
                elapsed += timed(next, run)[0]
                yield {"work": count, "seconds": elapsed, "error": error}

        return {solver: list(results(solver)) for solver in (self.direct_solver, "mean")}

    def monte_carlo_constant(self):
        """Return C, where the root-mean-square error of N random samples is C / √N."""
        points = [methods.monte_carlo(self.case.terms, BATCH_SIZE, seed) for seed in range(BATCHES)]
        runs = (methods.sample_variances(self._sampler, p, [BATCH_SIZE]) for p in points)
        return float(np.sqrt(BATCH_SIZE * np.mean([self._error(next(run)) ** 2 for run in runs])))

    @cached_property
    def direct_solver(self):
        """The quickest one."""
        return min(DIRECT_SOLVERS, key=self._trials.get)

    @cached_property
    def reference(self):
        """The variance, and its distance from one that takes half the work."""
        if self.samples:
            points = methods.sobol(self.case.terms, self.samples, seed=SCRAMBLINGS)
            counts = [self.samples // 2, self.samples]
            half, whole = methods.sample_variances(self._sampler, points, counts)
        else:
            half = self._galerkin_variance(self._space, self._leading(self.ranked // 2), 1e-6)
            whole = self._large[1]
        return whole, methods.variance_error(half, whole, self.case.degree)

    @cached_property
    def _space(self):
        self.case.warm_up()
        return self.case.discretise(1).space

    @cached_property
    def _large(self):
        """The indices of the large solution, the largest mode first, and its variance."""
        linear = methods.galerkin(self._space, sdg.IndexSet.total_degree(self.case.terms, 1), 1e-8)
        sizes = dict(zip(linear.indices.sparse, (linear.coefficients**2).sum((1, 2)), strict=True))
        weights = [sizes[(v,)] / sizes[()] for v in range(self.case.terms)]
        u = methods.galerkin(self._space, leading_indices(weights, self.ranked), 1e-8)
        order = np.argsort(-(u.coefficients**2).sum((1, 2)))
        return [u.indices.sparse[i] for i in order], methods.second_moments(u.coefficients[1:])

    @cached_property
    def _trials(self):
        """The seconds of each solver for a few samples."""
        points = methods.sobol(self.case.terms, 8, 0)
        variables = range(self.case.terms)
        samplers = {s: Sampler(self._space, variables, s) for s in [*DIRECT_SOLVERS, "mean"]}
        return {s: seconds(lambda f=f: list(f(points))) for s, f in samplers.items()}

    @cached_property
    def _sampler(self):
        """The quickest sampler of all, for what is not timed."""
        quickest = min(self._trials, key=self._trials.get)
        return Sampler(self._space, range(self.case.terms), quickest, UNTIMED_RTOL)

    def _new_sampler(self, variables, solver):
        space = sdg.discretise(self.case.problem()[0], degree=self.case.degree).space
        return Sampler(space, variables, solver)

    def _leading(self, count):
        return sdg.IndexSet.from_sparse(self._large[0][:count])

    def _galerkin_variance(self, space, indices, tolerance):
        u = methods.galerkin(space, indices, SOLVER_SHARE * self.case.deviation * tolerance)
        return methods.second_moments(u.coefficients[1:])

    def _error(self, variance):
        return methods.variance_error(variance, self.reference[0], self.case.degree)

    def _measure(self, run, work, repeats):
        times, variances = zip(*(timed(run) for _ in range(repeats)), strict=True)
        return {"work": work, "seconds": median(times), "error": self._error(variances[0])}

    def _least(self, variance, tolerance, most):
        """Return how many leading indices reach a tolerance, or `most` if that is too few."""
        enough = cache(lambda count: self._error(variance(self._leading(count))) <= tolerance)
        low = 1
        high = 2
        while high < most and not enough(high):
            low = high
            high = min(2 * high, most)
        while enough(high) and high - low > max(1, SEARCH_RESOLUTION * high):
            middle = (low + high) // 2
            low, high = (low, middle) if enough(middle) else (middle, high)
        return high
