"""The error from diffusion that polynomials do not fit, as where an interface cuts through a cell.

One more degree does not show it. It is at most ‖(a - a_h)∇u / √a‖, which is attained when the flux
crosses the interface. Along the interface the cell's mean of a is the right coefficient.
"""

import numpy as np

from ..galerkin.system import SpatialSystem
from ..mesh import simplex
from ..mesh.points import barycentric_gradients
from ..problem.tensors import as_matrices, sampled_matrices


def doubtful_share(space: SpatialSystem, u: np.ndarray) -> np.ndarray:
    """Return the squared error in each owned cell over the energy that the modes u have in it."""
    data = space.data
    mesh = space.mesh
    points, weights = simplex.quadrature(mesh.dim, data.rule)
    basis = simplex.basis(space.degree, points)
    samples = data.sampled_diffusion[:, : mesh.num_owned]
    projected = data.mean["diffusion"][: mesh.num_owned]
    of_u = u[..., : mesh.dim + 1].transpose(1, 0, 2) @ _linear_gradients(space)
    if space.problem.has_tensor:
        matrices = sampled_matrices(samples)
        misfit = _misfit_of_matrices(matrices, as_matrices(basis @ projected), of_u)
        a = np.einsum("cpaa->cp", matrices)
    else:
        a = samples[0]
        a_h = projected @ basis.T
        misfit = (a - a_h) ** 2 / np.abs(a * a_h)
    if_crossing = misfit @ weights
    if_along = misfit.clip(max=1) @ weights
    return np.maximum(_crossing_share(space, a, of_u) * if_crossing, if_along)


def _misfit_of_matrices(a: np.ndarray, a_h: np.ndarray, of_u: np.ndarray) -> np.ndarray:
    """Return |(a - a_h)∇u|² in the metric a⁻¹, over a_h∇u·∇u, (owned cells, points).

    The matrices are (owned cells, points, dim, dim), and ∇u is (owned cells, modes, dim).
    """
    directions = (of_u.swapaxes(1, 2) @ of_u)[:, None]
    difference = a - a_h
    error = np.einsum("cpab,cpab->cp", np.linalg.solve(a, difference), difference @ directions)
    energy = np.abs((a_h * directions).sum(axis=(2, 3)))
    return error.clip(0) / np.where(energy > 0, energy, np.inf)


def _linear_gradients(space: SpatialSystem) -> np.ndarray:
    """Return the gradients of the basis of degree 1, (owned cells, dim + 1, dim)."""
    mesh = space.mesh
    anywhere = simplex.quadrature(mesh.dim, 1)[0]
    slopes = simplex.basis(1, anywhere, 1)[:, 0].T  # (linear basis, reference axes)
    return slopes @ barycentric_gradients(mesh.vertices[: mesh.num_owned])[:, 1:]


def _crossing_share(space: SpatialSystem, a: np.ndarray, of_u: np.ndarray) -> np.ndarray:
    """Return the share of |∇u|² that lies along ∇a, from the linear parts of both, (owned,)."""
    linear_a = a @ simplex.projector(space.mesh.dim, 1, space.data.rule)
    of_a = np.einsum("ck,cka->ca", linear_a, _linear_gradients(space))
    crossing = (np.einsum("cma,ca->cm", of_u, of_a) ** 2).sum(axis=1)
    whole = (of_u**2).sum(axis=(1, 2)) * (of_a**2).sum(axis=1)
    return crossing / np.where(whole > 0, whole, np.inf)
