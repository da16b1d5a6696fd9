"""The stochastic matrices of any chaos coefficient: G_γ[μ, ν] = E[Ψ_γ Ψ_μ Ψ_ν]."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array

from ..policy.machine import NOISE
from .indices import Index
from .laws import Law


def triple_table(law: Law, degree: int) -> np.ndarray:
    """Return E[ψ_a ψ_j ψ_k] for j and k up to `degree` and a up to twice that, (a, j, k).

    It is ψ_a of the Jacobi matrix. Polynomials beyond the atoms of a discrete law are zero.
    """
    alpha, beta = law.recurrence(2 * degree)
    root = np.sqrt(beta)
    jacobi = np.diag(alpha) + np.diag(root[1:], 1) + np.diag(root[1:], -1)
    table = np.zeros((len(alpha), len(alpha), degree + 1))
    table[0] = np.eye(len(alpha), degree + 1)
    a, j, k = np.indices(table.shape)
    for n in range(np.count_nonzero(beta) - 1):
        below = root[n] * table[n - 1] if n else 0
        table[n + 1] = (jacobi @ table[n] - alpha[n] * table[n] - below) / root[n + 1]
        table[n + 1, np.abs(j[0] - n - 1) > k[0]] = 0  # Round-off would grow from there.
    is_zero = (a < np.abs(j - k)) | (np.abs(table) < NOISE)
    return np.where(is_zero, 0, table)[:, : degree + 1]


class TripleProducts:
    """Makes the G_γ between two sets of indices, which need not be downward closed.

    Attributes:
        degrees: The highest degree of each variable in the sets.
    """

    def __init__(
        self, law_of: Callable[[int], Law], rows: Sequence[Index], columns: Sequence[Index]
    ) -> None:
        variables = sorted(set().union(*rows, *columns))
        self._place = {variable: place for place, variable in enumerate(variables)}
        self._rows = self._dense(rows)  # (variables, rows)
        self._columns = self._dense(columns)
        highest = np.hstack([self._rows, self._columns]).max(axis=1, initial=0).tolist()
        self.degrees = dict(zip(variables, highest, strict=True))
        needs = {variable: (law_of(variable), self.degrees[variable]) for variable in variables}
        tables = {need: triple_table(*need) for need in set(needs.values())}
        self._tables = {variable: tables[need] for variable, need in needs.items()}
        # Random 64-bit sums stand for indices: two that differ agree once in 10¹⁹ times.
        self._codes = np.random.default_rng(0).integers(2**64, size=len(variables), dtype=np.uint64)
        self._row_codes = self._codes @ self._rows.astype(np.uint64)
        self._column_codes = self._codes @ self._columns.astype(np.uint64)

    def __call__(self, gamma: Index) -> csr_array | None:
        """Return G_γ, or None if it is zero."""
        powers = Counter(gamma)
        if any(power > 2 * self.degrees.get(variable, 0) for variable, power in powers.items()):
            return None
        i, j = self._alike_but_in([self._place[variable] for variable in powers])
        values = np.ones(len(i))
        for variable, power in powers.items():
            place = self._place[variable]
            values *= self._tables[variable][power, self._rows[place, i], self._columns[place, j]]
        kept = np.flatnonzero(values)
        if not len(kept):
            return None
        shape = (len(self._row_codes), len(self._column_codes))
        return csr_array((values[kept], j[kept], i[kept].searchsorted(range(shape[0] + 1))), shape)

    def central(self, gamma: Index) -> float:
        """Return the entry of G_γ between the two halves of γ, which is a typical one."""
        entry = 1.0
        for variable, power in Counter(gamma).items():
            entry *= self._tables[variable][power, power // 2, power - power // 2]
        return entry

    def _alike_but_in(self, places: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and columns, ascending, whose degrees agree in all other variables."""
        left = self._row_codes - self._codes[places] @ self._rows[places].astype(np.uint64)
        right = self._column_codes - self._codes[places] @ self._columns[places].astype(np.uint64)
        order = right.argsort(kind="stable")
        starts = right[order].searchsorted(left)
        counts = right[order].searchsorted(left, side="right") - starts
        rows = np.repeat(np.arange(len(left)), counts)
        within = np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
        return rows, order[starts[rows] + within]

    def _dense(self, indices: Sequence[Index]) -> np.ndarray:
        degrees = np.zeros((len(self._place), len(indices)), dtype=int)
        for position, index in enumerate(indices):
            for variable in index:
                degrees[self._place[variable], position] += 1
        return degrees
