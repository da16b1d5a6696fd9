"""The statistics of a check's remainders over the whole domain."""

from dataclasses import astuple, dataclass

import numpy as np

from ...galerkin.approximation import Approximation
from ...parallel import total
from ...sampling.design import BY_SCRAMBLING, SCRAMBLINGS
from ..energy import EnergyNorm
from ..estimate import Error, Estimate
from .check import Batch, bounds_of
from .noise import Scatter, per_deviation


@dataclass(eq=False)
class _Sums:
    """Weighted sums by scrambling: of a function v, and of v times the fluctuation of u_h."""

    values: np.ndarray  # (scramblings, owned cells, points)
    products: np.ndarray


class FieldRemainders:
    """Sums of r by scrambling. Methods are collective."""

    def __init__(self, u: Approximation, estimate: Estimate) -> None:
        assert estimate.evidence
        self._u = u
        self._count = 0
        self._norms = estimate.norm
        self._moments = estimate.evidence.moments
        self._energy = EnergyNorm(u.space)
        shape = (SCRAMBLINGS, *self._moments.variance.shape)
        self._plain = _Sums(np.zeros(shape), np.zeros(shape))
        self._controlled = _Sums(np.zeros(shape), np.zeros(shape))
        self._squares = np.zeros(shape)
        self._energies = np.zeros(SCRAMBLINGS)

    def add(self, batch: Batch) -> None:
        """Take in some solves."""
        remainders = batch.solved.values - batch.guesses
        controlled = remainders - batch.solved.first_change
        fluctuations = batch.guesses - self._u.coefficients[0]
        weights = batch.weights
        energies = total(self._u.space.mesh.comm, self._energy.in_cells(remainders).sum(axis=1))
        self._count += len(weights)
        quadrature = self._moments.quadrature
        for k, own in enumerate(BY_SCRAMBLING):
            self._energies[k] += weights[own] @ energies[own]
            self._squares[k] += quadrature.squares(remainders[own], weights[own])
            for sums, v in ((self._plain, remainders), (self._controlled, controlled)):
                sums.values[k] += quadrature.values(np.tensordot(weights[own], v[own], 1))
                sums.products[k] += quadrature.products(fluctuations[own], v[own], weights[own])

    def bounds(self) -> tuple[Error, Error]:
        """Return what the relative stochastic errors are at least, and at most."""
        low, high = bounds_of(self._errors(self._plain), self._errors(self._controlled))
        return Error(*low.tolist()), Error(*high.tolist())

    def corrected(self, estimate: Estimate) -> Estimate:
        """Return the estimate, which has no details to correct."""
        return estimate

    def _errors(self, sums: _Sums) -> tuple[np.ndarray, np.ndarray]:
        """Return the relative errors in the order of `Error`, and their standard errors."""
        quadrature = self._moments.quadrature
        variance = self._moments.variance
        scale = SCRAMBLINGS / self._count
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
