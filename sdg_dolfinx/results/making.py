"""The attributes of a `Result`, from what the solvers hold. Everything is collective."""

from typing import Any

import numpy as np

from ..adapt.history import empty
from ..adapt.step import Converged, Settings, Step
from ..chaos.polynomials import Chaos
from ..estimators.budget import Budget
from ..estimators.estimate import check_approximation
from ..estimators.field_budget import Error, FieldBudget
from ..estimators.goals.goal_budget import GoalBudget
from ..estimators.goals.goal_set import GoalSet
from ..fields.numbering import compact
from ..flux.flow import Flow, FluxOptions
from ..galerkin.approximation import Approximation
from ..galerkin.balance.ledger import Ledger
from ..galerkin.system import SpatialSystem
from ..problem.fluxes.flux_datum import caveats
from ..sampling.ensemble import Ensemble
from .basis import Polynomials
from .goals import goal_modes, results_of
from .samples import samples_of

UNKNOWN = Error(np.nan, np.nan, np.nan)


def of_approximation(
    u: Approximation, error: Error | None, norm: Error | None, history: np.ndarray | None
) -> dict[str, Any]:
    """Check the arguments of `Solution.of`, and return all attributes but the run's outcome."""
    check_approximation(u)
    for name, given in (("error", error), ("norm", norm)):
        if not isinstance(given, Error | None):
            raise TypeError(f"{name} must be the `{name}` of an estimate, not {given!r}")
    if history is not None and getattr(history, "dtype", None) != empty().dtype:
        raise TypeError(f"history must be the history of a run, not {type(history).__name__}")
    return {
        **of_space(u.space),
        **_of_polynomials(u, FluxOptions()),
        "error": error or UNKNOWN,
        "norm": norm or UNKNOWN,
        "history": empty() if history is None else history.view(np.recarray),
    }


def of_step(step: Step, settings: Settings) -> dict[str, Any]:
    """Return the attributes for a step of a run."""
    u = step.estimate.approximation
    budget = step.estimate.budget
    target = settings.target
    flux = flux_options(settings)
    held = (
        _of_polynomials(u, flux) if isinstance(u, Approximation) else _of_samples(u, flux, budget)
    )
    if isinstance(budget, FieldBudget):
        errors: dict[str, Any] = {"error": budget.error, "norm": budget.norm}
    else:
        assert isinstance(target, GoalSet) and isinstance(budget, GoalBudget)
        modes = goal_modes(target, u, held["coefficients"], held["outflow"], held["basis"])
        goals = results_of(target.goals, budget, modes, held["basis"])
        errors = {"error": UNKNOWN, "norm": UNKNOWN, "goals": goals}
    return of_space(u.space) | held | errors | of_outcome(step)


def of_outcome(step: Step) -> dict[str, Any]:
    """Return the attributes that say how the run has gone."""
    converged = isinstance(step.outcome, Converged)
    return {"history": step.history, "converged": converged, "reason": step.outcome.reason}


def flux_options(settings: Settings) -> FluxOptions:
    """Return what a run's settings mean for its flux."""
    rtol = settings.target.tolerance.rtol or FluxOptions.rtol
    return FluxOptions(rtol, settings.max_dofs, settings.seed)


def of_space(space: SpatialSystem) -> dict[str, Any]:
    """Return the attributes that do not depend on the method."""
    return {
        "refined_mesh": space.mesh,
        "degree": space.degree,
        "jumps": space.problem.jumps,
        "uncounted": caveats(space.problem.data.values()),
    }


def _of_polynomials(u: Approximation, flux: FluxOptions) -> dict[str, Any]:
    """Return the attributes that hold a Galerkin solution."""
    return {
        "coefficients": u.coefficients,
        "outflow": Ledger(u.space).modes(u),
        "basis": Polynomials(Chaos(*compact(u.space.problem.variables, u.indices))),
        "flux_source": Flow.of(u, flux),
    }


def _of_samples(u: Ensemble, flux: FluxOptions, budget: Budget) -> dict[str, Any]:
    """Return the attributes that hold a sampled solution."""
    modes = u.modes()
    tolerance = budget.sampling_tolerance * (1 if budget.tolerance else budget.share(budget.total))
    if tolerance == np.inf:  # The deviation is not part of the target.
        tolerance = flux.rtol
    return {
        "coefficients": modes.coefficients,
        "outflow": modes.outflow,
        "basis": samples_of(u, modes, tolerance),
        "flux_source": Flow.of(u, flux),
    }
