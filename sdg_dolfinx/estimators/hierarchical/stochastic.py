"""The stochastic error: what the leaders of the margin would add to a Galerkin solution."""

from dataclasses import dataclass

import numpy as np

from ...galerkin.approximation import Approximation
from ...parallel import total
from ..energy import EnergyNorm
from ..estimate import ratio
from ..margin import Margin
from ..modes import Modes, Split
from .correction import ACCURACY, improved


@dataclass(frozen=True, eq=False)
class StochasticError:
    """The stochastic error.

    Attributes:
        margin: The leaders.
        leaders: Their modes.
        shift: What all missing indices would change in the active modes, (indices, owned, size).
        parametric: The squared energy error from missing polynomials, (owned cells,).
        truncation: The same from the inactive terms of untruncated fields.
        leader_energy: The squared energy of each leader.
        leader_mass: Its squared L² norm, (leaders, owned cells).
        multiplicity: How often each leader counts in the variance.
    """

    margin: Margin
    leaders: Modes
    shift: np.ndarray
    parametric: np.ndarray
    truncation: np.ndarray
    leader_energy: np.ndarray
    leader_mass: np.ndarray
    multiplicity: np.ndarray

    def index_shares(self, errors: Split[float], missing_share: np.ndarray) -> np.ndarray:
        """Share out squared errors of mean and deviation over the leaders (collective).

        A mode moves the mean by its energy. Its variance counts most in the cells where missing
        modes have the largest share of the deviation.
        """
        comm = self.leaders.space.mesh.comm
        energy = total(comm, self.parametric.sum() + self.truncation.sum())
        variances = total(comm, self.leader_mass @ missing_share)
        of_mean = ratio(errors.mean, energy) * self.leader_energy
        of_std = ratio(errors.fluctuation, self.multiplicity @ variances) * variances
        return of_mean + of_std


def stochastic_error(u: Approximation, norm: EnergyNorm, spatial_error: float) -> StochasticError:
    """Solve at degree p with the leaders, no better than the L² `spatial_error` (collective)."""
    space = u.space
    comm = space.mesh.comm
    energies = norm.in_cells(u.coefficients)
    masses = total(comm, space.squared_norms(u.coefficients).sum(axis=1))
    margin = Margin(u, energies)
    e = _change(u, margin, np.sqrt(masses[1:].sum()), spatial_error)
    shift = e[: len(u.indices)]
    leaders = Modes.of_chaos(space, margin.leaders, e[len(u.indices) :])

    unmet = norm.layers.unmet(leaders, norm.jump_weight) * norm.scales.singularity_weights
    by_cell = norm.of_solution(leaders) + unmet
    leader_energy = total(comm, by_cell.sum(axis=1))
    decays = margin.decays(np.r_[total(comm, energies.sum(axis=1)), leader_energy])
    # However fine a mode of the diffusion is, its energy does not decay; a mesh may only hide it.
    rough = space.problem.data["diffusion"].inputs
    weights = margin.weights({z: decay for z, decay in decays.items() if z not in rough})
    shift *= ratio(sum(weights) @ leader_energy, leader_energy.sum())

    leader_mass = leaders.squared_norms()
    masses = np.r_[masses, total(comm, leader_mass.sum(axis=1))]
    return StochasticError(
        margin,
        leaders,
        shift,
        parametric=weights.parametric @ by_cell + norm.in_cells(shift).sum(axis=0),
        truncation=weights.truncation @ by_cell,
        leader_energy=leader_energy,
        leader_mass=leader_mass,
        multiplicity=sum(margin.weights(margin.decays(masses))) * margin.chains(masses),
    )


def _change(u: Approximation, margin: Margin, deviation: float, spatial_error: float) -> np.ndarray:
    """Return what the leaders change, (indices and then leaders, owned cells, size)."""

    def allowed(size: float) -> float:
        # Missing modes change the deviation by their square, so that is what has to be accurate.
        change_of_deviation = ratio(size**2, max(size, deviation))
        return ACCURACY * max(change_of_deviation, spatial_error)

    if not margin.leaders:
        return np.zeros(u.coefficients.shape)
    change = improved(u.space, [*u.indices.sparse, *margin.leaders], u.coefficients, allowed)
    change[: len(u.indices)] -= u.coefficients
    return change
