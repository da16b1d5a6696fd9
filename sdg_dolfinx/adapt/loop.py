"""Algorithm 1 of Çiloğlu and Yücel: solve, estimate, mark, refine. Every method runs through it."""

from collections.abc import Iterator
from time import perf_counter
from typing import Any, Protocol

import numpy as np

from ..estimators.estimate import Estimate
from .history import extended
from .step import Continued, Converged, Step, Stopped


class Method[E: Estimate, Plan](Protocol):
    """The steps of the loop, as `Galerkin` and `Sampling` take them. All are collective."""

    def solve(self, start: Any, /) -> Any:
        """Return the solution, from the first start or from what `refine` returned."""

    def estimate(self, u: Any, /) -> E:
        """Return its error budget, with the cells and indices that each part lies on."""

    def check(self, estimate: E, /) -> E:
        """Return an estimate that meets the target, raised to what independent solves show."""

    def mark(self, estimate: E, history: np.recarray, /) -> Continued[Plan] | Stopped:
        """Return what to refine and enrich, or why the run must end, as at `max_dofs`."""

    def refine(self, estimate: E, plan: Plan, /) -> Any:
        """Return the start of the next step."""

    def finish(self, estimate: E, /) -> E:
        """Return the best result of a run that ends short of its target."""


def steps(method: Method, u: Any, history: np.recarray) -> Iterator[Step]:
    """Yield the steps from a start until the target is met or none can follow (collective)."""
    began = perf_counter()
    while True:
        u = method.solve(u)  # Line 2.
        estimate = method.estimate(u)  # Line 3.
        if estimate.is_met:
            estimate = method.check(estimate)  # Ours: the paper trusts its estimate.
        outcome = Converged() if estimate.is_met else method.mark(estimate, history)  # Lines 4, 7.
        if isinstance(outcome, Stopped):
            estimate = method.finish(estimate)

        history = extended(history, estimate, perf_counter() - began)
        yield Step(estimate, history, outcome, estimate.remark)
        if not isinstance(outcome, Continued):
            return  # Line 5.

        began = perf_counter()
        u = method.refine(estimate, outcome.plan)  # Lines 8 to 12.
        del estimate, outcome  # Frees the last mesh before the next is factorised.
