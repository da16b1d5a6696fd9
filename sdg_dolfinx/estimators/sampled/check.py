"""The check before every "converged": a Galerkin solution against solves at given ξ.

With the remainder r = u(ξ) - u_h(ξ), the mean lacks E[r] and the variance lacks E[r²] plus twice
the covariance of r and u_h. Both are noisy, but Galerkin's condition gives a control variate: what
one solve with the mean matrix makes of the residual, r₀, is orthogonal to the active polynomials,
and is most of r when the data vary little.
"""

from dataclasses import astuple, dataclass, replace

import numpy as np

from ...chaos.polynomials import Chaos
from ...chaos.wide_laws import WideLaw
from ...fields.numbering import compact
from ...galerkin.approximation import Approximation
from ...galerkin.realisations import Draws
from ...parallel import total
from ...sampling.design import SCRAMBLINGS, Design, first_design
from ...sampling.sampler import Sampler
from ...sampling.sequence import Points, Sequence
from ..energy import EnergyNorm
from ..estimate import Error, Estimate, Target, ratio
from ..modes import squared_norms
from ..moments import Moments
from .noise import Scatter, per_deviation

CALM, WARY, TROUBLED = 16, 64, 256  # The fewest solves, by the signs of trouble.
MOST_SOLVES = 2048
WARY_DEGREE, TROUBLED_DEGREE = 3, 6  # Chaos degrees that show slow convergence.
WARY_STRAIN, TROUBLED_STRAIN = 0.25, 0.5  # Shares of r that r₀ misses: far from the mean problem.
SLACK = 1.2  # Of the tolerance: what the check must rule out before it lets a solution pass, ...
SPREADS = 2.0  # ... by so many standard errors.
ACCURACY = 0.02  # Of each remainder.
TERMS_REACH = 4  # Times the active terms of an untruncated field, which the solves have.
SOBOL_VARIABLES = 32  # More would be of no use to so few points.
STREAM = 1  # Of a seed.


@dataclass(frozen=True)
class Finding:
    """The stochastic error that the solves show beyond doubt, and how many it took."""

    seen: Error
    solves: int


def check(u: Approximation, estimate: Estimate, target: Target, seed: int) -> Finding:
    """Solve at more and more points until they confirm or refute the target (collective)."""
    remainders = _Remainders(u, estimate, seed)
    remainders.grow(CALM)
    remainders.grow(_fewest_solves(u, remainders.strain))
    while True:
        low, high = remainders.bounds()
        is_refuted = target.excess(raised(estimate, low).error, estimate.norm) > 1
        is_confirmed = target.excess(raised(estimate, high).error, estimate.norm) <= SLACK
        if is_refuted or is_confirmed:
            return Finding(low, remainders.count)
        if remainders.count >= MOST_SOLVES:  # What cannot be ruled out counts.
            return Finding(Error(*(np.array(astuple(high)) / SLACK).tolist()), remainders.count)
        remainders.grow(2 * remainders.count)


def raised(estimate: Estimate, seen: Error) -> Estimate:
    """Return an estimate whose stochastic part is at least what a check has seen."""
    own = np.array(astuple(estimate.stochastic))
    larger = np.maximum(own, astuple(seen))
    if (larger == own).all():
        return estimate
    error = np.sqrt(np.array(astuple(estimate.error)) ** 2 + larger**2 - own**2)
    return replace(estimate, error=Error(*error.tolist()), stochastic=Error(*larger.tolist()))


def _fewest_solves(u: Approximation, strain: float) -> int:
    degree = max(map(len, u.indices.sparse))
    is_wide = any(isinstance(law, WideLaw) for law in u.space.problem.variables.laws.values())
    if is_wide or degree >= TROUBLED_DEGREE or strain >= TROUBLED_STRAIN:
        return TROUBLED
    return WARY if degree >= WARY_DEGREE or strain >= WARY_STRAIN else CALM


@dataclass(eq=False)
class _Sums:
    """Weighted sums by scrambling: of a function v, and of v times the fluctuation of u_h."""

    values: np.ndarray  # (scramblings, owned cells, points)
    products: np.ndarray


