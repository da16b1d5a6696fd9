"""Computes a run's probabilities once the numbers that they are about are known well enough."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...chaos.polynomials import Chaos
from ...chaos.regression import fit
from ...fields.numbering import compact
from ...galerkin.approximation import Approximation
from ...galerkin.realisations import Draws
from ...policy.adaptivity import SHARES
from ...ratios import ratio, ratios
from ...sampling.design import first_design
from ...sampling.ensemble import LEAST_SAMPLES, Ensemble
from ...sampling.sampler import Sampler
from ...sampling.sequence import polynomials_at
from ..budget import Part
from ..estimate import Estimate
from ..goals.goal_budget import GoalBudget, ProbabilityEstimate
from ..goals.goal_set import GoalSet
from ..sampled.check import reaching_terms
from .probability import Event


def with_probabilities[E: Estimate](goals: GoalSet, estimate: E, seed: int) -> E:
    """Return an estimate with its probabilities, unless it has them (collective).

    If one misses its tolerance because of the mesh, the spatial error of its number is raised
    beyond what is allowed. If one misses it otherwise, that is an obstacle.
    """
    budget = estimate.budget
    assert isinstance(budget, GoalBudget)
    if budget.probabilities or not goals.thresholds:
        return estimate
    shortfalls = np.broadcast_to(estimate.shortfall, len(goals.goals)).clip(1, 30)
    events = _events(goals, estimate.approximation, seed, shortfalls, _least_shifts(budget))
    found = {k: event.probability() for k, event in events}
    coarseness = np.zeros(len(goals.goals))
    obstacle = ""
    for k, probability in found.items():
        allowed = float(goals.tolerance.allowed(probability.value))
        if probability.error <= allowed:
            continue
        room = SHARES.space * max(allowed, probability.sampling)
        if probability.spatial > room:
            coarseness[k] = np.clip(probability.spatial / room, 2, 8)  # A step or two's worth.
        else:
            obstacle = _why_unmet(str(goals.goals[k]), probability)

    spatial = budget.scaled(Part.SPATIAL) + np.finfo(float).eps
    raised = coarseness * ratios(spatial, spatial.max(axis=0)) * budget.allowed
    return replace(
        estimate,
        budget=replace(budget, probabilities=found).raised(Part.SPATIAL, raised),
        solves=estimate.solves + sum(probability.solves for probability in found.values()),
        obstacle="" if coarseness.any() else obstacle,
    )


def _least_shifts(budget: GoalBudget) -> dict[int, float]:
    """Return the spatial error of each number's mean; of a lower threshold, in proportion."""
    errors, _ = budget.of(Part.SPATIAL)
    sizes, _ = budget.norms
    return {k: errors[k] * min(ratio(abs(c), sizes[k]), 1) for k, c in budget.thresholds.items()}


def _why_unmet(name: str, found: ProbabilityEstimate) -> str:
    if found.error >= found.value:
        bound = found.value + found.error
        return (
            f"{name} cannot be told from zero: it is below {bound:.2g}; give `atol` to accept that"
        )
    return f"{name} needs more than the {found.solves:,} solves at given ξ that it may take"


def _events(
    goals: GoalSet,
    u: Approximation | Ensemble,
    seed: int,
    shortfalls: np.ndarray,
    shifts: dict[int, float],
) -> list[tuple[int, Event]]:
    """Return the events by position, with the chaos or a fit to the samples as their surrogate."""
    variables = u.space.problem.variables
    if isinstance(u, Ensemble):
        sizes = ratios(np.ones(len(goals.goals)), np.ptp(u.observed, axis=0))
        fitted = fit(*u.inputs_and_xi(), u.weights, u.observed, sizes)
        chaos = fitted.chaos
        modes = fitted.coefficients
        sampler = u.sampler
        design = u.design
    else:
        chaos = Chaos(*compact(variables, u.indices))
        modes = goals.modes(u)
        sampler = Sampler.for_many(u.space)
        design = replace(first_design(u.space, LEAST_SAMPLES), terms=reaching_terms(u))

    def surrogate(position: int, draws: Draws) -> np.ndarray:
        return modes[:, position] @ polynomials_at(chaos, variables, draws)

    return [
        (k, Event(goals, k, partial(surrogate, k), sampler, design, seed, shortfalls[k], shifts[k]))
        for k in goals.thresholds
    ]
