"""The steps of the loop for the stochastic Galerkin method."""

from dataclasses import replace

import numpy as np

from ...estimators.budget import Part
from ...estimators.estimate import GalerkinEstimate
from ...estimators.finer.spatial_check import checked_in_space
from ...estimators.margin import HIGHEST_DEGREE
from ...estimators.sampled.check import checked_in_xi
from ...fields.numbering import input_name
from ...galerkin.approximation import Approximation
from ...galerkin.linear_system import conditioning
from ...galerkin.solver import solve_galerkin
from ...policy.adaptivity import SHARES
from ...policy.machine import RESOLVED
from ..planning import observed_rate, plan
from ..refining import Enlargement
from ..step import Continued, Settings, Stopped
from .calibration import Calibration

FINAL_RTOL = 1e-10  # Of the last solve, so that the result is the Galerkin solution, conservative.


class Galerkin:
    """A `Method` that expands in polynomials."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._target = settings.target
        self._calibration = Calibration()
        self._rtol = RESOLVED
        self._last: GalerkinEstimate | None = None  # Between two steps on the same mesh.

    def solve(self, guess: Approximation) -> Approximation:
        """Iterate until the algebraic error is far below the last step's error."""
        return solve_galerkin(guess, rtol=self._rtol)

    def estimate(self, u: Approximation) -> GalerkinEstimate:
        """Ask the target, and raise its estimate as far as earlier checks give reason to."""
        spare = self._settings.max_dofs - u.num_dofs
        room = spare // u.space.num_dofs if self._may_spare_work else 0
        last, self._last = self._last, None
        return self._calibration.applied(self._target.estimate(u, room, last))

    def check(self, estimate: GalerkinEstimate) -> GalerkinEstimate:
        """Compare with solves at given ξ, on finer meshes and on this one; bounds need no check."""
        seed = self._settings.seed
        checked = _polished(estimate)
        u = checked.approximation
        if checked.sharp:
            checked = checked_in_space(checked, self._target.changes, seed)
        if checked.sharp and checked.is_met and len(u.space.problem.variables):
            checked = checked_in_xi(checked, self._target.remainders(u), seed)
        if checked.is_met:
            checked = self._target.completed(checked, seed)
        self._calibration.learn(estimate, checked)
        return checked

    def mark(
        self, estimate: GalerkinEstimate, history: np.recarray
    ) -> Continued[Enlargement] | Stopped:
        """Mark cells and indices in bulk, and size the step to the tolerance and the budgets."""
        if obstacle := estimate.obstacle or _why_polynomials_fail(estimate):
            return Stopped(obstacle)
        rate = observed_rate(estimate, history)
        if estimate.extended:
            estimate = replace(estimate, budget=estimate.extended)
        return plan(estimate, self._settings, rate)

    def refine(self, estimate: GalerkinEstimate, plan: Enlargement) -> Approximation:
        """Carry the solution over to the next mesh and index set, as the guess there."""
        guess = plan.carry(estimate.approximation)
        share = SHARES.algebraic ** (1 if estimate.sharp else 2)  # A bound may be far too high.
        rtol = min(share * estimate.budget.algebraic_scale, SHARES.algebraic)
        condition = conditioning(guess.space.problem.variables, guess.indices.sparse)
        self._rtol = max(rtol / condition, FINAL_RTOL)
        if self._may_spare_work and estimate.sharp and not plan.refinement:
            self._last = estimate if estimate.lacks_only_indices(len(plan.indices)) else None
        return guess

    def finish(self, estimate: GalerkinEstimate) -> GalerkinEstimate:
        """Solve the last system in full, and compute what the target still lacks."""
        if estimate.is_provisional:
            estimate = self._target.estimate(estimate.approximation, room=0)
        return self._target.completed(_polished(estimate), self._settings.seed)

    @property
    def _may_spare_work(self) -> bool:
        """Whether the estimator may take its shortcuts: not once a check has refuted it."""
        return self._calibration.is_neutral and self._settings.strategy == "adaptive"


def _polished(estimate: GalerkinEstimate) -> GalerkinEstimate:
    u = estimate.approximation
    solved = solve_galerkin(u, rtol=FINAL_RTOL)
    iterations = u.iterations + solved.iterations
    return replace(estimate, approximation=replace(solved, iterations=iterations))


def _why_polynomials_fail(estimate: GalerkinEstimate) -> str:
    """Return why more polynomials are in vain, if they are."""
    u = estimate.approximation
    highest = max(u.indices.sparse, key=len)
    if len(highest) < HIGHEST_DEGREE or estimate.budget.excess(Part.STOCHASTIC) <= 1:
        return ""
    variables = u.space.problem.variables
    source, _ = variables.locate(max(highest, key=highest.count))
    return (
        f"polynomials of degree {len(highest)} in {input_name(variables, source)!r} do not "
        "converge: the variance may not exist, as when the diffusion can come near zero, or the "
        "solution is nearly discontinuous in that input"
    )
