"""A solution with its two corrections, and the estimate that follows from them."""

from dataclasses import dataclass, replace

import numpy as np

from ...galerkin.approximation import Approximation
from ...parallel import total
from ...ratios import ratio
from ..budget import Part, Tolerance
from ..energy import EnergyNorm
from ..estimate import FieldEstimate
from ..field_budget import ENERGY, FieldBudget
from ..modes import Modes
from ..moments import Change, Moments, misfit_errors
from ..spatial import SpatialError
from .stochastic import StochasticError


@dataclass(frozen=True, eq=False)
class Corrected:
    """Both corrections of a solution. Methods are collective.

    Attributes:
        u: The solution.
        in_space: Its spatial error.
        in_chaos: Its stochastic error.
        moments: Its moments.
        shifted: What the missing indices change in those through the active modes.
        added: The variance of their own modes, (owned cells, points).
        energy_norm: That of the corrected solution.
    """

    u: Approximation
    in_space: SpatialError
    in_chaos: StochasticError
    moments: Moments
    shifted: Change
    added: np.ndarray
    energy_norm: float

    @classmethod
    def of(
        cls,
        u: Approximation,
        norm: EnergyNorm,
        in_space: SpatialError,
        in_chaos: StochasticError,
        moments: Moments,
    ) -> "Corrected":
        """Return those of a solution, its two errors and its moments."""
        shifted = moments.change_to(u.coefficients + in_chaos.shift)
        added = moments.quadrature.squares(in_chaos.candidates.values, in_chaos.multiplicity)
        missing = total(u.space.mesh.comm, in_chaos.parametric.sum() + in_chaos.truncation.sum())
        own = Modes.of_chaos(u.space, u.indices.sparse, u.coefficients)
        energy_norm = norm.complete(sum(in_space.content) + missing, own)
        return cls(u, in_space, in_chaos, moments, shifted, added, energy_norm)

    def taking(self, candidates: np.ndarray) -> "Corrected":
        """Return them as if `u` had the modes of some first-order candidates, by their numbers."""
        in_chaos = self.in_chaos
        variance = self.moments.quadrature.squares(in_chaos.candidates.values[candidates])
        return replace(
            self,
            in_chaos=in_chaos.without(candidates),
            moments=self.moments.widened(variance),
            added=(self.added - variance).clip(0),
        )

    def estimate(self, name: str, tolerance: Tolerance) -> FieldEstimate:
        """Return the errors and their places, for the target of a name."""
        in_space = self.in_space
        in_chaos = self.in_chaos
        moments = self.moments
        spatial = np.sum([in_space.energy, in_space.misfit], axis=1)
        by_cell = np.array([*spatial, in_chaos.parametric, in_chaos.truncation])
        etas = np.sqrt(total(self.u.space.mesh.comm, by_cell.sum(axis=1)))
        eta_h, eta_theta, eta_q, eta_z = etas

        from_chaos = self.shifted + Change(np.zeros(1), self.added)
        whole = moments.spatial + from_chaos
        norms = np.r_[moments.norms(whole), self.energy_norm]
        is_random = len(self.u.space.problem.variables) > 0
        data = misfit_errors(eta_theta, norms, is_random)
        stochastic = moments.errors(from_chaos, layers=False)
        truncated = ratio(eta_z, np.hypot(eta_q, eta_z))  # The moments share it as the energy does.
        parts = {
            Part.SPACE: np.r_[moments.errors(moments.spatial, layers=True), eta_h],
            Part.DATA: data,
            Part.POLYNOMIALS: np.r_[np.sqrt(1 - truncated**2) * stochastic, eta_q],
            Part.TRUNCATION: np.r_[truncated * stochastic, eta_z],
        }
        errors = np.r_[moments.errors(whole, layers=True) + data[:ENERGY], np.linalg.norm(etas)]
        shares = in_chaos.index_shares(moments.missing_share(self.added))
        candidates, index_shares = in_chaos.margin.eligible(shares, in_chaos.is_missing)
        return FieldEstimate(
            approximation=self.u,
            budget=FieldBudget(
                tolerance=tolerance,
                parts=parts,
                total=errors,
                name=name,
                norms=norms,
                fluctuation=in_space.content.fluctuation**0.5,
            ),
            cell_shares=in_space.cell_shares(),
            in_space=in_space,
            candidates=candidates,
            index_shares=index_shares,
            by_cell=by_cell,
            spatial_change=moments.spatial,
        )
