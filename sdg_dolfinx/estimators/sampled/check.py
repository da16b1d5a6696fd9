"""The check before every "converged": a Galerkin solution against solves at given ξ.

With the remainder r = u(ξ) - u_h(ξ), the mean lacks E[r] and the variance lacks E[r²] plus twice
the covariance of r and u_h. Both are noisy, but Galerkin's condition gives a control variate: what
one solve with the mean matrix makes of the residual, r₀, is orthogonal to the active polynomials,
and is most of r when the data vary little.
"""

from dataclasses import astuple, dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ...chaos.polynomials import Chaos
from ...chaos.wide_laws import WideLaw
from ...fields.inputs import Input
from ...fields.numbering import compact
from ...galerkin.approximation import Approximation
from ...parallel import total
from ...sampling.design import Design, first_design, first_terms
from ...sampling.sampler import Sampler, Solved
from ...sampling.sequence import Sequence, Stream, polynomials_at
from ..estimate import Error, Estimate, Target, ratio

MOST_SOLVES = 2048
WARY_DEGREE, TROUBLED_DEGREE = 3, 6  # Chaos degrees that show slow convergence.
WARY_STRAIN, TROUBLED_STRAIN = 0.25, 0.5  # Shares of r that r₀ misses: far from the mean problem.
SPREADS = 2.0  # Standard errors, by which an error is ruled out.
SURE = 3.0  # Standard errors, by which the noisier estimate must show an error to count.
ACCURACY = 0.02  # Of each remainder, ...
GOAL_ACCURACY = 1e-5  # ... or if a goal may be a small part of it.
TERMS_REACH = 4  # Times the active terms of an untruncated field, which the solves have.
SOBOL_VARIABLES = 32  # More would be of no use to so few points.

Noisy = tuple[np.ndarray, np.ndarray]  # Errors, and their standard errors.


class Care(NamedTuple):
    """The fewest solves, and the multiple of the tolerance that they must rule out."""

    solves: int
    slack: float


# By the signs of trouble. Without any, r is nearly r₀, and that is what the estimator measures.
CALM, WARY, TROUBLED = Care(16, 1.8), Care(64, 1.4), Care(256, 1.2)


@dataclass(frozen=True)
class Finding:
    """The stochastic error that the solves show beyond doubt, and how many it took."""

    seen: Error
    solves: int


@dataclass(frozen=True, eq=False)
class Batch:
    """Some solves of a check.

    Attributes:
        weights: Of the points.
        polynomials: Ψ_ν there, (indices, points).
        guesses: The Galerkin solution there, (points, owned cells, size).
        solved: The solutions.
    """

    weights: np.ndarray
    polynomials: np.ndarray
    guesses: np.ndarray
    solved: Solved


class Remainders(Protocol):
    """The statistics of r in what the target is about. Methods are collective."""

    def add(self, batch: Batch) -> None:
        """Take in some solves."""

    def bounds(self) -> tuple[Error, Error]:
        """Return what the relative stochastic errors are at least, and at most."""

    def corrected(self, estimate: Estimate) -> Estimate:
        """Return the estimate with any details that the solves correct."""


def check(
    u: Approximation, estimate: Estimate, target: Target, remainders: Remainders, seed: int
) -> Finding:
    """Solve at more and more points until they confirm or refute the target (collective)."""
    solves = _Solves(u, remainders, seed, GOAL_ACCURACY if estimate.goals else ACCURACY)
    solves.grow(CALM.solves)
    while True:
        care = _care(u, solves.strain)
        solves.grow(max(care.solves, solves.count))
        low, high = remainders.bounds()
        is_refuted = not target.is_met(raised(estimate, low))
        is_confirmed = target.excess(raised(estimate, high).error, estimate.norm) <= care.slack
        if is_refuted or is_confirmed:
            return Finding(low, solves.count)
        if solves.count >= MOST_SOLVES:  # What cannot be ruled out counts.
            return Finding(Error(*(np.array(astuple(high)) / care.slack).tolist()), solves.count)
        solves.grow(2 * solves.count)


