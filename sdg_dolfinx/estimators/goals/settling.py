"""Computes a run's probabilities once the numbers that they are about are known well enough."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...chaos.polynomials import Chaos
from ...chaos.regression import fit
from ...fields.numbering import compact
from ...galerkin.approximation import Approximation
from ...galerkin.realisations import Draws
from ...galerkin.solver import one_thread
from ...sampling.design import first_design
from ...sampling.ensemble import Ensemble
from ...sampling.sampler import Sampler
from ...sampling.sequence import polynomials_at
from ..estimate import Errors
from ..sampled.check import reaching_terms
from .of_chaos import goal_modes
from .outcome import Chance
from .probability import FIRST_POINTS, Event
from .pursuit import Pursuit


@dataclass(frozen=True)
class Settlement[T: Errors]:
    """An estimate with its probabilities.

    Attributes:
        estimate: Its error is raised if one of them needs a finer mesh.
        solves: How many solves at given ξ they took.
        obstacle: Why no further step can bring one within its tolerance, if so.
    """

    estimate: T
    solves: int = 0
    obstacle: str = ""


@one_thread
def settled[T: Errors](
    pursuit: Pursuit, u: Approximation | Ensemble, estimate: T, seed: int
) -> Settlement[T]:
    """Compute the probabilities of a solution whose estimate meets the target (collective)."""
    found = estimate.goals
    if not (found and pursuit.probabilities):
        return Settlement(estimate)
    chances = {k: event.chance() for k, event in _events(pursuit, u, seed).items()}
    obstacle = ""
    needs_mesh = False
    for k, chance in chances.items():
        allowed = pursuit.allowed_chance(chance.value)
        if chance.error <= allowed:
            continue
        if chance.spatial > max(chance.sampling, allowed) / 2:
            pursuit.tighten(k, found, chance)
            needs_mesh = True
        else:
            obstacle = _why_unmet(str(pursuit.goals[k]), chance)
    found = replace(found, chances=chances)
    error = pursuit.error(found) if needs_mesh else estimate.error
    solves = sum(chance.solves for chance in chances.values())
    return Settlement(
        replace(estimate, goals=found, error=error), solves, "" if needs_mesh else obstacle
    )


def closing[T: Errors](
    pursuit: Pursuit | None, u: Approximation | Ensemble, estimate: T, seed: int
) -> Settlement[T]:
    """Compute the probabilities of a run that ends, unless that is done (collective)."""
    if not (pursuit and estimate.goals) or estimate.goals.chances:
        return Settlement(estimate)
    settlement = settled(pursuit, u, estimate, seed)
    return Settlement(replace(estimate, goals=settlement.estimate.goals), settlement.solves)


def _why_unmet(name: str, chance: Chance) -> str:
    if chance.error >= chance.value:
        bound = chance.value + chance.error
        return (
            f"{name} cannot be told from zero: it is below {bound:.2g}; give `atol` to accept that"
        )
    return f"{name} needs more than the {chance.solves:,} solves at given ξ that it may take"


def _events(pursuit: Pursuit, u: Approximation | Ensemble, seed: int) -> dict[int, Event]:
    variables = u.space.problem.variables
    if isinstance(u, Ensemble):
        sizes = 1 / np.where(np.ptp(u.observed, axis=0) > 0, np.ptp(u.observed, axis=0), np.inf)
        fitted = fit(*u.inputs_and_xi(), u.weights, u.observed, sizes)
        chaos = fitted.chaos
        modes = fitted.coefficients
        sampler = u.sampler
        design = u.design
    else:
        chaos = Chaos(*compact(variables, u.indices))
        modes = goal_modes(pursuit, u)
        sampler = Sampler.for_many(u.space)
        design = replace(first_design(u.space, FIRST_POINTS), terms=reaching_terms(u))

    def guide(position: int, draws: Draws) -> np.ndarray:
        return modes[:, position] @ polynomials_at(chaos, variables, draws)

    return {
        k: Event(pursuit, k, partial(guide, k), sampler, design, seed)
        for k in pursuit.probabilities
    }
