"""The height J of each mode's layers, from the gaps and the unmet fluxes that the mode leaves."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ...mesh import simplex
from ...mesh.points import barycentric_gradients
from ..modes import Modes
from .shapes import Shapes
from .sides import Sides


class Heights(NamedTuple):
    """The mean of J and that of J² over each side, (modes, sides)."""

    mean: np.ndarray
    square: np.ndarray


def heights(u: Modes, sides: Sides, shapes: Shapes) -> Heights:
    """Return those on all the boundary facets, followed by some inner sides (collective)."""
    inner = sides.is_inner
    on_boundary = _on_boundary(u, sides[~inner], shapes.per_gap[~inner], shapes.per_flux[~inner])
    within = _within(u, sides[inner], shapes.per_gap[inner], shapes.per_flux[inner])
    weights = sides.scales.weights
    return Heights(
        np.hstack([on_boundary @ weights, within]), np.hstack([on_boundary**2 @ weights, within**2])
    )


def _on_boundary(u: Modes, sides: Sides, per_gap: np.ndarray, per_flux: np.ndarray) -> np.ndarray:
    """Return J, (modes, sides, points)."""
    gaps = sides.scales.traces(u.values[:, sides.cell] - u.dirichlet, sides.side)
    unmet = u.unmet_flux / sides.areas
    return per_gap[:, None] * gaps - (per_flux * unmet)[..., None]


def _within(u: Modes, sides: Sides, per_gap: np.ndarray, per_flux: np.ndarray) -> np.ndarray:
    """Return the mean of J, (modes, sides). The fluxes are those of the mean diffusion."""
    mesh = u.space.mesh
    if not mesh.comm.allreduce(len(sides.facet)):
        return np.empty((len(u.values), 0))
    beyond = sides.opposite
    here = per_flux[:, None] * _fluxes(sides) + per_gap[:, None] * sides.means
    there = per_flux[:, None] * _fluxes(beyond) - per_gap[:, None] * beyond.means
    return _applied(u, sides, here) + _applied(u, beyond, there)


def _fluxes(sides: Sides) -> np.ndarray:
    """Return the mean of a ∂φ/∂n over the facet for each basis function, (sides, size)."""
    space = sides.scales.space
    to_reference = barycentric_gradients(space.mesh.vertices[sides.cell])[:, 1:]
    gradients = _mean_gradients(space.mesh.dim, space.degree)[sides.side]
    slopes = np.einsum("fra,fa,frk->fk", to_reference, sides.normals, gradients)
    return sides.diffusion[:, None] * slopes


@cache
def _mean_gradients(dim: int, degree: int) -> np.ndarray:
    """Return those of the basis on each facet of the reference cell, (facets, dim, size)."""
    points, weights = simplex.quadrature(dim - 1, degree)
    corners = np.eye(dim + 1)[simplex.facet_vertices(dim)]
    return np.array([weights @ simplex.basis(degree, points @ each, 1) for each in corners])


def _applied(u: Modes, sides: Sides, rows: np.ndarray) -> np.ndarray:
    """Return the products (modes, sides) of rows (sides, size) with the modes in their cells."""
    mesh = u.space.mesh
    ghosts = mesh.ghosts(u.values, axis=1)
    result = np.empty((len(u.values), len(rows)))
    is_owned = sides.cell < mesh.num_owned
    for chosen, values, first in ((is_owned, u.values, 0), (~is_owned, ghosts, mesh.num_owned)):
        in_cells = values.take(sides.cell[chosen] - first, axis=1)
        result[:, chosen] = np.einsum("msk,sk->ms", in_cells, rows[chosen])
    return result
