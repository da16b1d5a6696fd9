"""The stochastic matrices G_i, in closed form from the recurrence coefficients."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.sparse import csr_array

from .indices import Index, parents
from .laws import Law

MEAN: Index = ()  # The mean of the data, whose G is the identity.
SYMMETRIC = 1e-9  # A diagonal entry below this is quadrature noise from a symmetric law.


def couplings(
    law_of: Callable[[int], Law], rows: Sequence[Index], columns: Sequence[Index]
) -> dict[Index, csr_array]:
    """Return G_γ[μ, ν] = E[Ψ_γ Ψ_μ Ψ_ν] for each γ of degree 0 or 1 where it is not zero.

    The work is proportional to the number of nonzeros. The sets need not be downward closed.
    """

    @cache
    def step(variable: int, degree: int) -> float:
        """Return E[ψ_1 ψ_k ψ_{k-1}]."""
        law = law_of(variable)
        _, beta = law.recurrence(degree)
        return np.sqrt(beta[degree]) / law.std

    @cache
    def stay(variable: int, degree: int) -> float:
        """Return E[ψ_1 ψ_k ψ_k]."""
        law = law_of(variable)
        alpha, _ = law.recurrence(degree)
        return (alpha[degree] - law.mean) / law.std

    row_of = {index: position for position, index in enumerate(rows)}
    column_of = {index: position for position, index in enumerate(columns)}
    entries: dict[Index, list[tuple[int, int, float]]] = defaultdict(list)
    for row, index in enumerate(rows):
        if index in column_of:
            entries[MEAN].append((row, column_of[index], 1.0))
        for variable, degree, parent in parents(index):
            below = step(variable, degree)
            diagonal = stay(variable, degree)
            if parent in column_of:
                entries[variable,].append((row, column_of[parent], below))
            if index in column_of and abs(diagonal) > SYMMETRIC:
                entries[variable,].append((row, column_of[index], diagonal))
    for column, index in enumerate(columns):
        for variable, degree, parent in parents(index):
            if parent in row_of:
                entries[variable,].append((row_of[parent], column, step(variable, degree)))

    matrices = {}
    every_row = np.arange(len(rows) + 1)
    for mode in sorted(entries):
        i, j, values = map(np.array, zip(*sorted(entries[mode]), strict=True))
        row_starts = i.searchsorted(every_row)
        matrices[mode] = csr_array((values, j, row_starts), (len(rows), len(columns)))
    return matrices
