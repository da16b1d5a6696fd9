"""The polynomials Ψ_ν(ξ) of a solution: their values, their samples, and what they depend on."""

import warnings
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
from ..policy.machine import CACHED_VALUES
from .compiled_loops import recur
from .indices import Index, IndexSet, parents
from .laws import Law, chaospy
from .random_input import RandomInput
from .transformed_laws import at_scores

BATCH = 2048  # Samples drawn at a time; a power of two, which Sobol' points need.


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
            if index[0] == index[-1]:  # A power of one variable.
                degrees[index[0]] = max(degrees[index[0]], len(index))
        return degrees

    def shares(self, total: bool, by: str) -> csr_array:
        """Return which indices count towards each Sobol index, (variables or inputs, indices)."""
        by_input = checks.choice("by", by, ("variable", "input")) == "input"
        group = self._input_of if by_input else range(self.num_variables)
        pairs: list[tuple[int, int]] = []
        for column, index in enumerate(self.indices.sparse):
            groups = {group[v] for v in index}
            if total or len(groups) == 1:
                pairs.extend((row, column) for row in groups)
        rows, columns = np.array(pairs, dtype=int).reshape(-1, 2).T
        shape = (len(self.inputs) if by_input else self.num_variables, len(self.indices))
        return csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)

    def values(self, xi: np.ndarray) -> np.ndarray:
        """Return Ψ_ν (indices, samples) for ξ (active variables, samples)."""
        psi = np.empty((len(self.indices), xi.shape[1]))
        psi[0] = 1
        recur(*self._recurrences, self._to_germs(xi), psi)
        return psi

    def evaluate(self, coefficients: np.ndarray, xi: np.ndarray) -> np.ndarray:
        """Return Σ c_ν Ψ_ν (samples, m) for c (indices, m) and ξ (active variables, samples)."""
        result = np.empty((xi.shape[1], coefficients.shape[1]))
        lanes = 64  # Samples at a time at least, so that the loops are worth vectorising.
        step = max(lanes, CACHED_VALUES // len(self.indices))
        for start in range(0, len(result), step):
            part = slice(start, start + step)
            result[part] = self.values(xi[:, part]).T @ coefficients
        return result

    def samples(self, n: int, seed: int, *, even: bool = False) -> Iterator[np.ndarray]:
        """Yield batches (active variables, samples) of independent or `even` (Sobol') samples."""
        from scipy.stats import qmc  # Slow to import, and most runs never sample.

        active = self.indices.variables
        generator = np.random.default_rng(seed)
        sequence = None
        if even and 0 < len(active) <= qmc.Sobol.MAXDIM:
            sequence = qmc.Sobol(len(active), seed=generator)
        for start in range(0, n, BATCH):
            if sequence:
                scores = ndtri(sequence.random(BATCH).T)
            else:  # Whole batches make a short sample the beginning of a longer one.
                scores = generator.standard_normal((len(active), BATCH))
            yield self._from_scores(active, scores[:, : n - start])

    def points(self, n: int, seed: int, *, even: bool = False) -> Iterator[np.ndarray]:
        """Yield the same batches with all the variables, (variables, samples)."""
        idle = np.flatnonzero(self.degrees == 0)
        # Inactive variables have a random stream of their own, and shift no active one.
        idle_stream = 1
        generator = np.random.default_rng([seed, idle_stream])
        for active in self.samples(n, seed, even=even):
            count = active.shape[1]
            xi = np.empty((self.num_variables, count))
            xi[self.degrees > 0] = active
            xi[idle] = self._from_scores(idle, generator.standard_normal((count, len(idle))).T)
            yield xi

    def draw(self, n: int, seed: int) -> np.ndarray:
        """Return all the variables (variables, n) of the independent samples of a seed."""
        return np.hstack(list(self.points(n, seed)))

    def to_chaospy(self, coefficients: np.ndarray) -> tuple[Any, Any]:
        """Return Σ c_ν Ψ_ν as a polynomial in the germs, and their joint distribution."""
        if not self.num_variables:
            raise ValueError("to_chaospy needs a random variable, and this problem has none")
        for source in self.inputs:
            if source.law.germ is not source.law:
                warnings.warn(
                    f"to_chaospy: the variables of {source.name!r} are not its own values, which "
                    f"follow {source.distribution}, but those of the same rank under "
                    f"{source.law.germ.distribution}; call the quantity itself with your values",
                    UserWarning,
                    stacklevel=3,
                )
        monomials = self._in_monomials(coefficients)
        polynomial = chaospy.polynomial_from_attributes(
            np.asarray(self.indices),
            list(monomials),
            names=tuple(f"q{v}" for v in range(self.num_variables)),
            retain_names=True,
        )
        # Inputs may share one distribution object, and only `Iid` makes independent copies of it.
        copies = [chaospy.Iid(self.inputs[k].law.germ.distribution, 1)[0] for k in self._input_of]
        return polynomial, chaospy.J(*copies)

    def _in_monomials(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the coefficients of Σ c_ν Ψ_ν in the ξ^ν; a downward-closed set holds them all."""
        powers = [_powers(s.law, self.degrees[s.variables].max(initial=0)) for s in self.inputs]
        row_of = {index: row for row, index in enumerate(self.indices.sparse)}
        monomials = np.zeros(coefficients.shape)
        for index, c in zip(self.indices.sparse, coefficients, strict=True):
            terms = []  # For each variable, the monomials of its ψ with their factors.
            for variable, degree, _ in parents(index):
                psi = powers[self._input_of[variable]][degree]
                terms.append([((variable,) * k, psi[k]) for k in range(degree + 1)])
            for term in product(*terms):
                monomial: Index = sum((power for power, _ in term), ())
                monomials[row_of[monomial]] += prod(factor for _, factor in term) * c
        return monomials

    @cached_property
    def _input_of(self) -> list[int]:
        """The position in `inputs` of each variable's input."""
        return [k for k, source in enumerate(self.inputs) for _ in source.variables]

    @cached_property
    def _recurrences(self) -> tuple[np.ndarray, np.ndarray]:
        """How each Ψ_ν follows from those below it in its last variable, as `recur` takes it."""
        row_of = {index: row for row, index in enumerate(self.indices.sparse)}
        active = {v: row for row, v in enumerate(self.indices.variables)}
        links = []
        factors = []
        for index in sorted(self.indices.sparse[1:], key=len):
            v = index[-1]
            k = index.count(v)
            alpha, beta = self.inputs[self._input_of[v]].law.recurrence(k)
            a = beta[k] ** -0.5 if beta[k] else 0.0  # A discrete law runs out of polynomials.
            b = a * beta[k - 1] ** 0.5 if k > 1 else 0.0
            parent = index[:-1]
            grandparent = index[:-2]
            links.append((row_of[index], active[v], row_of[parent], row_of[grandparent]))
            factors.append((alpha[k - 1], a, b))
        return np.array(links, dtype=np.int64).reshape(-1, 4), np.reshape(factors, (-1, 3))

    def _from_scores(self, variables: Any, scores: np.ndarray) -> np.ndarray:
        """Turn normal scores (some ascending variables, samples) into values of ξ."""
        xi = np.empty(scores.shape)
        for law, rows in self._by_law(variables):
            xi[rows] = at_scores(law, scores[rows])
        return xi

    def _to_germs(self, xi: np.ndarray) -> np.ndarray:
        """Turn ξ (active variables, samples) into the arguments of the polynomials."""
        germs = np.empty(xi.shape)
        for law, rows in self._by_law(self.indices.variables):
            germs[rows] = law.to_germ(xi[rows])
        return germs

    def _by_law(self, variables: Any) -> Iterator[tuple[Law, slice]]:
        """Yield the law of each input, with where its variables stand among some ascending ones."""
        start = 0
        for k, group in groupby(self._input_of[v] for v in variables):
            rows = slice(start, start + len(list(group)))
            yield self.inputs[k].law, rows
            start = rows.stop


def _powers(law: Law, degree: int) -> np.ndarray:
    """Return the coefficient of ξ^j in ψ_k, (k, j)."""
    alpha, beta = law.recurrence(degree)
    psi = np.zeros((degree + 1, degree + 1))
    psi[0, 0] = 1
    for k in range(np.count_nonzero(beta) - 1):
        below = np.sqrt(beta[k]) * psi[k - 1] if k else 0
        psi[k + 1] = (np.roll(psi[k], 1) - alpha[k] * psi[k] - below) / np.sqrt(beta[k + 1])
    return psi
