"""The stochastic error: what the leaders of the margin would add to a Galerkin solution."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...chaos.indices import Index
from ...galerkin.approximation import Approximation
from ...parallel import total
from ..energy import EnergyNorm
from ..estimate import ratio
from ..margin import Margin, Weights
from ..modes import Modes, Split
from .correction import ACCURACY, improved


@dataclass(frozen=True, eq=False)
class StochasticError:
    """The stochastic error.

    Attributes:
        margin: The leaders.
        leaders: Their modes.
        shift: What all missing indices would change in the active modes, (indices, owned, size).
        of_shift: Its squared energy, (owned cells,).
        by_cell: The squared energy of each leader, (leaders, owned cells).
        leader_energy: The same on all ranks, (leaders,).
        leader_mass: Its squared L² norm, (leaders, owned cells).
        weights: How often each leader counts in the energy.
        multiplicity: How often it counts in the variance.
        is_missing: Whether the solution lacks it.
    """

    margin: Margin
    leaders: Modes
    shift: np.ndarray
    of_shift: np.ndarray
    by_cell: np.ndarray
    leader_energy: np.ndarray
    leader_mass: np.ndarray
    weights: Weights
    multiplicity: np.ndarray
    is_missing: np.ndarray

    @cached_property
    def parametric(self) -> np.ndarray:
        """The squared energy error from missing polynomials, (owned cells,)."""
        return self.weights.parametric @ self.by_cell + self.of_shift

    @cached_property
    def truncation(self) -> np.ndarray:
        """The same from the inactive terms of untruncated fields."""
        return self.weights.truncation @ self.by_cell

    def without(self, leaders: np.ndarray) -> "StochasticError":
        """Return what is left once some leaders count only for the indices that they stand for."""
        chosen = np.isin(np.arange(len(self.is_missing)), leaders)
        return replace(
            self,
            weights=Weights(*((part - chosen).clip(0) for part in self.weights)),
            multiplicity=self.multiplicity - chosen,
            is_missing=self.is_missing & ~chosen,
        )

    def candidates(self, indicators: np.ndarray) -> tuple[list[Index], np.ndarray]:
        """Return the leaders that may join the index set, and their share of `indicators`."""
        return self.margin.candidates(indicators, self.is_missing)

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
        of_shift=norm.in_cells(shift).sum(axis=0),
        by_cell=by_cell,
        leader_energy=leader_energy,
        leader_mass=leader_mass,
        weights=weights,
        multiplicity=sum(margin.weights(margin.decays(masses))) * margin.chains(masses),
        is_missing=np.ones(len(leader_energy), dtype=bool),
    )


def _change(u: Approximation, margin: Margin, deviation: float, spatial_error: float) -> np.ndarray:
    """Return what the leaders change, (indices and then leaders, owned cells, size)."""

    def allowed(size: float) -> float:
        # Missing modes change the deviation by their square, so that is what has to be accurate.
        change_of_deviation = ratio(size**2, max(size, deviation))
        return ACCURACY * max(change_of_deviation, spatial_error)

    if not margin.leaders:
        return np.zeros(u.coefficients.shape)
    indices = [*u.indices.sparse, *margin.leaders]
    is_affine = not u.space.problem.nonaffine  # Other data get more coefficients with the leaders.
    change = improved(u.space, indices, u.coefficients, allowed, is_solved=is_affine)
    change[: len(u.indices)] -= u.coefficients
    return change
