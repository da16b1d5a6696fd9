"""What finer meshes show of the spatial errors of some goals, whatever the estimator has seen."""

import numpy as np

from ...policy.estimation import ESTIMATION, SAMPLING
from ...ratios import ratios
from ...sampling.ensemble import SMALL_PART
from ...sampling.scatter import SCRAMBLINGS, Scatter, by_scrambling
from ..budget import Part
from ..goals.goal_budget import GoalBudget
from ..goals.goal_set import GoalSet
from ..sampled.check import RIGOURS
from .levels import ENDLESS, Levels, geometric_sum


def goal_changes(
    goals: GoalSet, budget: GoalBudget, levels: Levels, most: int = 128
) -> dict[Part, np.ndarray]:
    """Return the errors at singular points and the whole spatial ones (collective).

    The points double, up to the `most`, until their scatter does not matter to the outcome.
    """
    functionals = [goals.functionals(sampler.space) for sampler in levels.samplers]
    _, std = budget.moments
    is_random = len(levels.samplers[0].space.problem.variables) > 0
    values = np.empty((len(functionals), 0, len(std)))
    weights = np.empty(0)
    slowest = np.where(functionals[0].is_flux, ENDLESS, levels.slowest)  # A flux may be infinite.
    while True:
        stop = max(2 * len(weights), SCRAMBLINGS)
        for start in range(len(weights), stop, SCRAMBLINGS):
            count = SCRAMBLINGS if is_random else 1
            solved = list(levels.solve(start, start + count, SAMPLING.pilot_accuracy * SMALL_PART))
            found = [f(s.values, s.outflow) for f, s in zip(functionals, solved, strict=True)]
            valid = np.all([each.valid for each in solved], axis=0)
            values = np.hstack([values, np.repeat(found, SCRAMBLINGS // count, axis=1)])
            weights = np.r_[weights, valid.repeat(SCRAMBLINGS // count)]

        graded, halving = levels.split(values * weights[:, None])
        singular = np.zeros(halving.shape)
        if levels.is_graded:
            first, second = np.linalg.norm(graded, axis=1)
            singular = graded[0] + geometric_sum(first, second, slowest) * graded[1]
        change = singular + halving / (1 - ESTIMATION.saturation)
        errors, noise = _moment_errors(values[0], change, std)
        is_refuted = budget.raised(Part.SPATIAL, (errors - noise).clip(0)).excess() > 1
        slack = RIGOURS[-1].slack
        is_confirmed = budget.raised(Part.SPATIAL, errors + 2 * noise).excess() <= slack
        has_seen_all = (2 * values[0].std(axis=0) >= std - budget.allowed[1]).all()
        if is_refuted or (is_confirmed and has_seen_all) or stop >= most:
            at_singular, _ = _moment_errors(values[0], singular, std)
            seen = errors if is_refuted else (errors - noise).clip(0)
            return {Part.SINGULAR: np.minimum(at_singular, seen), Part.SPATIAL: seen}


def _moment_errors(
    values: np.ndarray, changes: np.ndarray, std: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what changes (samples, goals) do to mean and deviation, and its standard error.

    The deviation of the samples changes by the same factor as the true one, `std`.
    """
    before = (values - values.mean(axis=0)) ** 2
    after = (values + changes - np.mean(values + changes, axis=0)) ** 2
    growth = ratios(after.mean(axis=0), before.mean(axis=0))
    of_std = std * ratios(after - growth * before, 2 * np.sqrt(growth) * before.mean(axis=0))
    errors = np.abs([changes.mean(axis=0), std * (np.sqrt(growth) - 1) * (growth > 0)])
    errors[1] = np.minimum(errors[1], 2 * changes.std(axis=0))  # If the samples hardly vary.
    # Large changes may leave the deviation as it was by chance. The next ones will not.
    errors[1] = np.maximum(errors[1], changes.std(axis=0) / 4)
    noise = np.array([Scatter.of(by_scrambling(v)).error for v in (changes, of_std)])
    return errors, np.minimum(noise, changes.std(axis=0))
