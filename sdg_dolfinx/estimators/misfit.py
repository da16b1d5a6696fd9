"""The error from diffusion that polynomials do not fit, as where an interface cuts through a cell.

One more degree does not show it. It is at most ‖(a - a_h)∇u / √a‖, which is attained when the flux
crosses the interface. Along the interface the cell's mean of a is the right coefficient.
"""

import numpy as np

from ..galerkin.discretisation import Discretisation
from ..geometry import reference
from ..geometry.sites import barycentric_gradients


def doubtful_share(space: Discretisation, u: np.ndarray) -> np.ndarray:
    """Return the squared error in each owned cell over the energy that the modes u have in it."""
    data, grid = space.data, space.grid
    points, weights = reference.quadrature(grid.dim, data.rule)
    a = data.sampled_diffusion[: grid.num_owned]
    a_h = data.mean["diffusion"][: grid.num_owned] @ reference.basis(space.degree, points).T
    misfit = (a - a_h) ** 2 / np.abs(a * a_h)

    slopes = reference.basis(1, points[:1], 1)[:, 0].T
    gradients = slopes @ barycentric_gradients(grid.vertices[: grid.num_owned])[:, 1:]
    normal = np.einsum("ck,cka->ca", a @ reference.projector(grid.dim, 1, data.rule), gradients)
    of_u = u[..., : grid.dim + 1].transpose(1, 0, 2) @ gradients
    crossing = (np.einsum("cma,ca->cm", of_u, normal) ** 2).sum(axis=1)
    whole = (of_u**2).sum(axis=(1, 2)) * (normal**2).sum(axis=1)
    across = crossing / np.where(whole > 0, whole, np.inf)
    return np.maximum(across * (misfit @ weights), misfit.clip(max=1) @ weights)
