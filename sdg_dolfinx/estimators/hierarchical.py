"""The hierarchical estimator: the error is what one more degree and more indices would change.

Two corrections are computed. The spatial one has the active indices and degree p + 1. The
stochastic one has degree p, and the leaders of the margin beside the active indices. Both are
functions, so they give the errors of the mean and the standard deviation as well as the energy.
"""

from dataclasses import dataclass

import numpy as np

from ..galerkin.approximation import Approximation
from ..galerkin.discretisation import Discretisation
from ..geometry import reference
from ..parallel import total
from .correction import correction, squared_norms
from .energy import ROUND_OFF, EnergyNorm
from .margin import Margin
from .moments import Sampler
from .result import Error, Estimate, Indicators, Target, ratio

ACCURACY = 0.05  # Of a correction: the iteration for it may leave this much.
SATURATION = 0.1  # Of the spatial L² error: what degree p + 1 is taken to keep of it.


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


def hierarchical(u: Approximation, target: Target) -> Estimate:
    """Return estimates of the true errors (collective)."""
    comm, norm = u.space.grid.comm, EnergyNorm(u.space)
    in_space = _spatial(u, norm)
    in_chaos = _stochastic(u, norm, total(comm, in_space.mass[1].sum()) ** 0.5)
    by_cell = np.vstack([in_space.energy.sum(axis=0), in_space.misfit.sum(axis=0), in_chaos.energy])
    squares = total(comm, by_cell.sum(axis=1))
    content = total(comm, in_space.content) + squares[2:].sum()
    energy_norm = norm.complete(content, u.coefficients, u.indices.sparse)

    norms, errors, lack = _moments(u, in_space, in_chaos)
    errors[:2] += ratio(squares[1], energy_norm**2)  # An L² error is of second order in energy.
    errors[:, 1] *= bool(len(u.space.model.variables))

    if target.name == "energy":
        cells, indices = by_cell[:2].sum(axis=0), in_chaos.leader_energy
        spatial, stochastic = squares[:2].sum(), squares[2:].sum()
    else:
        tolerances = np.array([target.tolerance(size) for size in norms])
        _, weights, chaos_weights = (errors / (tolerances if tolerances.all() else 1)) ** 2
        cells = _cell_shares(u.space, in_space, weights)
        indices = _index_shares(u.space, in_chaos, squares[2:].sum(), lack, chaos_weights)
        spatial, stochastic = weights.sum(), chaos_weights.sum()
    return Estimate(
        *np.sqrt(squares).tolist(),
        error=Error(*errors[0].tolist(), energy=ratio(squares.sum() ** 0.5, energy_norm)),
        norm=Error(*norms.tolist(), energy=energy_norm),
        by_cell=by_cell,
        indicators=Indicators(cells, *in_chaos.margin.candidates(indices), spatial, stochastic),
        approximation=u,
        sharp=True,
    )


def _spatial(u: Approximation, norm: EnergyNorm) -> Spatial:
    fine, indices = u.space.enriched, u.indices.sparse
    fine_norm = EnergyNorm(fine)
    better = np.zeros((len(indices), *fine.shape))
    better[..., : u.space.shape[1]] = u.coefficients
    e = correction(fine, indices, better, lambda size: ACCURACY * size)
    better += e

    missed = _split(fine_norm.layers.energy(better, indices)) * norm.scales.jump_weights
    energy = _split(fine_norm.in_cells(e) + norm.of_jumps(u.coefficients, indices)) + missed
    layers = _split(fine_norm.layers.mass(better, indices))
    layers[1] += fine_norm.layers.flutter(better)
    held = _split(fine_norm.in_cells(better))
    mass = _split(squared_norms(fine, e)) + layers
    return Spatial(better, energy, held * _misfit(fine), mass, layers, (held + missed).sum())


