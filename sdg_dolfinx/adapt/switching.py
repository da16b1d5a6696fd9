"""Foresees whether sampling will reach the tolerance sooner than more Galerkin steps.

Work is counted in solves at given ξ on the same mesh, not in seconds, so that a run is repeatable.
"""

from math import log

from ..estimators.estimate import Target
from ..sampling.ensemble import LEAST_KEPT
from .loop import Step
from .planning import Settings
from .refining import Proposal
from .sampling_loop import LEAST_COUNT, MOST_COUNT

# The work of a Galerkin step, with its estimate.
PER_INDEX = 1.0
PER_ITERATION = 0.35  # For each index.
PER_VARIABLE = 1.5
WHOLE_RUN = 2.0  # Times its last step.
# Sampling takes about (SCATTER / tolerance) ** (1 / rate) solves, and its pilots some more.
SCATTER = 3.0
FEW_VARIABLES = 3
RATE_IF_FEW = 0.9
RATE_IF_MANY = 0.72
PILOTS = 500
HEAVY_DEGREE = 3  # A variable that needs it has a heavy tail.

CHAOS_SHARE = 0.7  # Of the tolerance: what the spatial error leaves to the stochastic one.
SPAN = 2  # The rate is measured over this much growth of the index set, ...
SLOWEST_RATE = 0.1  # ... and taken to be at least this.
# Indices for each variable. With fewer, and no heavy tail, the set grows by KL terms, which samples
# need too, and a mesh that resolves them.
FEW_PER_VARIABLE = 2
TRIAL = 0.15  # Of sampling's work: until a step costs as much, its rate may yet pick up.
BUDGET_TRIAL = 0.1  # The same, of `max_dofs`.
OVERRUN = 2.0  # Times `max_dofs`: a forecast of so many unknowns is beyond doubt.
COUNTLESS = 10**6  # Indices: a greater forecast only says that the error has not been falling.


class Forecast:
    """Follows the steps of a Galerkin run."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._errors: dict[int, float] = {}  # Stochastic, over its share, by number of indices.
        self._checks = 0  # Solves that failed checks have taken.

    def cause_to_sample(self, step: Step) -> str:
        """Return why sampling should take over after a step, if it should."""
        estimate = step.estimate
        target = self._settings.target
        if target.is_met(estimate) or not (target.rtol or target.atol):
            return ""
        row = step.history[-1]
        excess = target.excess(estimate.stochastic, estimate.norm)
        self._errors[row.num_indices] = excess / CHAOS_SHARE
        self._checks += row.solves if step.remark else 0
        budget = self._settings.max_dofs
        has_room = LEAST_KEPT * row.spatial_dofs <= budget
        if not isinstance(step.sequel, Proposal):
            is_stochastic = excess > 1 or row.num_indices > 2 * LEAST_KEPT
            return step.reason if has_room and is_stochastic else ""

        solves = _samples_needed(step, target)
        if solves > MOST_COUNT:
            return ""
        if self._checks > solves:
            return "solves at given ξ keep showing more error than was estimated"
        growth = self._growth_needed(row.num_indices)
        work = _work(step)
        is_linear = row.num_indices <= FEW_PER_VARIABLE * row.num_variables and not _heavy_tails(
            step
        )
        is_slower = (
            not is_linear
            and work >= TRIAL * (solves + PILOTS)
            and WHOLE_RUN * work * growth >= solves + PILOTS
        )
        will_not_fit = row.dofs > BUDGET_TRIAL * budget and row.dofs * growth > OVERRUN * budget
        if is_slower or (will_not_fit and has_room):
            return f"polynomials would take {_about(row.num_indices * growth)} indices"
        return ""

    def _growth_needed(self, indices: int) -> float:
        """Return the factor by which the index set has to grow, at the rate so far."""
        now = self._errors[indices]
        earlier = [count for count in self._errors if SPAN * count <= indices]
        if now <= 1 or not earlier:
            return 0.0
        then = max(earlier)
        rate = log(max(self._errors[then], now) / now) / log(indices / then)
        return float(now ** (1 / max(rate, SLOWEST_RATE)))


def _about(count: float) -> str:
    return f"about {count:,.0f}" if count < COUNTLESS else f"over {COUNTLESS:,}"


def _work(step: Step) -> float:
    """Return what a step has cost, with its estimate."""
    row = step.history[-1]
    problem = step.u.space.problem
    matrices = row.num_variables
    if problem.nonaffine:  # Such data have matrices for products of variables too.
        matrices = max(matrices, len(problem.expansions.on(step.u.indices.sparse).G))
    return row.num_indices * (PER_INDEX + PER_ITERATION * row.iterations) + PER_VARIABLE * matrices


def _samples_needed(step: Step, target: Target) -> float:
    if target.name == "energy":  # Every sample is right on its own.
        return LEAST_COUNT
    indices = step.u.indices
    rate = RATE_IF_FEW if len(indices.variables) <= FEW_VARIABLES else RATE_IF_MANY
    solves = (SCATTER / target.tolerance(step.estimate.norm.std)) ** (1 / rate)
    # Tilts follow a heavy tail in one variable, but not one in each of many.
    return max(solves, LEAST_COUNT) * max(_heavy_tails(step), 1)


def _heavy_tails(step: Step) -> int:
    return sum(index == index[:1] * HEAVY_DEGREE for index in step.u.indices.sparse if index)
