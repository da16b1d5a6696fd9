"""A reference solver in plain SciPy: continuous tensor-product elements, no stabilisation.

The whole boundary is Dirichlet, and the grid must resolve every layer.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.sparse import diags_array, kron
from scipy.sparse.linalg import LinearOperator, gmres, splu

from .truth import Truth, collocate

PSI_2 = np.sqrt(4 / 5)  # η² = 1 + PSI_2 ψ_2 for a uniform η of unit variance.


def value(datum, x):
    """Return a number, or a callable of the coordinates x[0] and x[1], at x."""
    return datum(x) if callable(datum) else datum


@dataclass(frozen=True)
class Data:
    """The mean of the data, or the factor of one variable. Each is a number or a callable."""

    diffusion: Any = 0
    velocity: tuple[Any, Any] = (0, 0)
    reaction: Any = 0
    source: Any = 0
    robin: Any = 0


class Elements:
    """The weak form on a tensor grid. Functions are arrays of nodal values (x nodes, y nodes)."""

    def __init__(self, axes):
        self.axes = X, Y = axes
        self.points = X.quadrature[0][:, None], Y.quadrature[0][None]
        self.weights = np.outer(X.quadrature[1], Y.quadrature[1])
        (p, dp), (q, dq) = X.matrices, Y.matrices
        self.factors = [(p, q), (dp, q), (p, dq)]  # Of the value, of ∂/∂x and of ∂/∂y.
        self.inner = np.pad(np.ones((len(X.nodes) - 2, len(Y.nodes) - 2), dtype=bool), 1)

    def terms(self, data):
        """Yield the weighted coefficients, each with its derivatives of v and of u."""
        a, (b1, b2), c = data.diffusion, data.velocity, data.reaction
        for datum, test, trial in [(a, 1, 1), (a, 2, 2), (b1, 0, 1), (b2, 0, 2), (c, 0, 0)]:
            if datum != 0:
                yield self.weights * value(datum, self.points), test, trial

    def matrix(self, data):
        B = [kron(*pair, format="csr") for pair in self.factors]
        return sum(B[i].T @ diags_array(w.ravel()) @ B[j] for w, i, j in self.terms(data))

    def action(self, data, u):
        parts = (self._test(w * self.derivative(u, j), i) for w, i, j in self.terms(data))
        return sum(parts, np.zeros_like(u))

    def load(self, data):
        return self._test(self.weights * value(data.source, self.points), 0)

    def derivative(self, u, which):
        left, right = self.factors[which]
        return left @ (right @ u.T).T

    def lift(self, g):
        """Return the function with the values of g on the boundary and zero inside."""
        X, Y = self.axes
        return np.where(self.inner, 0.0, value(g, np.meshgrid(X.nodes, Y.nodes, indexing="ij")))

    def inverse(self, matrix):
        """Return the solver for loads (..., x nodes, y nodes) with zero boundary values."""
        free = np.flatnonzero(self.inner)
        lu = splu(matrix.tocsr()[free][:, free].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)

        def solve(loads):
            u = np.zeros(np.shape(loads))
            u[..., self.inner] = lu.solve(np.asarray(loads)[..., self.inner].T).T
            return u

        return solve

    def _test(self, values, which):
        left, right = self.factors[which]
        return left.T @ (right.T @ values.T).T


def by_collocation(axes, mean, modes, g, counts):
    """Return the solution for the data mean + Σ modes[k] ξ_k, from a solve at each Gauss point."""
    space = Elements(axes)
    matrices = [space.matrix(data) for data in [mean, *modes]]
    solve, lift = space.inverse(matrices[0]), space.lift(g)
    loads = np.array([space.load(data) - space.action(data, lift) for data in [mean, *modes]])

    def solution(xi):
        matrix = sum(t * K for t, K in zip([1, *xi], matrices, strict=True))

        def preconditioned(u):
            return solve((matrix @ u).reshape(lift.shape)).ravel()

        operator = LinearOperator(matrix.shape, preconditioned, dtype=float)
        u, failed = gmres(operator, solve(np.tensordot([1, *xi], loads, 1)).ravel(), rtol=1e-9)
        assert not failed
        return lift + u.reshape(lift.shape)

    return collocate(axes, solution, counts)


def by_perturbation(axes, mean, modes, pairs, tail=0.0):
    """Return the solution for the data mean + Σ modes[k] ξ_k and g = 0, from its Taylor series.

    The mean and the variance have relative errors of the fourth order in the deviation of the
    operator, and none if only the source is random.

    Args:
        axes: The grid.
        mean: The mean of the data.
        modes: Their factors, the largest first.
        pairs: The products ξ_i ξ_j to keep, with i ≤ j.
        tail: The variance of the terms left out, over that of the latter half of `modes`. Their
            energy is taken to be in the same ratio.
    """
    space = Elements(axes)
    solve = space.inverse(space.matrix(mean))

    def act(k, u):  # The operator that multiplies η_k = √3 ξ_k = ψ_1(ξ_k).
        return space.action(modes[k], u) / np.sqrt(3)

    u = solve(space.load(mean))
    first = solve([space.load(mode) / np.sqrt(3) - act(k, u) for k, mode in enumerate(modes)])
    shift = -solve(sum(act(k, mode) for k, mode in enumerate(first)))
    second = {
        (i, j): -solve(PSI_2 * act(i, first[i]) if i == j else act(i, first[j]) + act(j, first[i]))
        for i, j in pairs
    }
    third = defaultdict(float)  # The loads of the third-order terms that fall on each η_k.
    for (i, j), mode in second.items():
        for k, other in {(i, j), (j, i)}:
            third[k] += (PSI_2 if i == j else 1) * act(other, mode)
    for k, load in third.items():
        first[k] -= solve(load + act(k, shift))

    norm = Data(mean.diffusion, reaction=mean.reaction)
    energy = sum((mode * space.action(norm, mode)).sum() for mode in first[len(modes) // 2 :])
    indices = [(), *((k,) for k in range(len(modes))), *second]
    return Truth(axes, indices, np.stack([u + shift, *first, *second.values()], -1), tail * energy)


def axis_factors(count):
    """Return the leading λ of exp(-|Δx|) on [-1, 1], and √λ φ as a function of k and x.

    φ is cos(wx) with w tan w = 1, or sin(wx) with w cot w = -1, and λ = 2 / (1 + w²) (Ghanem and
    Spanos).
    """

    def condition(w, odd):
        return w * np.cos(w) + np.sin(w) if odd else w * np.sin(w) - np.cos(w)

    w = [brentq(condition, k * np.pi / 2, (k + 1) * np.pi / 2, (k % 2,)) for k in range(count)]
    single = 2 / (1 + np.square(w))

    def factor(k, t):
        square = 1 + (-1) ** k * np.sin(2 * w[k]) / (2 * w[k])
        return np.sqrt(single[k] / square) * (np.sin if k % 2 else np.cos)(w[k] * t)

    return single, factor


@cache
def eigenpairs(count):
    """Return the leading λ and √λ φ of exp(-|Δx| - |Δy|) on [-1, 1]², whose trace is 4.

    Equal eigenvalues come in the order of their frequencies in x.
    """
    single, factor = axis_factors(count)
    products = np.outer(single, single).ravel()
    best = np.argsort(-products, kind="stable")[:count]
    orders = zip(*np.divmod(best, count), strict=True)
    return products[best], [
        lambda x, i=i, j=j: factor(i, x[0]) * factor(j, x[1]) for i, j in orders
    ]
