"""Sobol indices and samples of a quantity with 200 variables and 2,000 indices."""

from statistics import median

import sdg_dolfinx as sdg

from .cases import Case
from .measure import REPEATS, at_most, isolated, timed

CASE = Case(8, terms=200)
INDICES = 2000
SAMPLES = 100_000


def rows():
    sobol, sample = isolated(times)
    size = f"{CASE.terms} variables, {INDICES:,} indices"
    return [
        at_most("First-order and total Sobol indices of a point value", sobol, 0.1, size, " s"),
        at_most(f"{SAMPLES:,} samples of it", sample, 2, size, " s"),
    ]


def times():
    u = sdg.solve_galerkin(CASE.discretise(INDICES))

    def seconds(question):
        """Time a question on new solutions, which have nothing cached; the first one compiles."""
        values = [sdg.Solution.of(u).at([[0.5, 0.5]]) for _ in range(1 + REPEATS)]
        return median([timed(question, value)[0] for value in values][1:])

    return seconds(lambda q: (q.sobol(), q.sobol(total=True))), seconds(lambda q: q.sample(SAMPLES))
