"""Gauss rules for one variable."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import ndtri

from ...chaos.laws import Law, chaospy
from ...chaos.transformed_laws import TransformedLaw, suited


@dataclass(frozen=True, eq=False)
class Rule:
    """Ascending points `xi`, the same as `eta` = (ξ - mean) / std, and weights that sum to 1."""

    xi: np.ndarray
    eta: np.ndarray
    weights: np.ndarray


_rules: WeakKeyDictionary[Law, dict[int, Rule]] = WeakKeyDictionary()


def is_normal(law: Law) -> bool:
    """Return whether a law is Gaussian."""
    return isinstance(law.distribution, chaospy.Normal)


def gauss(law: Law, count: int) -> Rule:
    """Return the rule of `count` points, or of as many as the law has atoms or moments for.

    For a law that spans decades, it is the rule of the germ.
    """
    known = _rules.setdefault(law, {})
    if count not in known:
        known[count] = _rule(law if isinstance(law, TransformedLaw) else suited(law), count)
    return known[count]


def _rule(law: Law, count: int) -> Rule:
    fewest_points = 3  # A law without the moments for these has no chaos expansion worth the name.
    try:
        alpha, beta = law.recurrence(count - 1)
    except ValueError:
        if count <= fewest_points:
            raise
        return _rule(law, count - 1)
    count = int(np.count_nonzero(beta))
    xi, vectors = eigh_tridiagonal(alpha[:count], np.sqrt(beta[1:count]))
    weights = vectors[0] ** 2
    if not law.distribution.interpret_as_integer:  # Christoffel's are also right in far tails.
        weights = 1 / (law.germ.polynomials(xi, count - 1) ** 2).sum(axis=0)
    if isinstance(law, TransformedLaw):
        xi = law.at_scores(xi if is_normal(law.germ) else ndtri((xi + 1) / 2))
    return Rule(xi, (xi - law.mean) / law.std, weights / weights.sum())
