"""The two compiled loops of sampling."""

import numpy as np

from .._internals import compiled


@compiled
def recur(links: np.ndarray, factors: np.ndarray, xi: np.ndarray, psi: np.ndarray) -> None:
    """Fill in Ψ_ν = (ξ_i - α) a Ψ_{ν-e_i} - b Ψ_{ν-2e_i}: the recurrence in one variable.

    Args:
        links: The rows of ν, ξ_i, ν - e_i and ν - 2e_i for each ν but 0, parents first, (n, 4).
        factors: α, a and b for each, (n, 3).
        xi: The variables, (variables, samples).
        psi: The result, (n + 1, samples), whose first row holds ones already.
    """
    for k in range(len(links)):
        out = psi[links[k, 0]]
        x = xi[links[k, 1]]
        parent = psi[links[k, 2]]
        grandparent = psi[links[k, 3]]
        alpha, a, b = factors[k, 0], factors[k, 1], factors[k, 2]
        for s in range(len(out)):
            out[s] = (x[s] - alpha) * a * parent[s] - b * grandparent[s]


@compiled
def interpolate(z: np.ndarray, low: float, high: float, values: np.ndarray) -> None:
    """Replace z by its `np.interp` on equally spaced knots from `low` to `high`; no search."""
    last = len(values) - 1
    scale = last / (high - low)
    for s in range(len(z)):
        position = (min(max(z[s], low), high) - low) * scale
        k = min(int(position), last - 1)
        z[s] = values[k] + (position - k) * (values[k + 1] - values[k])
