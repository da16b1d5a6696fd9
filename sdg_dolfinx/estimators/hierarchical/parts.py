"""The two corrections of the hierarchical estimator, and the errors that they show."""

from dataclasses import dataclass

import numpy as np

from ...galerkin.approximation import Approximation
from ...parallel import total
from ..energy import EnergyNorm
from ..estimate import ratio
from ..margin import Margin
from .correction import correction, squared_norms
from .misfit import doubtful_share

ACCURACY = 0.05  # Of a correction: the iteration for it may leave this much.


@dataclass(frozen=True, eq=False)
class Spatial:
    """The spatial error. Arrays (2, owned cells) hold the mean and then the fluctuation.

    Attributes:
        better: The solution at degree p + 1, (indices, owned cells, size).
        energy: The squared error in energy, (2, owned cells).
        misfit: The same for diffusion that even degree p + 1 does not fit.
        mass: The squared error in L², (2, owned cells).
        layers: The part of `mass` that lies in missed layers.
        content: The energy of the solution on this rank.
    """

    better: np.ndarray
    energy: np.ndarray
    misfit: np.ndarray
    mass: np.ndarray
    layers: np.ndarray
    content: float


@dataclass(frozen=True, eq=False)
class Stochastic:
    """The stochastic error.

    Attributes:
        margin: The leaders.
        modes: Their modes, (leaders, owned cells, size).
        shift: What all missing indices would change in the active modes, (indices, ...).
        energy: The squared parametric and truncation errors, (2, owned cells).
        leader_energy: The squared energy of each leader.
        leader_mass: Its squared L² norm, (leaders, owned cells).
        mass_weights: How often each leader counts in the variance.
    """

    margin: Margin
    modes: np.ndarray
    shift: np.ndarray
    energy: np.ndarray
    leader_energy: np.ndarray
    leader_mass: np.ndarray
    mass_weights: np.ndarray


def spatial_part(u: Approximation, norm: EnergyNorm) -> Spatial:
    """Solve at degree p + 1 on the active indices (collective)."""
    fine, indices = u.space.enriched, u.indices.sparse
    fine_norm = EnergyNorm(fine)
    better = np.zeros((len(indices), *fine.shape))
    better[..., : u.space.shape[1]] = u.coefficients
    e = correction(fine, indices, better, lambda size: ACCURACY * size)
    better += e

    missed = _split(fine_norm.layers.energy(better, indices)) * norm.scales.singularity_weights
    energy = _split(fine_norm.in_cells(e) + norm.of_jumps(u.coefficients, indices)) + missed
    layers = _split(fine_norm.layers.mass(better, indices))
    layers[1] += fine_norm.layers.variance_from_width(better)
    held = _split(fine_norm.in_cells(better))
    mass = _split(squared_norms(fine, e)) + layers
    misfit = held * doubtful_share(fine, better)
    return Spatial(better, energy, misfit, mass, layers, (held + missed).sum())


def stochastic_part(u: Approximation, norm: EnergyNorm, spatial_error: float) -> Stochastic:
    """Solve at degree p with the leaders, no better than the L² `spatial_error` (collective)."""
    space, comm, active = u.space, u.space.mesh.comm, len(u.indices)
    energies, masses = norm.in_cells(u.coefficients), squared_norms(space, u.coefficients)
    margin = Margin(u, energies)
    e = np.zeros((active + len(margin.leaders), *space.shape))
    if margin.leaders:
        # Missing modes change the deviation by their square, so that is what has to be accurate.
        deviation = total(comm, masses[1:].sum()) ** 0.5
        e[:active] = u.coefficients
        e = correction(
            space,
            [*u.indices.sparse, *margin.leaders],
            e,
            lambda size: ACCURACY * max(ratio(size**2, max(size, deviation)), spatial_error),
        )
    shift, modes = e[:active], e[active:]

    by_cell = norm.of_solution(modes, margin.leaders)
    by_cell += norm.layers.unmet(margin.leaders, norm.jump_weight) * norm.scales.singularity_weights
    energy = total(comm, np.r_[energies.sum(axis=1), by_cell.sum(axis=1)])
    leader_mass = squared_norms(space, modes)
    mass = total(comm, np.r_[masses.sum(axis=1), leader_mass.sum(axis=1)])
    # However fine a mode of the diffusion is, its energy does not decay; a mesh may only hide it.
    rough = space.problem.data["diffusion"].parts
    weights = margin.weights({z: q for z, q in margin.decays(energy).items() if z not in rough})
    shift *= ratio(weights.sum(axis=0) @ energy[active:], energy[active:].sum())
    parts = weights @ by_cell
    parts[0] += norm.in_cells(shift).sum(axis=0)
    mass_weights = margin.weights(margin.decays(mass)).sum(axis=0) * margin.chains(mass)
    return Stochastic(margin, modes, shift, parts, energy[active:], leader_mass, mass_weights)


def _split(by_mode: np.ndarray) -> np.ndarray:
    return np.array([by_mode[0], by_mode[1:].sum(axis=0)])
