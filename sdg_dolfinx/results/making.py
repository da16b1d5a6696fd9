"""The attributes of a `Result`, from what the solvers hold. Everything is collective."""

from typing import Any

import numpy as np

from ..adapt.history import empty, without_field_errors
from ..adapt.planning import Settings
from ..adapt.step import RunStep
from ..chaos.polynomials import Chaos
from ..estimators.estimate import Error, check_approximation
from ..fields.numbering import compact
from ..flux.flow import TOLERANCE, Flow
from ..galerkin.approximation import Approximation
from ..galerkin.outflow import first_mesh_outflow
from ..galerkin.system import SpatialSystem
from ..problem.fluxes.flux_datum import caveats
from ..sampling.ensemble import Ensemble
from .basis import Polynomials
from .goals import results_of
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
        **_of_space(u.space),
        **_of_polynomials(u, TOLERANCE),
        "error": error or UNKNOWN,
        "norm": norm or UNKNOWN,
        "history": empty() if history is None else history.view(np.recarray),
    }


def of_step(step: RunStep, settings: Settings) -> dict[str, Any]:
    """Return the attributes for a step of a run."""
    u = step.u
    found = step.estimate
    target = settings.target
    flux_tolerance = target.rtol or TOLERANCE
    if isinstance(u, Approximation):
        held = _of_polynomials(u, flux_tolerance)
    else:
        held = _of_samples(u, flux_tolerance, target.tolerance(found.norm.std) or found.error.std)
    errors: dict[str, Any] = {"error": found.error, "norm": found.norm}
    if settings.pursuit and found.goals:
        modes = settings.pursuit.functionals(u.space)(held["coefficients"], held["outflow"])
        goals = results_of(settings.pursuit, found.goals, modes, held["basis"])
        errors = {"error": UNKNOWN, "norm": UNKNOWN, "goals": goals}
    return {
        **_of_space(u.space),
        **held,
        **errors,
        "history": without_field_errors(step.history),
        "converged": step.converged,
        "reason": step.reason or "the run had not ended",
    }


def _of_space(space: SpatialSystem) -> dict[str, Any]:
    """Return the attributes that do not depend on the method."""
    return {
        "refined_mesh": space.mesh,
        "degree": space.degree,
        "jumps": space.problem.jumps,
        "uncounted": caveats(space.problem.data.values()),
    }


def _of_polynomials(u: Approximation, flux_tolerance: float) -> dict[str, Any]:
    """Return the attributes that hold a Galerkin solution."""
    return {
        "coefficients": u.coefficients,
        "outflow": first_mesh_outflow(u),
        "basis": Polynomials(Chaos(*compact(u.space.problem.variables, u.indices))),
        "flow": Flow.of(u.space, flux_tolerance, (u.indices, u.coefficients)),
    }


def _of_samples(u: Ensemble, flux_tolerance: float, tolerance: float) -> dict[str, Any]:
    """Return the attributes that hold a sampled solution."""
    modes = u.modes()
    return {
        "coefficients": modes.coefficients,
        "outflow": modes.outflow,
        "basis": samples_of(u, modes, tolerance),
        "flow": Flow.of(u.space, flux_tolerance, samples=len(u.weights)),
    }
