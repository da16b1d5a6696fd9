"""The check in space before every "converged". It does not rest on what one more degree shows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...ratios import ratios
from ...sampling.ensemble import Ensemble
from ..budget import Budget, Part
from ..estimate import Estimate
from ..sampled.check import reaching_terms
from .levels import DOUBTFUL, Levels

Changes = Callable[[Estimate, Levels], dict[Part, np.ndarray]]


def checked_in_space[E: Estimate](estimate: E, changes: Changes, seed: int) -> E:
    """Return the estimate, raised to the spatial error that finer meshes show (collective)."""
    u = estimate.approximation
    terms = u.design.terms if isinstance(u, Ensemble) else reaching_terms(u)
    levels = Levels(estimate, terms, seed)
    seen = changes(estimate, levels)
    spatial = seen.get(Part.SPATIAL, 0 * estimate.budget.total)
    is_doubtful = (estimate.budget.scaled(spatial) > DOUBTFUL).any()
    budget = _raised(estimate, seen)
    if is_doubtful and budget.excess() <= 1 and levels.deepen():
        seen = changes(estimate, levels)
        spatial = seen.get(Part.SPATIAL, spatial)
        cautious = _raised(estimate, seen)  # Its extrapolation may refute, but is no estimate.
        budget = cautious if cautious.excess() > 1 else budget
    own = estimate.budget.of(Part.SPACE)
    remark = "finer meshes show more error than was estimated" if budget.excess() > 1 else ""
    return replace(
        estimate,
        budget=budget,
        solves=estimate.solves + levels.solves,
        remark=remark,
        shortfall=ratios(np.linalg.norm(spatial, axis=0), np.linalg.norm(own, axis=0)),
    )


def _raised(estimate: Estimate, seen: dict[Part, np.ndarray]) -> Budget:
    budget = estimate.budget
    if Part.SINGULAR in seen:
        beyond = seen[Part.SINGULAR] ** 2 - estimate.at_singular_points**2
        budget = budget.raised(Part.SINGULAR, np.sqrt(beyond.clip(0)))
    return budget.raised(Part.SPATIAL, seen.get(Part.SPATIAL, 0 * budget.total))
