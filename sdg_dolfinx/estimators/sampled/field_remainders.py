"""The statistics of a check's remainders over the whole domain."""

import numpy as np

from ...galerkin.approximation import Approximation
from ...parallel import total
from ...policy.estimation import SAMPLING
from ...sampling.cell_quadrature import CellQuadrature
from ...sampling.scatter import BY_SCRAMBLING, SCRAMBLINGS, Scatter, per_deviation
from ..energy import EnergyNorm
from .check import Batch, Noisy


class FieldRemainders:
    """`Remainders` that are held as weighted sums by scrambling, at the quadrature points."""

    needs_outflow = False

    def __init__(self, u: Approximation) -> None:
        self.accuracy = SAMPLING.pilot_accuracy
        self._u = u
        self._count = 0
        self._quadrature = CellQuadrature(u.space.mesh, u.space.degree)
        self._variance = self._quadrature.squares(u.coefficients[1:])
        self._energy = EnergyNorm(u.space)
        shape = (SCRAMBLINGS, *self._variance.shape)
        self._values = np.zeros((2, *shape))  # Of r, and of r - r₀.
        self._products = np.zeros((2, *shape))  # Of those times the fluctuation of u_h.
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
        quadrature = self._quadrature
        for k, own in enumerate(BY_SCRAMBLING):
            self._energies[k] += weights[own] @ energies[own]
            self._squares[k] += quadrature.squares(remainders[own], weights[own])
            for row, v in enumerate((remainders[own], controlled[own])):
                self._values[row, k] += quadrature.values(np.tensordot(weights[own], v, 1))
                self._products[row, k] += quadrature.products(fluctuations[own], v, weights[own])

    def errors(self, *, controlled: bool) -> Noisy:
        """Return those of mean, deviation and energy. The noise is taken out of the L² norms."""
        quadrature = self._quadrature
        variance = self._variance
        scale = SCRAMBLINGS / self._count
        means = scale * self._values[int(controlled)]
        shift = means.mean(axis=0)
        variances = scale * (self._squares + 2 * self._products[int(controlled)]) - shift**2
        added = variances.mean(axis=0)
        std_change = np.sqrt((variance + added).clip(0)) - np.sqrt(variance)
        std_changes = per_deviation(variances, variance + np.abs(added) / 4)

        squares = np.array([quadrature.integral(shift**2), quadrature.integral(std_change**2)])
        noise = np.array([Scatter.of(v, quadrature.gram).error for v in (means, std_changes)])
        energies = np.sqrt(scale * self._energies)
        errors = np.r_[np.sqrt((squares - noise**2).clip(0)), np.sqrt(np.mean(energies**2))]
        return errors, np.r_[noise, Scatter.of(energies).error]
