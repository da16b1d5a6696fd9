"""The error from diffusion that polynomials do not fit, as where an interface cuts through a cell.

One more degree does not show it. It is at most ‖(a - a_h)∇u / √a‖, which is attained when the flux
crosses the interface. Along the interface the cell's mean of a is the right coefficient.
"""

import numpy as np

from ..galerkin.system import SpatialSystem
from ..mesh import simplex
from ..mesh.points import barycentric_gradients


def doubtful_share(space: SpatialSystem, u: np.ndarray) -> np.ndarray:
    """Return the squared error in each owned cell over the energy that the modes u have in it."""
    data = space.data
    mesh = space.mesh
    points, weights = simplex.quadrature(mesh.dim, data.rule)
    a = data.sampled_diffusion[: mesh.num_owned]
    a_h = data.mean["diffusion"][: mesh.num_owned] @ simplex.basis(space.degree, points).T
    misfit = (a - a_h) ** 2 / np.abs(a * a_h)
    if_crossing = misfit @ weights
    if_along = misfit.clip(max=1) @ weights
    return np.maximum(_crossing_share(space, a, u) * if_crossing, if_along)


def _crossing_share(space: SpatialSystem, a: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return the share of |∇u|² that lies along ∇a, from the linear parts of both, (owned,)."""
    mesh = space.mesh
    anywhere = simplex.quadrature(mesh.dim, 1)[0]
    slopes = simplex.basis(1, anywhere, 1)[:, 0].T  # (linear basis, reference axes)
    gradients = slopes @ barycentric_gradients(mesh.vertices[: mesh.num_owned])[:, 1:]
    linear_a = a @ simplex.projector(mesh.dim, 1, space.data.rule)
    of_a = np.einsum("ck,cka->ca", linear_a, gradients)
    of_u = u[..., : mesh.dim + 1].transpose(1, 0, 2) @ gradients  # (owned cells, modes, dim)
    crossing = (np.einsum("cma,ca->cm", of_u, of_a) ** 2).sum(axis=1)
    whole = (of_u**2).sum(axis=(1, 2)) * (of_a**2).sum(axis=1)
    return crossing / np.where(whole > 0, whole, np.inf)
