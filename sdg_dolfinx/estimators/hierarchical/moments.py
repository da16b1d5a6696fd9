"""The errors of the mean and of the standard deviation, from the two corrections."""

import numpy as np

from ...galerkin.approximation import Approximation
from ...galerkin.system import SpatialSystem
from ...mesh import simplex
from ...parallel import total
from ..energy import ROUND_OFF
from .parts import Spatial, Stochastic

SATURATION = 0.1  # Of an L² error: what the corrected solution is taken to keep of it.


def moment_errors(
    u: Approximation, in_space: Spatial, in_chaos: Stochastic
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the norms for mean and deviation, their relative errors, and the deviation's lack.

    The errors (3, 2) are the whole, its spatial part and its stochastic part. The lack is the
    share of the deviation in each owned cell that is due to missing modes. Collective.
    """
    sampler, now, better = _Sampler(u.space.enriched), u.coefficients, in_space.better
    mean, variance = sampler.values(now[0]), sampler.squares(now[1:])
    mean_changes = [
        sampler.values(better[0]) - mean,
        sampler.values(in_chaos.shift[0]),
    ]
    added = sampler.squares(in_chaos.modes, in_chaos.mass_weights)
    variance_changes = [
        sampler.squares(better[1:]) - variance,
        sampler.squares(now[1:] + in_chaos.shift[1:]) + added - variance,
    ]
    mean_changes.insert(0, sum(mean_changes))
    variance_changes.insert(0, sum(variance_changes))
    std_changes = [np.sqrt((variance + v).clip(0)) - np.sqrt(variance) for v in variance_changes]

    layers = total(u.space.mesh.comm, in_space.layers.sum(axis=1))
    squares = (
        sampler.integrate(np.array([mean_changes, std_changes]) ** 2).T / (1 - SATURATION) ** 2
    )
    squares[:2] += layers
    true = np.array([(mean + mean_changes[0]) ** 2, (variance + variance_changes[0]).clip(0)])
    of_mean, of_std = sampler.integrate(true)
    norms = np.sqrt([of_mean + of_std, of_std + ROUND_OFF**2 * of_mean])
    present, missing = variance.sum(axis=1), added.sum(axis=1)
    missing_share = 1 - np.sqrt(present / np.where(missing > 0, present + missing, np.inf))
    return norms, np.sqrt(squares) / np.where(norms > 0, norms, 1), missing_share


class _Sampler:
    """Evaluates polynomials of up to the degree of a space, as (owned cells, points)."""

    def __init__(self, space: SpatialSystem) -> None:
        self._mesh = space.mesh
        points, self._weights = simplex.quadrature(space.mesh.dim, 2 * space.degree + 2)
        self._basis = simplex.basis(space.degree, points).T

    def values(self, v: np.ndarray) -> np.ndarray:
        """Return the values of one mode (owned cells, size)."""
        return v @ self._basis[: v.shape[1]]

    def squares(self, v: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the (weighted) sum of the squares of modes (modes, owned cells, size)."""
        _, cells, size = v.shape
        weighted = v if weights is None else v * weights[:, None, None]
        gram = weighted.transpose(1, 2, 0) @ v.transpose(1, 0, 2)
        products = (self._basis[:size, None] * self._basis[:size]).reshape(size**2, -1)
        return (gram.reshape(cells, size**2) @ products).clip(0)

    def integrate(self, values: np.ndarray) -> np.ndarray:
        """Return the integrals of (..., owned cells, points) over the domain (collective)."""
        volumes = self._mesh.volumes[: self._mesh.num_owned]
        return total(self._mesh.comm, values @ self._weights @ volumes)
