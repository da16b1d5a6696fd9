"""A few fixed points of the variables, at which a formula shows what it is like."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from ...chaos.transformed_laws import at_scores, suited
from ...fields.inputs import Input
from .leaves import HELD_TERMS

# Stored fingerprints depend on these two.
EXAMPLES = 16
WIDENING = 1.5  # Of the normal scores, so that so few reach nearly three deviations.


def example_points(inputs: Sequence[Input]) -> dict[Input, np.ndarray]:
    """Return (ξ - mean) / std for the leading terms of each input, (terms, EXAMPLES)."""
    generator = np.random.RandomState(0)  # The one generator whose stream NumPy never changes.
    scores = WIDENING * ndtri((np.arange(EXAMPLES) + 0.5) / EXAMPLES)
    points = {}
    for source in inputs:
        law = source.law
        eta = (at_scores(suited(law), scores) - law.mean) / law.std
        orders = generator.uniform(size=(_terms(source), EXAMPLES)).argsort(axis=1)
        points[source] = eta[orders]
    return points


def opposite_points(source: Input) -> np.ndarray:
    """Return two points with each leading term one deviation off its mean, (terms, 2)."""
    signs = np.random.RandomState(0).choice([-1.0, 1.0], _terms(source))
    low, high = source.law.reach
    return np.outer(signs, [1, -1]).clip(low, high)


def _terms(source: Input) -> int:
    return source.num_terms if source.truncated else min(source.num_terms, HELD_TERMS)
