"""The paper's Algorithm 1: solve, estimate, mark, refine."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from ..estimators.estimate import Estimate, Target, ratio
from ..galerkin.approximation import Approximation
from ..galerkin.solver import solve_galerkin
from .history import extended
from .planning import Settings, plan
from .refining import Proposal

ALGEBRAIC = 1e-2  # Of the last step's error: what a linear solve may leave.
FIRST_RTOL = 1e-8  # Of the first linear solve, when no error is known.
FINAL_RTOL = 1e-10  # Of the last, so that the result is the Galerkin solution and conservative.


@dataclass(frozen=True, eq=False)
class Step:
    """A finished step. It keeps its mesh and matrices alive, so do not collect steps.

    Attributes:
        u: The solution.
        estimate: Its error.
        history: A row for each step so far.
        converged: Whether the target is met.
        sequel: The next mesh and index set, or why the run ends here.
    """

    u: Approximation
    estimate: Estimate
    history: np.recarray
    converged: bool
    sequel: Proposal | str

    @property
    def reason(self) -> str:
        """Why the run ends here; empty if it goes on."""
        return self.sequel if isinstance(self.sequel, str) else ""


def steps(u: Approximation, settings: Settings, history: np.recarray) -> Iterator[Step]:
    """Yield the steps from a guess until the target is met or none can follow (collective)."""
    rtol = FIRST_RTOL
    start = perf_counter()
    while True:
        u = solve_galerkin(u, rtol=rtol)
        estimate = settings.estimator(u, settings.target)
        converged = settings.target.excess(estimate.error, estimate.norm) <= 1
        sequel = "the tolerance is met" if converged else plan(estimate, settings, history)
        if isinstance(sequel, str):
            polished = solve_galerkin(u, rtol=FINAL_RTOL)
            u = replace(polished, iterations=u.iterations + polished.iterations)
        history = extended(history, u, estimate, u.space.mesh.comm.bcast(perf_counter() - start))
        yield Step(u, estimate, history, converged, sequel)
        if isinstance(sequel, str):
            return
        start = perf_counter()
        u = sequel.carry(u)
        rtol = _solver_tolerance(estimate, settings.target)
        del estimate  # Frees the last mesh before the next is factorised.


def _solver_tolerance(estimate: Estimate, target: Target) -> float:
    """Return a relative tolerance that lies well below the errors that count."""
    error = estimate.error
    norm = estimate.norm
    errors = [error.energy, error.mean]
    if error.std and target.name == "moments":
        errors.append(error.std * ratio(norm.std, norm.mean))
    margin = ALGEBRAIC if estimate.sharp else ALGEBRAIC**2  # A bound may be far above the error.
    return float(np.clip(margin * np.nanmin(errors), FINAL_RTOL, ALGEBRAIC))
