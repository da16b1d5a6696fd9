"""The stochastic matrices G_i, from the recurrence coefficients or by quadrature."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cache

import numpy as np
from scipy.sparse import csr_array

from ..policy.machine import NOISE
from .indices import Index, parents
from .laws import Law
from .transformed_laws import TransformedLaw

MEAN: Index = ()  # The mean of the data, whose G is the identity.

Entry = tuple[int, int, float]  # Row, column and value.
# For each variable, and each index with that variable left out: the positions of the indices that
# it comes from, by their degree in the variable.
Lines = dict[int, dict[Index, dict[int, int]]]


def couplings(
    law_of: Callable[[int], Law], rows: Sequence[Index], columns: Sequence[Index]
) -> dict[Index, csr_array]:
    """Return the G of `MEAN` and of each mode (i,) where it is not zero.

    G_i[μ, ν] = E[ξ̂_i Ψ_μ Ψ_ν], where ξ̂ = (ξ - mean) / std. That is ψ_1, if not transformed. The
    work is proportional to the number of nonzeros. The sets need not be downward closed.
    """
    row_of = {index: position for position, index in enumerate(rows)}
    column_of = {index: position for position, index in enumerate(columns)}
    entries = {MEAN: [(row_of[i], column_of[i], 1.0) for i in rows if i in column_of]}
    products = cache(_products)
    row_lines = _lines(rows)
    column_lines = _lines(columns)
    for variable in sorted(row_lines.keys() | column_lines.keys()):
        rests = row_lines[variable].keys() | column_lines[variable].keys()
        pairs = [
            (
                _line(row_lines[variable], rest, row_of),
                _line(column_lines[variable], rest, column_of),
            )
            for rest in rests
        ]
        degree = max(max([*left, *right]) for left, right in pairs)
        table = products(law_of(variable), degree)
        entries[variable,] = [entry for pair in pairs for entry in _entries(table, *pair)]
    empty = csr_array((len(rows), len(columns)))
    return {mode: _matrix(found, empty) for mode, found in entries.items() if found}


def _lines(indices: Sequence[Index]) -> Lines:
    lines: Lines = defaultdict(lambda: defaultdict(dict))
    for position, index in enumerate(indices):
        for variable, degree, _ in parents(index):
            rest = tuple(other for other in index if other != variable)
            lines[variable][rest][degree] = position
    return lines


def _line(
    lines: dict[Index, dict[int, int]], rest: Index, position_of: dict[Index, int]
) -> dict[int, int]:
    """Return the positions along one line by degree, that of degree 0 included."""
    line = lines.get(rest, {})
    return line | {0: position_of[rest]} if rest in position_of else line


def _products(law: Law, degree: int) -> list[dict[int, float]]:
    """Return for each degree j the E[ξ̂ ψ_j ψ_k] that are not zero, by k."""
    if isinstance(law, TransformedLaw):
        return [{k: row[k] for k in np.flatnonzero(row).tolist()} for row in law.products(degree)]
    alpha, beta = law.recurrence(degree)
    table: list[dict[int, float]] = [{} for _ in alpha]
    for k in range(1, degree + 1):
        table[k][k - 1] = table[k - 1][k] = np.sqrt(beta[k]) / law.std
        if abs(alpha[k] - law.mean) > NOISE * law.std:
            table[k][k] = (alpha[k] - law.mean) / law.std
    return table


def _entries(
    table: list[dict[int, float]], rows: dict[int, int], columns: dict[int, int]
) -> Iterator[Entry]:
    for j, row in rows.items():
        for k, value in table[j].items():
            if k in columns:
                yield row, columns[k], value


def _matrix(entries: list[Entry], empty: csr_array) -> csr_array:
    """Return a filled copy of an empty matrix: SciPy's checks would take most of the time."""
    rows, columns, values = map(np.array, zip(*sorted(entries), strict=True))
    matrix = copy(empty)
    matrix.data = values
    matrix.indices = columns
    matrix.indptr = rows.searchsorted(np.arange(len(empty.indptr)))
    return matrix
