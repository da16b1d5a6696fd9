"""The polynomials Ψ_ν(ξ) of a solution: their values, their samples, and what they depend on."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, product
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri

from .. import checks
from ..random.indices import Index, IndexSet, parents
from ..random.laws import Law, chaospy
from .arguments import real_array
from .inputs import RandomInput
from .quantiles import quantiles

BATCH = 2048  # Samples drawn at a time; a power of two, which Sobol' points need.
CACHED_VALUES = 2**16  # Values of the Ψ_ν formed at a time, so that they stay in the cache.


@dataclass(frozen=True, eq=False)
class Chaos:
    """An index set with the laws of its variables. Nothing here is collective."""

    inputs: tuple[RandomInput, ...]
    indices: IndexSet

    @property
    def num_variables(self) -> int:
        """The length of ξ."""
        return sum(len(source.variables) for source in self.inputs)

    @cached_property
    def degrees(self) -> np.ndarray:
        """The highest degree of each variable, (variables,)."""
        degrees = np.zeros(self.num_variables, dtype=int)
        for index in self.indices.sparse[1:]:
            if index[0] == index[-1]:
                degrees[index[0]] = max(degrees[index[0]], len(index))
        return degrees

    def shares(self, total: bool, by: str) -> csr_array:
        """Return which indices count towards each Sobol index, (variables or inputs, indices)."""
        by_input = checks.choice("by", by, ("variable", "input")) == "input"
        group = self._input_of if by_input else range(self.num_variables)
        members = [{group[v] for v in index} for index in self.indices.sparse]
        pairs = [(g, k) for k, m in enumerate(members) if total or len(m) == 1 for g in m]
        rows, columns = np.array(pairs, dtype=int).reshape(-1, 2).T
        shape = (len(self.inputs) if by_input else self.num_variables, len(self.indices))
        return csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)

    def checked(self, xi: Any) -> np.ndarray:
        """Return a user's ξ as floats, with the variables on the first axis."""
        xi = np.atleast_1d(real_array("xi", xi))
        if len(xi) != self.num_variables:
            parts = ", ".join(f"{len(s.variables)} for {s.name!r}" for s in self.inputs)
            raise ValueError(
                f"xi must have {self.num_variables} values on its first axis "
                f"({parts or 'nothing is random'}), but has shape {xi.shape}"
            )
        return xi

    def values(self, xi: np.ndarray) -> Iterator[np.ndarray]:
        """Yield Ψ_ν (indices, some samples) for ξ (active variables, samples), in order."""
        groups, factors = self._plan
        table = np.ones((1 + self.degrees.sum(), xi.shape[1]))
        for law, degree, rows, place in groups:
            table[place] = law.polynomials(xi[rows], degree)[1:].reshape(-1, xi.shape[1])
        step = max(16, CACHED_VALUES // len(self.indices))
        for start in range(0, xi.shape[1], step):
            part = np.ascontiguousarray(table[:, start : start + step])
            psi = part.take(factors[0], axis=0)
            for rows in factors[1:]:
                psi[: len(rows)] *= part.take(rows, axis=0)
            yield psi

    def evaluate(self, coefficients: np.ndarray, xi: np.ndarray) -> np.ndarray:
        """Return Σ c_ν Ψ_ν (samples, m) for c (indices, m) and ξ (active variables, samples)."""
        ordered = coefficients[self.order]
        batches = (xi[:, start : start + BATCH] for start in range(0, xi.shape[1], BATCH))
        parts = [psi.T @ ordered for batch in batches for psi in self.values(batch)]
        return np.concatenate([ordered[:0], *parts])

    def samples(self, n: int, seed: int, *, even: bool = False) -> Iterator[np.ndarray]:
        """Yield batches (active variables, samples) of independent or `even` (Sobol') samples."""
        from scipy.stats import qmc  # Slow to import, and most runs never sample.

        active, generator = self.indices.variables, np.random.default_rng(seed)
        sequence = None
        if even and 0 < len(active) <= qmc.Sobol.MAXDIM:
            sequence = qmc.Sobol(len(active), seed=generator)
        for start in range(0, n, BATCH):
            size = min(BATCH, n - start)
            if sequence:
                scores = ndtri(sequence.random(BATCH)[:size])
            else:
                scores = generator.standard_normal((size, len(active)))
            yield self._from_scores(active, scores)

    def draw(self, n: int, seed: int) -> np.ndarray:
        """Return all the variables (variables, n) of the independent samples of a seed."""
        idle = np.flatnonzero(self.degrees == 0)
        xi = np.empty((self.num_variables, n))
        xi[self.degrees > 0] = np.hstack(list(self.samples(n, seed)))
        scores = np.random.default_rng([seed, 1]).standard_normal((n, len(idle)))
        xi[idle] = self._from_scores(idle, scores)
        return xi

    def to_chaospy(self, coefficients: np.ndarray) -> tuple[Any, Any]:
        """Return Σ c_ν Ψ_ν as a polynomial in ξ, and the joint distribution of ξ."""
        if not self.num_variables:
            raise ValueError("to_chaospy needs a random variable, and this problem has none")
        powers = [_powers(s.law, self.degrees[s.variables].max(initial=0)) for s in self.inputs]
        row_of = {index: row for row, index in enumerate(self.indices.sparse)}
        monomials = np.zeros(coefficients.shape)  # A downward-closed set holds them all.
        for index, c in zip(self.indices.sparse, coefficients, strict=True):
            terms = [
                [((v,) * k, powers[self._input_of[v]][degree, k]) for k in range(degree + 1)]
                for v, degree, _ in parents(index)
            ]
            for term in product(*terms):
                monomial: Index = sum((power for power, _ in term), ())
                monomials[row_of[monomial]] += prod(factor for _, factor in term) * c
        polynomial = chaospy.polynomial_from_attributes(
            np.asarray(self.indices),
            list(monomials),
            names=tuple(f"q{v}" for v in range(self.num_variables)),
            retain_names=True,
        )
        # Inputs may share one distribution object, and only `Iid` makes independent copies of it.
        copies = [chaospy.Iid(self.inputs[k].distribution, 1)[0] for k in self._input_of]
        return polynomial, chaospy.J(*copies)

    @cached_property
    def order(self) -> np.ndarray:
        """The positions of the indices as `values` lists them: those of most variables first."""
        return np.argsort([-len(set(index)) for index in self.indices.sparse], kind="stable")

    @cached_property
    def _input_of(self) -> list[int]:
        return [k for k, source in enumerate(self.inputs) for _ in source.variables]

    @cached_property
    def _plan(self) -> tuple[list[tuple[Law, int, list[int], slice]], list[np.ndarray]]:
        """Lay out a table of the ψ_k(ξ_i), below a row of ones.

        Returns the variables that are alike in law and degree, with their place in the table, and
        the row of the first, second, ... factor of each Ψ_ν that has one.
        """
        active = self.indices.variables
        alike = defaultdict(list)
        for row, v in enumerate(active):
            alike[self.inputs[self._input_of[v]].law, int(self.degrees[v])].append(row)
        groups = []
        row_of: dict[tuple[int, int], int] = {}
        for (law, degree), rows in alike.items():
            start = len(row_of) + 1
            for k, row in product(range(1, degree + 1), rows):
                row_of[active[row], k] = len(row_of) + 1
            groups.append((law, degree, rows, slice(start, len(row_of) + 1)))
        ordered = (self.indices.sparse[position] for position in self.order)
        lists = [[row_of[v, k] for v, k, _ in parents(index)] or [0] for index in ordered]
        return groups, [np.array([f[k] for f in lists if k < len(f)]) for k in range(len(lists[0]))]

    def _from_scores(self, variables: Any, scores: np.ndarray) -> np.ndarray:
        """Turn normal scores (samples, some ascending variables) into ξ (variables, samples)."""
        xi, start = np.ascontiguousarray(scores.T), 0
        for k, group in groupby(self._input_of[v] for v in variables):
            rows = slice(start, start := start + len(list(group)))
            xi[rows] = quantiles(self.inputs[k].law)(xi[rows])
        return xi


def _powers(law: Law, degree: int) -> np.ndarray:
    """Return the coefficient of ξ^j in ψ_k, (k, j)."""
    alpha, beta = law.recurrence(degree)
    psi = np.zeros((degree + 1, degree + 1))
    psi[0, 0] = 1
    for k in range(np.count_nonzero(beta) - 1):
        below = np.sqrt(beta[k]) * psi[k - 1] if k else 0
        psi[k + 1] = (np.roll(psi[k], 1) - alpha[k] * psi[k] - below) / np.sqrt(beta[k + 1])
    return psi