class _Remainders:
    """Sums of r over a growing number of points. Methods are collective."""

    def __init__(self, u: Approximation, estimate: Estimate, seed: int) -> None:
        assert estimate.evidence
        variables = u.space.problem.variables
        self.count = 0
        self._u = u
        self._norms = estimate.norm
        self._moments: Moments = estimate.evidence.moments
        self._energy = EnergyNorm(u.space)
        self._chaos = Chaos(*compact(variables, u.indices))
        self._sequence = Sequence(variables, _design(u), (seed, STREAM))
        self._sampler = Sampler(u.space)
        shape = (SCRAMBLINGS, *self._moments.variance.shape)
        self._plain = _Sums(np.zeros(shape), np.zeros(shape))
        self._controlled = _Sums(np.zeros(shape), np.zeros(shape))
        self._squares = np.zeros(shape)
        self._energies = np.zeros(SCRAMBLINGS)
        self._of_remainders = 0.0
        self._of_controlled = 0.0

    @property
    def strain(self) -> float:
        """The size of r - r₀ over that of r."""
        return ratio(self._of_controlled, self._of_remainders) ** 0.5

    def grow(self, count: int) -> None:
        """Solve at further points."""
        if self.count <= WARY < count:
            self._sampler = Sampler.for_many(self._u.space)
        for start in range(self.count, count, self._sampler.batch):
            self._add(self._sequence.take(start, min(start + self._sampler.batch, count)))
        self.count = count

    def bounds(self) -> tuple[Error, Error]:
        """Return what the relative stochastic errors are at least, and at most."""
        plain, plain_noise = self._errors(self._plain)
        controlled, controlled_noise = self._errors(self._controlled)
        # Only the plain sums show an error that r₀ has too, as that of a cut expansion of the data.
        low = np.maximum(controlled - controlled_noise, plain - SPREADS * plain_noise).clip(0)
        high = np.minimum(controlled + SPREADS * controlled_noise, plain + SPREADS * plain_noise)
        return Error(*low.tolist()), Error(*np.maximum(low, high).tolist())

    def _errors(self, sums: _Sums) -> tuple[np.ndarray, np.ndarray]:
        """Return the relative errors in the order of `Error`, and their standard errors."""
        quadrature = self._moments.quadrature
        variance = self._moments.variance
        scale = SCRAMBLINGS / self.count
        means = scale * sums.values
        shift = means.mean(axis=0)
        variances = scale * (self._squares + 2 * sums.products) - shift**2
        added = variances.mean(axis=0)
        std_change = np.sqrt((variance + added).clip(0)) - np.sqrt(variance)
        std_changes = per_deviation(variances, variance + np.abs(added) / 4)

        squares = np.array([quadrature.integral(shift**2), quadrature.integral(std_change**2)])
        noise = np.array([Scatter.of(quadrature, fields).error for fields in (means, std_changes)])
        energies = np.sqrt(scale * self._energies)
        errors = np.r_[np.sqrt((squares - noise**2).clip(0)), np.sqrt(np.mean(energies**2))]
        noise = np.r_[noise, energies.std(ddof=1) / SCRAMBLINGS**0.5]
        norms = np.array([size or np.inf for size in astuple(self._norms)])
        return errors / norms, noise / norms

    def _add(self, points: Points) -> None:
        space = self._u.space
        modes = self._u.coefficients
        guesses = np.tensordot(self._polynomials(points.draws).T, modes, 1)
        solved = self._sampler.solve(points.draws, guesses, ACCURACY)
        remainders = solved.values - guesses
        controlled = remainders - solved.first_change
        fluctuations = guesses - modes[0]

        weights = points.weights
        energies = total(space.mesh.comm, self._energy.in_cells(remainders).sum(axis=1))
        sizes = [weights @ squared_norms(space, v).sum(axis=1) for v in (remainders, controlled)]
        of_remainders, of_controlled = total(space.mesh.comm, sizes)
        self._of_remainders += of_remainders
        self._of_controlled += of_controlled
        quadrature = self._moments.quadrature
        for k in range(SCRAMBLINGS):
            own = slice(k, None, SCRAMBLINGS)
            self._energies[k] += weights[own] @ energies[own]
            self._squares[k] += quadrature.squares(remainders[own], weights[own])
            for sums, v in ((self._plain, remainders), (self._controlled, controlled)):
                sums.values[k] += quadrature.values(np.tensordot(weights[own], v[own], 1))
                sums.products[k] += quadrature.products(fluctuations[own], v[own], weights[own])

    def _polynomials(self, draws: Draws) -> np.ndarray:
        """Return Ψ_ν, (indices, points)."""
        variables = self._u.space.problem.variables
        xi = np.empty((len(self._u.indices.variables), draws.count))
        for row, variable in zip(xi, self._u.indices.variables, strict=True):
            source, term = variables.locate(variable)
            row[:] = source.law.mean + source.law.std * draws.values[source][term]
        return self._chaos.values(xi)


def _design(u: Approximation) -> Design:
    """Return points that are widest in the variables that the solution depends on the most."""
    variables = u.space.problem.variables
    squares = total(u.space.mesh.comm, squared_norms(u.space, u.coefficients).sum(axis=1))
    known = dict.fromkeys(u.indices.variables, 0.0)
    for index, square in zip(u.indices.sparse, squares, strict=True):
        for variable in set(index):
            known[variable] += square
    design = first_design(u.space, CALM, known)
    terms = {
        source: max(
            count, min(TERMS_REACH * variables.terms_reached(source, u.indices), source.num_terms)
        )
        for source, count in design.terms.items()
    }
    leading = design.leading[: max(SOBOL_VARIABLES, len(design.tilts))]
    return replace(design, terms=terms, leading=leading)
