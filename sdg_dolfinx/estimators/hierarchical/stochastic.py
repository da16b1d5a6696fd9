"""The stochastic error: what the candidates of the margin would add to a Galerkin solution."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...galerkin.approximation import Approximation
from ...galerkin.linear_system import LinearSystem
from ...galerkin.loads import load_on
from ...parallel import total
from ...policy.estimation import ESTIMATION
from ...ratios import ratio, ratios
from ..energy import EnergyNorm
from ..margin import Margin, Weights
from ..modes import Modes


@dataclass(frozen=True, eq=False)
class StochasticError:
    """The stochastic error.

    Attributes:
        margin: The candidates.
        candidates: Their modes.
        shift: What all missing indices would change in the active modes, (indices, owned, size).
        of_shift: Its squared energy, (owned cells,).
        by_cell: The squared energy of each candidate, (candidates, owned cells).
        candidate_energy: The same on all ranks, (candidates,).
        candidate_mass: Its squared L² norm, (candidates, owned cells).
        weights: How often each candidate counts in the energy.
        multiplicity: How often it counts in the variance.
        is_missing: Whether the solution lacks it.
    """

    margin: Margin
    candidates: Modes
    shift: np.ndarray
    of_shift: np.ndarray
    by_cell: np.ndarray
    candidate_energy: np.ndarray
    candidate_mass: np.ndarray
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

    def without(self, candidates: np.ndarray) -> "StochasticError":
        """Return what is left once some candidates count only for the others they stand for."""
        chosen = np.isin(np.arange(len(self.is_missing)), candidates)
        return replace(
            self,
            weights=Weights(*((part - chosen).clip(0) for part in self.weights)),
            multiplicity=self.multiplicity - chosen,
            is_missing=self.is_missing & ~chosen,
        )

    def index_shares(self, missing_share: np.ndarray) -> np.ndarray:
        """Return the candidates' shares in the errors of mean, deviation and energy (collective).

        A mode moves the mean by its energy. Its variance counts most in the cells where missing
        modes have the largest share of the deviation.
        """
        comm = self.candidates.space.mesh.comm
        energy = total(comm, self.parametric.sum() + self.truncation.sum())
        of_energy = ratios(self.candidate_energy, energy)
        variances = total(comm, self.candidate_mass @ missing_share)
        return np.array([of_energy, ratios(variances, self.multiplicity @ variances), of_energy])


def stochastic_error(
    u: Approximation, norm: EnergyNorm, spatial_error: float, reach: int
) -> StochasticError:
    """Solve at degree p with the candidates, no better than an L² `spatial_error` calls for.

    Collective. `reach` is that of the `Margin`.
    """
    space = u.space
    comm = space.mesh.comm
    energies = norm.contents(u.coefficients)
    masses = total(comm, space.squared_norms(u.coefficients).sum(axis=1))
    margin = Margin(u, energies, reach)
    e = _change(u, margin, np.sqrt(masses[1:].sum()), spatial_error)
    shift = e[: len(u.indices)]
    candidates = Modes.of_chaos(space, margin.candidates, e[len(u.indices) :])

    unmet = norm.layers.unmet(candidates, norm.jump_weight) * norm.scales.singularity_weights
    by_cell = norm.of_solution(candidates) + unmet
    candidate_energy = total(comm, by_cell.sum(axis=1))
    decays = margin.decays(np.r_[total(comm, energies.sum(axis=1)), candidate_energy])
    # However fine a mode of the diffusion is, its energy does not decay; a mesh may only hide it.
    rough = space.problem.data["diffusion"].inputs
    weights = margin.weights({z: decay for z, decay in decays.items() if z not in rough})
    shift *= ratio(sum(weights) @ candidate_energy, candidate_energy.sum())

    candidate_mass = candidates.squared_norms()
    masses = np.r_[masses, total(comm, candidate_mass.sum(axis=1))]
    return StochasticError(
        margin,
        candidates,
        shift,
        of_shift=norm.in_cells(shift).sum(axis=0),
        by_cell=by_cell,
        candidate_energy=candidate_energy,
        candidate_mass=candidate_mass,
        weights=weights,
        multiplicity=sum(margin.weights(margin.decays(masses))) * margin.chains(masses),
        is_missing=np.ones(len(candidate_energy), dtype=bool),
    )


def _change(u: Approximation, margin: Margin, deviation: float, spatial_error: float) -> np.ndarray:
    """Return what the candidates change, (indices and then candidates, owned cells, size)."""

    def allowed(size: float) -> float:
        # Missing modes change the deviation by their square, so that is what has to be accurate.
        change_of_deviation = ratio(size**2, max(size, deviation))
        return ESTIMATION.accuracy * max(change_of_deviation, spatial_error)

    if not margin.candidates:
        return np.zeros(u.coefficients.shape)
    indices = [*u.indices.sparse, *margin.candidates]
    load = load_on(u.space, indices)
    change = LinearSystem.of(u.space, indices, lazy=True).improve(load, u.coefficients, allowed)
    change[: len(u.indices)] -= u.coefficients
    return change
