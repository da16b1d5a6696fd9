"""The check before every "converged": a Galerkin solution against solves at given ξ.

With the remainder r = u(ξ) - u_h(ξ), the mean lacks E[r] and the variance lacks E[r²] plus twice
the covariance of r and u_h. Both are noisy, but Galerkin's condition gives a control variate: what
one solve with the mean matrix makes of the residual, r₀, is orthogonal to the active polynomials,
and is most of r when the data vary little.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ...chaos.polynomials import Chaos
from ...chaos.transformed_laws import TransformedLaw
from ...fields.inputs import Input
from ...fields.numbering import compact
from ...galerkin.approximation import Approximation
from ...parallel import total
from ...policy.estimation import ESTIMATION
from ...ratios import ratio
from ...sampling.design import Design, first_design, first_terms
from ...sampling.sampler import Sampler, Solved
from ...sampling.sequence import Sequence, Stream, polynomials_at
from ..budget import Part
from ..estimate import GalerkinEstimate

REFUTED = "solves at given ξ show more error than was estimated"
EVEN_IN = 32  # Variables with Sobol' coordinates; the few points of a check gain nothing from more.

Noisy = tuple[np.ndarray, np.ndarray]  # Absolute errors, and their standard errors.


class Rigour(NamedTuple):
    """The fewest solves, and the multiple of the tolerance that they must rule out."""

    solves: int
    slack: float


# By the signs of trouble. Without any, r is nearly r₀, and that is what the estimator measures.
RIGOURS = (Rigour(16, 1.8), Rigour(64, 1.4), Rigour(256, 1.2))


@dataclass(frozen=True, eq=False)
class Batch:
    """Some solves of a check.

    Attributes:
        weights: Of the points; 0 where the diffusion is not positive.
        polynomials: Ψ_ν there, (indices, points).
        guesses: The Galerkin solution there, (points, owned cells, size).
        solved: The solutions.
    """

    weights: np.ndarray
    polynomials: np.ndarray
    guesses: np.ndarray
    solved: Solved


class Remainders(Protocol):
    """The statistics of r in the components of a target. Methods are collective."""

    @property
    def accuracy(self) -> float:
        """To which r is to be solved for."""

    @property
    def needs_outflow(self) -> bool:
        """Whether the solves must find their fluxes."""

    def add(self, batch: Batch) -> None:
        """Take in some solves."""

    def errors(self, *, controlled: bool) -> Noisy:
        """Return the stochastic errors, with r − r₀ for r where it enters linearly or without."""


def checked_in_xi(
    estimate: GalerkinEstimate, remainders: Remainders, seed: int, most: int = 2048
) -> GalerkinEstimate:
    """Return the estimate, raised to the stochastic error that solves show (collective).

    The solves double until they refute the target or confirm it. What the `most` cannot rule out
    counts as error.
    """
    u = estimate.approximation
    budget = estimate.budget
    solves = _Solves(u, remainders, seed)
    solves.grow(RIGOURS[0].solves)
    while True:
        rigour = _rigour(u, solves.nonlinearity)
        solves.grow(max(rigour.solves, solves.count))
        low, high = _bounds(remainders)
        is_refuted = budget.raised(Part.STOCHASTIC, low).excess() > 1
        is_confirmed = budget.raised(Part.STOCHASTIC, high).excess() <= rigour.slack
        if is_refuted or is_confirmed or solves.count >= most:
            break
        solves.grow(2 * solves.count)
    seen = low if is_refuted or is_confirmed else high / rigour.slack
    budget = budget.raised(Part.STOCHASTIC, seen)
    remark = f"{solves.count} {REFUTED}"
    return replace(
        estimate,
        budget=budget,
        solves=estimate.solves + solves.count,
        remark=remark if budget.excess() > 1 else "",
    )


def _bounds(remainders: Remainders) -> tuple[np.ndarray, np.ndarray]:
    """Return what the errors are at least, and by two standard errors at most.

    Only the plain estimate shows an error that r₀ has too, as that of a cut expansion of the data.
    It is the noisier one, and must show it by three standard errors.
    """
    errors, noise = remainders.errors(controlled=False)
    steadier, less_noise = remainders.errors(controlled=True)
    low = np.maximum(steadier - less_noise, errors - 3 * noise).clip(0)
    low = np.minimum(low, errors + 3 * noise)  # A stiff Robin condition can bias r₀ in its flux.
    high = np.minimum(steadier + 2 * less_noise, errors + 2 * noise)
    return low, np.maximum(low, high)


def _rigour(u: Approximation, nonlinearity: float) -> Rigour:
    """Return the next rigour for each multiple of the slow degree or of a critical nonlinearity."""
    if any(isinstance(law, TransformedLaw) for law in u.space.problem.variables.laws.values()):
        return RIGOURS[-1]
    degree = max(map(len, u.indices.sparse))
    trouble = max(degree / ESTIMATION.slow_degree, nonlinearity / ESTIMATION.nonlinearity)
    return RIGOURS[min(int(trouble), len(RIGOURS) - 1)]


class _Solves:
    """Solves at a growing number of points, and hands them on. Methods are collective."""

    def __init__(self, u: Approximation, remainders: Remainders, seed: int) -> None:
        variables = u.space.problem.variables
        self.count = 0
        self._u = u
        self._remainders = remainders
        self._chaos = Chaos(*compact(variables, u.indices))
        self._sequence = Sequence(variables, _design(u), (seed, Stream.CHECK))
        self._sampler = Sampler(u.space)
        self._squares = np.zeros(2)  # Of r, and of r - r₀.

    @property
    def nonlinearity(self) -> float:
        """‖r − r₀‖ / ‖r‖."""
        plain, controlled = self._squares
        return ratio(controlled, plain) ** 0.5

    def grow(self, count: int) -> None:
        space = self._u.space
        if self.count < RIGOURS[-1].solves // 2 <= count:
            self._sampler = Sampler.for_many(space)
        for start in range(self.count, count, self._sampler.batch):
            points = self._sequence.take(start, min(start + self._sampler.batch, count))
            polynomials = polynomials_at(self._chaos, space.problem.variables, points.draws)
            guesses = np.tensordot(polynomials.T, self._u.coefficients, 1)
            solved = self._sampler.solve(
                points.draws,
                guesses,
                self._remainders.accuracy,
                with_outflow=self._remainders.needs_outflow,
            )
            self._remainders.add(Batch(points.weights * solved.valid, polynomials, guesses, solved))
            r = solved.values - guesses
            sizes = [space.squared_norms(v).sum(axis=1) for v in (r, r - solved.first_change)]
            self._squares += total(space.mesh.comm, sizes) @ points.weights
        self.count = count


def reaching_terms(u: Approximation) -> dict[Input, int]:
    """Return for each input a number of terms that reaches two octaves beyond its active ones."""
    variables = u.space.problem.variables
    reach = {z: 4 * variables.terms_reached(z, u.indices) for z in variables.inputs}
    return {z: max(first_terms(z), min(count, z.num_terms)) for z, count in reach.items()}


def _design(u: Approximation) -> Design:
    """Return points that are widest in the variables that the solution depends on the most."""
    squares = total(u.space.mesh.comm, u.space.squared_norms(u.coefficients).sum(axis=1))
    known = dict.fromkeys(u.indices.variables, 0.0)
    for index, square in zip(u.indices.sparse, squares, strict=True):
        for variable in set(index):
            known[variable] += square
    design = first_design(u.space, RIGOURS[0].solves, known)
    leading = design.leading[: max(EVEN_IN, len(design.proposals))]
    return replace(design, terms=reaching_terms(u), leading=leading)
