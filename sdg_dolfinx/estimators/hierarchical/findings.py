"""What the two corrections show of a solution, and the estimate that follows from it."""

from dataclasses import dataclass, replace

import numpy as np

from ...galerkin.approximation import Approximation
from ...parallel import total
from ..energy import EnergyNorm
from ..estimate import Error, Estimate, Evidence, Indicators, Target, ratio
from ..modes import Modes, Split
from ..moments import Change, Moments
from ..spatial import SpatialError
from .stochastic import StochasticError


@dataclass(frozen=True, eq=False)
class Findings:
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
        cls, u: Approximation, norm: EnergyNorm, in_space: SpatialError, in_chaos: StochasticError
    ) -> "Findings":
        """Return those of a solution and its two errors."""
        moments = Moments(u.coefficients, in_space)
        shifted = moments.change_to(u.coefficients + in_chaos.shift)
        added = moments.quadrature.squares(in_chaos.leaders.values, in_chaos.multiplicity)
        missing = total(u.space.mesh.comm, in_chaos.parametric.sum() + in_chaos.truncation.sum())
        own = Modes.of_chaos(u.space, u.indices.sparse, u.coefficients)
        energy_norm = norm.complete(in_space.content + missing, own)
        return cls(u, in_space, in_chaos, moments, shifted, added, energy_norm)

    def taking(self, leaders: np.ndarray) -> "Findings":
        """Return them as if `u` had the modes of some leaders of first order, by their numbers."""
        in_chaos = self.in_chaos
        variance = self.moments.quadrature.squares(in_chaos.leaders.values[leaders])
        return replace(
            self,
            in_chaos=in_chaos.without(leaders),
            moments=self.moments.widened(variance),
            added=(self.added - variance).clip(0),
        )

    def estimate(self, target: Target) -> Estimate:
        """Return the errors, and the indicators for a target."""
        comm = self.u.space.mesh.comm
        in_space = self.in_space
        in_chaos = self.in_chaos
        moments = self.moments

        in_cells = np.add(*in_space.energy)
        of_data = np.add(*in_space.misfit)
        by_cell = np.array([in_cells, of_data, in_chaos.parametric, in_chaos.truncation])
        eta_h, eta_theta, eta_q, eta_z = np.sqrt(total(comm, by_cell.sum(axis=1))).tolist()

        from_chaos = self.shifted + Change(np.zeros(1), self.added)
        whole = moments.spatial + from_chaos
        norms = moments.norms(whole)
        misfit = ratio(eta_theta, self.energy_norm) ** 2  # In L² it is of second order.
        is_random = len(self.u.space.problem.variables) > 0

        def errors_with_space(change: Change) -> Split[float]:
            errors = moments.errors(change, norms, layers=True)
            return Split(errors.mean + misfit, (errors.fluctuation + misfit) * is_random)

        of_space_alone = errors_with_space(moments.spatial)
        of_chaos_alone = moments.errors(from_chaos, norms, layers=False)
        if target.name == "energy":
            cells = in_cells + of_data
            indices = in_chaos.leader_energy
            spatial = eta_h**2 + eta_theta**2
            stochastic = eta_q**2 + eta_z**2
        else:
            of_space = target.weighed(of_space_alone, norms)
            of_chaos = target.weighed(of_chaos_alone, norms)
            cells = in_space.cell_shares(of_space)
            indices = in_chaos.index_shares(of_chaos, moments.missing_share(self.added))
            spatial = sum(of_space)
            stochastic = sum(of_chaos)

        candidates, on_candidates = in_chaos.candidates(indices)
        energy_error = ratio(np.linalg.norm([eta_h, eta_theta, eta_q, eta_z]), self.energy_norm)
        return Estimate(
            eta_h,
            eta_theta,
            eta_q,
            eta_z,
            error=Error(*errors_with_space(whole), energy_error),
            norm=Error(*norms, self.energy_norm),
            by_cell=by_cell,
            indicators=Indicators(cells, candidates, on_candidates, spatial, stochastic),
            approximation=self.u,
            sharp=True,
            spatial=Error(*of_space_alone, ratio(np.hypot(eta_h, eta_theta), self.energy_norm)),
            stochastic=Error(*of_chaos_alone, ratio(np.hypot(eta_q, eta_z), self.energy_norm)),
            evidence=Evidence(in_space, moments, target.worth(norms)),
        )
