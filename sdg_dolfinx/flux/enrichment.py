"""Enriches the index set of a solution until it holds the flux too, by the loop of any run.

The flux often needs more: under a uniform random conductivity, the head does not vary at all.
"""

from dataclasses import dataclass
from itertools import compress

from mpi4py import MPI

import numpy as np

from ..adapt import history as histories
from ..adapt.loop import steps
from ..adapt.memory import over_budget
from ..adapt.refining import Enlargement
from ..adapt.step import Continued, Stopped
from ..estimators.budget import Part, Tolerance
from ..estimators.estimate import Estimate
from ..estimators.field_budget import FieldBudget
from ..galerkin.approximation import Approximation
from ..galerkin.solver import one_thread, solve_galerkin
from ..linalg.failures import LinearSolveError
from ..parallel import bulk
from ..sampling.ensemble import LEAST_SAMPLES
from .flux_modes import CONSERVING, ChaosFlux, FluxModes, FluxOptions, fitted_modes, modes_of
from .raviart_thomas import Reconstruction


@one_thread
def enriched_modes(u: Approximation, limits: FluxOptions) -> FluxModes:
    """Return the flux of a Galerkin solution, with more indices if it needs them (collective)."""
    modes = None
    try:
        for step in steps(_Enrichment(u, limits), u, histories.empty()):
            assert isinstance(step.estimate, _FluxEstimate)
            modes = modes_of(step.estimate.approximation, limits.rtol, step.estimate.flux)
    except (LinearSolveError, ValueError):  # High degrees reach where the scheme is not stable.
        if modes is None:
            raise
        fitted = fitted_modes(u.space, 2 * LEAST_SAMPLES, limits)
        return fitted if fitted.misfit < modes.misfit else modes
    assert modes
    return modes


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class _FluxEstimate(Estimate[Approximation]):
    flux: ChaosFlux


class _Enrichment:
    """A `Method` that adds indices on a fixed mesh, up to twice as many or to `few` if more."""

    def __init__(self, u: Approximation, limits: FluxOptions, few: int = 128) -> None:
        self._reconstruction = Reconstruction(u.space)
        self._limits = limits
        self._most = max(2 * len(u.indices), few)

    def solve(self, guess: Approximation) -> Approximation:
        return solve_galerkin(guess, rtol=CONSERVING)

    def estimate(self, u: Approximation) -> _FluxEstimate:
        """Return what the polynomials miss, in the mean square over ξ, as an energy error."""
        flux = ChaosFlux.of(u, self._reconstruction)
        errors = np.array([0, 0, flux.error])
        budget = FieldBudget(
            tolerance=Tolerance(self._limits.rtol),
            parts={Part.POLYNOMIALS: errors},
            total=errors,
            name="energy",
            norms=np.array([0, 0, flux.norm]),
        )
        return _FluxEstimate(approximation=u, budget=budget, cell_shares=np.empty(0), flux=flux)

    def mark(
        self,
        estimate: _FluxEstimate,
        history: np.recarray,
        share: float = 0.9,
        most_steps: int = 12,
    ) -> Continued[Enlargement] | Stopped:
        u = estimate.approximation
        candidates, missed = estimate.flux.margin.eligible(estimate.flux.missed)
        indices = u.indices.enriched(compress(candidates, bulk(MPI.COMM_SELF, missed, share)))
        if not len(u.indices) < min(len(indices), self._most) or len(history) + 1 >= most_steps:
            return Stopped("solves at given ξ cost less than more indices")
        too_large = over_budget(len(indices) * u.space.num_dofs, self._limits.max_dofs)
        return too_large or Continued(Enlargement(u.space.mesh, indices, None))

    def refine(self, estimate: _FluxEstimate, plan: Enlargement) -> Approximation:
        return plan.carry(estimate.approximation)

    def check(self, estimate: _FluxEstimate) -> _FluxEstimate:
        return estimate

    finish = check
