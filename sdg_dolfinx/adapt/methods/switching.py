"""Foresees whether sampling will reach the tolerance sooner than more Galerkin steps.

Work is counted in solves at given ξ on the same mesh, not in seconds, so that a run is repeatable.
"""

from math import log, sqrt

from ...estimators.budget import Part
from ...estimators.sampled.check import REFUTED
from ...galerkin.approximation import Approximation
from ...policy.adaptivity import STEPS
from ...policy.estimation import ESTIMATION
from ...sampling.ensemble import LEAST_SAMPLES, PILOT_SAMPLES
from ..step import Continued, Step
from .sampling_method import MOST_SAMPLES


class Forecast:
    """Follows the steps of a Galerkin run that may have so many unknowns."""

    def __init__(self, max_dofs: int) -> None:
        self._max_dofs = max_dofs
        self._excesses: dict[int, float] = {}  # Of the stochastic error, by the number of indices.
        self._checks = 0  # Solves that failed checks have taken.

    def cause_to_sample(self, step: Step) -> str:
        """Return why sampling should take over after a step, if it should.

        Steps that double up to g times the present size cost 2 (g − 1) times the present one, and
        at least g times. A forecast of the size must be twice the limit to be sure.
        """
        budget = step.estimate.budget
        if budget.excess() <= 1 or not budget.tolerance:
            return ""
        u = step.estimate.approximation
        count = len(u.indices)
        excess = budget.excess(Part.STOCHASTIC)
        of_mesh = min(budget.excess(Part.SPATIAL) ** 2, 0.5)  # Its share of the squared tolerance.
        self._excesses[count] = excess / sqrt(1 - of_mesh)
        self._checks += step.estimate.solves if step.remark.endswith(REFUTED) else 0
        has_room = PILOT_SAMPLES * u.space.num_dofs <= self._max_dofs
        if not isinstance(step.outcome, Continued):
            is_stochastic = excess > 1 or count > 2 * PILOT_SAMPLES
            return step.outcome.reason if has_room and is_stochastic else ""

        solves = samples_needed(u, budget.sampling_tolerance)
        if solves > MOST_SAMPLES:
            return ""
        if self._checks > solves:
            return "solves at given ξ keep showing more error than was estimated"
        growth = growth_needed(self._excesses, count)
        work = _work(u) / (solves + STEPS.work_of_pilots)
        size = u.num_dofs / self._max_dofs
        # Such a set grows by KL terms, which samples need too, and by a mesh that resolves them.
        is_linear = count <= 2 * len(u.indices.variables) and not _heavy_tails(u)
        work_left = work * max(growth, 2 * (growth - 1))
        is_slower = not is_linear and work >= STEPS.trial and work_left >= 1
        will_not_fit = has_room and size >= STEPS.trial and size * growth > 2
        if not (is_slower or will_not_fit):
            return ""
        needed = f"about {count * growth:,.0f}" if count * growth < 10**6 else "over 1,000,000"
        return f"polynomials would take {needed} indices"


def growth_needed(excesses: dict[int, float], count: int) -> float:
    """Return the factor by which `count` indices must grow; 0 if they need not, or it is unknown.

    With excess ~ count^-r that is excess^(1/r), for the rate r since the set was half as large.
    """
    now = excesses[count]
    then = max((earlier for earlier in excesses if 2 * earlier <= count), default=0)
    if now <= 1 or not then:
        return 0.0
    rate = log(max(excesses[then], now) / now) / log(count / then)
    return float(now ** (1 / max(rate, STEPS.first_rate / 2)))


def samples_needed(u: Approximation, tolerance: float, scatter: float = 3.0) -> float:
    """Return n from tolerance = `scatter` n^-r, the bound on the relative error of a deviation.

    Scrambled Sobol' points show r = 0.9 in up to three variables, and 0.72 in more. A proposal
    density follows a heavy tail in one variable, but not one in each of many.
    """
    rate = 0.9 if len(u.indices.variables) <= 3 else 0.72
    return max((scatter / tolerance) ** (1 / rate), LEAST_SAMPLES) * max(_heavy_tails(u), 1)


def _work(u: Approximation) -> float:
    """Return what a step has cost, with its estimate."""
    matrices = len(u.space.couplings(u.indices.sparse)) - 1
    per_index = 1 + STEPS.work_per_iteration * u.iterations
    return len(u.indices) * per_index + STEPS.work_per_matrix * matrices


def _heavy_tails(u: Approximation) -> int:
    return sum(index == index[:1] * ESTIMATION.slow_degree for index in u.indices.sparse if index)
