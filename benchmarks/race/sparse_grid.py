"""Smolyak rules over any downward-closed index set, for variables that are uniform on [-1, 1]."""

from collections import Counter, defaultdict
from functools import cache
from itertools import product

import numpy as np

from sdg_dolfinx.chaos.laws import chaospy


@cache
def _gauss_rule(level):
    (nodes,), weights = chaospy.generate_quadrature(level, chaospy.Uniform(-1, 1), rule="gaussian")
    return list(zip(nodes.round(14), weights, strict=True))


def smolyak_rule(indices):
    """Return the Smolyak rule of an index set as {node: weight}; a node lists (variable, value).

    chaospy's own sparse grids are of total degree: in 154 variables they have 309 nodes and then
    47,741. This one combines its Gauss rules over any downward-closed set, so it can adapt.
    """
    factors = Counter()
    for index in indices.sparse:
        levels = Counter(index)
        for lower in product((0, 1), repeat=len(levels)):
            below = levels - Counter(dict(zip(levels, lower, strict=True)))
            factors[tuple(below.items())] += (-1) ** sum(lower)
    rule = defaultdict(float)
    for levels, factor in factors.items():
        for choice in product(*(_gauss_rule(level) for _, level in levels)) if factor else ():
            node = tuple((v, x) for (v, _), (x, _) in zip(levels, choice, strict=True) if x)
            rule[node] += factor * np.prod([weight for _, weight in choice])
    return rule


def as_points(nodes, terms):
    """Return nodes as an array (nodes, terms)."""
    points = np.zeros((len(nodes), terms))
    for point, node in zip(points, nodes, strict=True):
        for variable, value in node:
            point[variable] = value
    return points
