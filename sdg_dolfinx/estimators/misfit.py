"""The error from diffusion that polynomials do not fit, as where an interface cuts through a cell.

One more degree does not show it. It is at most ‖(a - a_h)∇u / √a‖, which is attained when the flux
crosses the interface. Along the interface the cell's mean of a is the right coefficient.
"""

import numpy as np

from ..galerkin.system import SpatialSystem
from ..linalg.kernels.mode_sums import outer_products
from ..mesh import simplex
from ..mesh.points import barycentric_gradients
from ..parallel import together
from ..policy.machine import ROUND_OFF
from ..problem.tensors import as_matrices, sampled_matrices
from ..ratios import ratios


def doubtful_share(space: SpatialSystem, u: np.ndarray) -> np.ndarray:
    """Return the squared error in each owned cell over the energy that the modes u have in it."""
    data = space.data
    mesh = space.mesh
    points, weights = simplex.quadrature(mesh.dim, data.rule)
    basis = simplex.basis(space.degree, points)
    samples = data.sampled_diffusion[:, : mesh.num_owned]
    projected = data.mean["diffusion"][: mesh.num_owned]
    directions = _directions(space, u)
    if space.problem.has_tensor:
        matrices = sampled_matrices(samples)
        misfit = _misfit_of_matrices(matrices, as_matrices(basis @ projected), directions)
        a = np.einsum("cpaa->cp", matrices)
    else:
        a = samples[0]
        a_h = projected @ basis.T
        misfit = (a - a_h) ** 2 / np.abs(a * a_h)
    if_crossing = misfit @ weights
    if_along = misfit.clip(max=1) @ weights
    share = np.maximum(_crossing_share(space, a, directions) * if_crossing, if_along)
    if space.problem.rough_coefficients:
        share = np.maximum(share, _beside_facets(space, directions))
    return np.where(share > ROUND_OFF, share, 0)


def _beside_facets(space: SpatialSystem, directions: np.ndarray) -> np.ndarray:
    """Return the same of films that are too near a facet for the quadrature, (owned cells,).

    A curved interface leaves one beside the facet that was cut for it. A film of the relative
    volume v changes the energy by v |a_h / a − 1| across it, and by v |a / a_h − 1| along it.
    """
    mesh = space.mesh
    dim = mesh.dim
    owned = slice(mesh.num_owned)
    depths = 2.0 ** -np.arange(4, 16)
    corners = np.eye(dim + 1)[:, None]
    nodes = depths[:, None] * corners + (1 - depths[:, None]) * (1 - corners) / dim
    nodes = nodes.reshape(-1, dim + 1)
    with together(mesh.comm):
        values = space.problem.data["diffusion"].mean(mesh.cell_points(nodes)[owned])
    a = np.linalg.norm(values, axis=0)
    fitted = simplex.basis(space.degree, nodes) @ space.data.mean["diffusion"][owned].reshape(
        mesh.num_owned, space.shape[1], len(values)
    )
    contrast = (np.linalg.norm(fitted, axis=2) / a).reshape(mesh.num_owned, dim + 1, len(depths))
    normals = mesh.cell_normals[owned]
    across = np.einsum("csa,cab,csb->cs", normals, directions, normals)
    across = ratios(across, np.einsum("caa->c", directions)[:, None])[..., None]
    # A smooth datum's misfit changes its sign and cancels, so only its square counts.
    size = np.abs(np.log(contrast)).clip(max=1)
    effect = across * np.abs(contrast - 1) + (1 - across) * np.abs(1 / contrast - 1)
    return (size * effect).sum(axis=1) @ depths


def _directions(space: SpatialSystem, u: np.ndarray) -> np.ndarray:
    """Return the sum of ∇u ⊗ ∇u over the linear parts of the modes, (owned cells, dim, dim)."""
    linear = slice(space.mesh.dim + 1)
    squares = outer_products(u, u, np.ones(len(u)))[:, linear, linear]
    gradients = _linear_gradients(space)
    return gradients.swapaxes(1, 2) @ squares @ gradients


def _misfit_of_matrices(a: np.ndarray, a_h: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return |(a - a_h)∇u|² in the metric a⁻¹, over a_h∇u·∇u, (owned cells, points).

    The matrices are (owned cells, points, dim, dim).
    """
    directions = directions[:, None]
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


def _crossing_share(space: SpatialSystem, a: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the share of |∇u|² that lies along ∇a, from the linear parts of both, (owned,)."""
    linear_a = a @ simplex.projector(space.mesh.dim, 1, space.data.rule)
    of_a = np.einsum("ck,cka->ca", linear_a, _linear_gradients(space))
    crossing = np.einsum("ca,cab,cb->c", of_a, directions, of_a).clip(0)
    whole = np.einsum("caa->c", directions) * (of_a**2).sum(axis=1)
    return crossing / np.where(whole > 0, whole, np.inf)