def _stochastic(u: Approximation, norm: EnergyNorm, spatial_error: float) -> Stochastic:
    space, comm, active = u.space, u.space.grid.comm, len(u.indices)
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
    by_cell += norm.layers.unmet(margin.leaders, norm.jump_weight) * norm.scales.jump_weights
    energy = total(comm, np.r_[energies.sum(axis=1), by_cell.sum(axis=1)])
    leader_mass = squared_norms(space, modes)
    mass = total(comm, np.r_[masses.sum(axis=1), leader_mass.sum(axis=1)])
    # However fine a mode of the diffusion is, its energy does not decay; a mesh may only hide it.
    rough = space.model.data["diffusion"].parts
    weights = margin.weights({z: q for z, q in margin.decays(energy).items() if z not in rough})
    shift *= ratio(weights.sum(axis=0) @ energy[active:], energy[active:].sum())
    parts = weights @ by_cell
    parts[0] += norm.in_cells(shift).sum(axis=0)
    mass_weights = margin.weights(margin.decays(mass)).sum(axis=0) * margin.chains(mass)
    return Stochastic(margin, modes, shift, parts, energy[active:], leader_mass, mass_weights)


def _moments(
    u: Approximation, in_space: Spatial, in_chaos: Stochastic
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the norms for mean and deviation, their relative errors, and the deviation's lack.

    The errors (3, 2) are the whole, its spatial part and its stochastic part. The lack is the
    share of the deviation in each owned cell that is due to missing modes.
    """
    sampler, now, better = Sampler(u.space.enriched), u.coefficients, in_space.better
    mean, variance = sampler.values(now[0]), sampler.squares(now[1:])
    mean_changes = [
        (sampler.values(better[0]) - mean) / (1 - SATURATION),
        sampler.values(in_chaos.shift[0]),
    ]
    added = sampler.squares(in_chaos.modes, in_chaos.mass_weights)
    variance_changes = [
        (sampler.squares(better[1:]) - variance) / (1 - SATURATION),
        sampler.squares(now[1:] + in_chaos.shift[1:]) + added - variance,
    ]
    mean_changes.insert(0, sum(mean_changes))
    variance_changes.insert(0, sum(variance_changes))
    std_changes = [np.sqrt((variance + v).clip(0)) - np.sqrt(variance) for v in variance_changes]

    layers = total(u.space.grid.comm, in_space.layers.sum(axis=1))
    squares = sampler.integrate(np.array([mean_changes, std_changes]) ** 2).T
    squares[:2] += layers
    true = np.array([(mean + mean_changes[0]) ** 2, (variance + variance_changes[0]).clip(0)])
    of_mean, of_std = sampler.integrate(true)
    norms = np.sqrt([of_mean + of_std, of_std + ROUND_OFF**2 * of_mean])
    present, missing = variance.sum(axis=1), added.sum(axis=1)
    lack = 1 - np.sqrt(present / np.where(missing > 0, present + missing, np.inf))
    return norms, np.sqrt(squares) / np.where(norms > 0, norms, 1), lack


def _cell_shares(space: Discretisation, in_space: Spatial, weights: np.ndarray) -> np.ndarray:
    """Share out the squared errors of mean and deviation over the cells.

    Energy shows where an error is made, but overlooks regions of low diffusion; L² shows where it
    ends up. Each decides half.
    """
    parts = np.array([in_space.energy + in_space.misfit, in_space.mass])
    sums = total(space.grid.comm, parts.sum(axis=2))
    return np.einsum("km,kmc->c", weights / np.where(sums > 0, sums, np.inf), parts) / 2


def _index_shares(
    space: Discretisation,
    in_chaos: Stochastic,
    energy: float,
    lack: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Share them out over the leaders.

    A mode moves the mean by its energy. Its variance counts where the deviation lacks the most.
    """
    variances = total(space.grid.comm, in_chaos.leader_mass @ lack)
    of_mean, of_std = (
        ratio(weights[0], energy),
        ratio(weights[1], in_chaos.mass_weights @ variances),
    )
    return of_mean * in_chaos.leader_energy + of_std * variances


def _split(by_mode: np.ndarray) -> np.ndarray:
    return np.array([by_mode[0], by_mode[1:].sum(axis=0)])


def _misfit(space: Discretisation) -> np.ndarray:
    """Return the mean of (a - a_h)² / (a a_h) on the owned cells: the share of energy in doubt."""
    data, owned = space.data, space.grid.num_owned
    points, weights = reference.quadrature(space.grid.dim, data.rule)
    a = data.sampled_diffusion[:owned]
    a_h = data.mean["diffusion"][:owned] @ reference.basis(space.degree, points).T
    return ((a - a_h) ** 2 / np.abs(a * a_h)).clip(max=1) @ weights
