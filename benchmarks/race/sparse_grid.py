"""Four ways to the variance of a `Case`: Galerkin, sparse grids, and two kinds of sampling.

A variance is held exactly, as the covariance of the coefficients in each cell, (cells, size, size).
"""

from collections import Counter, defaultdict
from functools import cache
from itertools import islice, product

import numpy as np
from scipy.sparse import lil_array
from scipy.stats import qmc

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.laws import chaospy
from sdg_dolfinx.galerkin.approximation import Approximation
from sdg_dolfinx.mesh import simplex

CHUNK = 256  # Solutions held at a time.


def second_moments(modes, weights=1.0):
    """Return Σ w u uᵀ in each cell, of functions (count, cells, size)."""
    by_cell = np.ascontiguousarray(modes.transpose(1, 2, 0))
    return (by_cell * weights) @ by_cell.transpose(0, 2, 1)


def variance_error(variance, exact, degree):
    """Return the relative L² error of a variance, on a mesh of equal triangles."""
    points, weights = simplex.quadrature(2, 4 * degree)
    basis = simplex.basis(degree, points)
    error, size = (np.einsum("ckl,qk,ql->cq", v, basis, basis) for v in (variance - exact, exact))
    return float(np.sqrt((error**2 @ weights).sum() / (size**2 @ weights).sum()))


def galerkin(space, indices, rtol):
    """Return the Galerkin solution on an index set."""
    zero = Approximation(space, indices, np.zeros((len(indices), *space.shape)))
    return sdg.solve_galerkin(zero, rtol=rtol)


@cache
def _gauss_rule(level):
    (nodes,), weights = chaospy.generate_quadrature(level, chaospy.Uniform(-1, 1), rule="gaussian")
    return list(zip(nodes.round(14), weights, strict=True))


def sparse_grid(indices):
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


def as_points(nodes, variables):
    """Return nodes as a sparse array (nodes, variables)."""
    points = lil_array((len(nodes), len(variables)))
    for row, node in enumerate(nodes):
        for variable, value in node:
            points[row, variables.index(variable)] = value
    return points.tocsr()


def quadrature_variance(solutions, weights):
    solutions = np.array(list(solutions))
    return second_moments(solutions - np.tensordot(weights, solutions, 1), weights)


def sobol(variables, count, seed):
    return 2 * qmc.Sobol(variables, seed=seed).random(count) - 1


def monte_carlo(variables, count, seed):
    return np.random.default_rng(seed).uniform(-1, 1, (count, variables))


def sample_variances(sampler, points, counts):
    """Yield the variance of the solutions at the first so many points, for ascending counts."""
    solutions = sampler(points)
    done = 0
    first = 0.0
    second = 0.0
    for count in counts:
        while done < count:
            chunk = np.array(list(islice(solutions, min(CHUNK, count - done))))
            first = first + chunk.sum(axis=0)
            second = second + second_moments(chunk)
            done += len(chunk)
        yield second / count - second_moments(first[None] / count)