def bounds_of(plain: Noisy, controlled: Noisy) -> tuple[np.ndarray, np.ndarray]:
    """Return what errors are at least and at most, from their two estimates.

    Only the plain one shows an error that r₀ has too, as that of a cut expansion of the data.
    """
    errors, noise = plain
    steadier, less_noise = controlled
    low = np.maximum(steadier - less_noise, errors - SURE * noise).clip(0)
    high = np.minimum(steadier + SPREADS * less_noise, errors + SPREADS * noise)
    return low, np.maximum(low, high)


def raised(estimate: Estimate, seen: Error) -> Estimate:
    """Return an estimate whose stochastic part is at least what a check has seen."""
    own = np.array(astuple(estimate.stochastic))
    larger = np.maximum(own, astuple(seen))
    if (larger == own).all():
        return estimate
    error = np.sqrt(np.array(astuple(estimate.error)) ** 2 + larger**2 - own**2)
    return replace(estimate, error=Error(*error.tolist()), stochastic=Error(*larger.tolist()))


def _care(u: Approximation, strain: float) -> Care:
    degree = max(map(len, u.indices.sparse))
    is_wide = any(isinstance(law, WideLaw) for law in u.space.problem.variables.laws.values())
    if is_wide or degree >= TROUBLED_DEGREE or strain >= TROUBLED_STRAIN:
        return TROUBLED
    return WARY if degree >= WARY_DEGREE or strain >= WARY_STRAIN else CALM


class _Solves:
    """Solves at a growing number of points, and hands them on. Methods are collective."""

    def __init__(self, u: Approximation, remainders: Remainders, seed: int, rtol: float) -> None:
        variables = u.space.problem.variables
        self.count = 0
        self._u = u
        self._remainders = remainders
        self._rtol = rtol
        self._chaos = Chaos(*compact(variables, u.indices))
        self._sequence = Sequence(variables, _design(u), (seed, Stream.CHECK))
        self._sampler = Sampler(u.space)
        self._squares = np.zeros(2)  # Of r, and of r - r₀.

    @property
    def strain(self) -> float:
        """The size of r - r₀ over that of r."""
        plain, controlled = self._squares
        return ratio(controlled, plain) ** 0.5

    def grow(self, count: int) -> None:
        space = self._u.space
        if self.count <= WARY.solves < count:
            self._sampler = Sampler.for_many(space)
        for start in range(self.count, count, self._sampler.batch):
            points = self._sequence.take(start, min(start + self._sampler.batch, count))
            polynomials = polynomials_at(self._chaos, space.problem.variables, points.draws)
            guesses = np.tensordot(polynomials.T, self._u.coefficients, 1)
            solved = self._sampler.solve(points.draws, guesses, self._rtol)
            self._remainders.add(Batch(points.weights, polynomials, guesses, solved))
            r = solved.values - guesses
            sizes = [space.squared_norms(v).sum(axis=1) for v in (r, r - solved.first_change)]
            self._squares += total(space.mesh.comm, sizes) @ points.weights
        self.count = count


def reaching_terms(u: Approximation) -> dict[Input, int]:
    """Return for each input a number of terms that reaches well beyond its active ones."""
    variables = u.space.problem.variables
    reach = {z: TERMS_REACH * variables.terms_reached(z, u.indices) for z in variables.inputs}
    return {z: max(first_terms(z), min(count, z.num_terms)) for z, count in reach.items()}


def _design(u: Approximation) -> Design:
    """Return points that are widest in the variables that the solution depends on the most."""
    squares = total(u.space.mesh.comm, u.space.squared_norms(u.coefficients).sum(axis=1))
    known = dict.fromkeys(u.indices.variables, 0.0)
    for index, square in zip(u.indices.sparse, squares, strict=True):
        for variable in set(index):
            known[variable] += square
    design = first_design(u.space, CALM.solves, known)
    leading = design.leading[: max(SOBOL_VARIABLES, len(design.tilts))]
    return replace(design, terms=reaching_terms(u), leading=leading)
