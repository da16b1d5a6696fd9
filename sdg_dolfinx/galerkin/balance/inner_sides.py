"""The numerical flux out of some sides of inner facets, as weights on the basis of their cells.

These are the terms of `forms.bilinear` for the test function 1. A form would visit all the facets,
and could not tell apart those of one cell.
"""

from functools import cached_property

import numpy as np

from ...mesh import simplex
from ...mesh.points import barycentric_gradients
from ...mesh.refined import RefinedMesh
from ...problem.tensors import as_matrices
from ..symbols import FormData
from ..system import SpatialSystem


def facets_by_side(mesh: RefinedMesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the facet on each side of the owned cells, and 1 if its normal points out, or -1."""
    facets = mesh.facets
    numbers = np.zeros((len(mesh.root_cells), mesh.dim + 1), dtype=int)
    signs = np.ones(numbers.shape)
    numbers[facets.cell, facets.side] = np.arange(len(facets.cell))
    numbers[facets.other_cell, facets.other_side] = np.arange(len(facets.other_cell))
    signs[facets.other_cell, facets.other_side] = -1
    return numbers[: mesh.num_owned], signs[: mesh.num_owned]


class SideQuadrature:
    """Integrates over the sides in a mask (owned cells, dim + 1). Values are (sides, points).

    Attributes:
        cell: The cell of each side.
        side: Its number there.
    """

    def __init__(self, space: SpatialSystem, chosen: np.ndarray) -> None:
        mesh = space.mesh
        self._space = space
        self.cell, self.side = np.nonzero(chosen)
        self._facet, self._sign = (table[chosen] for table in facets_by_side(mesh))
        self._points, weights = simplex.quadrature(mesh.dim - 1, 3 * space.degree)
        self._weights = np.outer(mesh.areas[self.cell, self.side], weights)
        self._traces = simplex.traces(mesh.dim, space.degree, 3 * space.degree)
        self._basis = self._traces[self.side]
        self._facet_basis = self._traces[mesh.facets.side[self._facet]]

    def values(self, data: FormData, name: str) -> np.ndarray:
        """Return a polynomial on the facets; zero if the data lack it."""
        if name not in data:
            return np.zeros(self._weights.shape)
        return np.einsum("spk,sk->sp", self._facet_basis, data[name][self._facet])

    def integrals(self, values: np.ndarray) -> np.ndarray:
        """Return those of some values, (sides,)."""
        return np.einsum("sp,sp->s", values, self._weights)

    def moments(self, values: np.ndarray) -> np.ndarray:
        """Return their integrals with the basis of the cell, (sides, size)."""
        return np.einsum("sp,spk->sk", values * self._weights, self._basis)

    def crossing(self, data: FormData) -> np.ndarray:
        """Return |b·n|; for a mode of b, what it adds to that of the mean."""
        sign = np.where(self.values(data, "facet_mean_velocity") > 0, 1, -1)
        return sign * self.values(data, "facet_velocity")


class InnerSides(SideQuadrature):
    """Sides that have a cell beyond. Both sides' fluxes sum to what a condition takes out."""

    def weights(self, data: FormData) -> tuple[np.ndarray, np.ndarray]:
        """Return what u in the cell adds to the flux out of it, and to that out of the one beyond.

        Each is (sides, size).
        """
        omega = self._own_weight(data)
        passed = np.zeros((len(self.cell), self._space.shape[1]))
        if "diffusion" in data:
            passed += self._diffusive(data, omega)
        if "facet_velocity" in data:
            passed += self._convective(data, omega)
        taken = (1 - omega) * self.moments(self.values(data, "inner_robin"))
        return (1 - omega) * taken + passed, omega * taken - passed

    def supplied(self, data: FormData) -> np.ndarray:
        """Return what a condition's load puts into the cell of each side, (sides,)."""
        return self.integrals((1 - self._own_weight(data)) * self.values(data, "inner_flux"))

    def _own_weight(self, data: FormData) -> np.ndarray:
        weight = data["facet_weight"][self._facet]
        return np.where(self._sign > 0, weight, 1 - weight)[:, None]

    def _convective(self, data: FormData, omega: np.ndarray) -> np.ndarray:
        bn = self._sign[:, None] * self.values(data, "facet_velocity")
        bn += (omega - 0.5) * self.values(data, "facet_velocity_jump")
        dissipation = data["facet_keeps_sign"][self._facet, None] * self.crossing(data)
        if "facet_dissipation" in data:
            dissipation += data["facet_dissipation"][self._facet, None]
        return self.moments((bn + dissipation) / 2)

    def _diffusive(self, data: FormData, omega: np.ndarray) -> np.ndarray:
        facets = self._space.mesh.facets
        is_first = self._sign > 0
        cell_beyond = np.where(is_first, facets.other_cell[self._facet], facets.cell[self._facet])
        side_beyond = np.where(is_first, facets.other_side[self._facet], facets.side[self._facet])
        here = omega[..., None] * self._conormals(data, self.cell, self.side)
        beyond = (1 - omega[..., None]) * self._conormals(data, cell_beyond, side_beyond)
        across = np.einsum("spa,sa->sp", here + beyond, self._normals)
        penalty = self.moments(data["facet_penalty"][self._facet, None] * across)
        return penalty - np.einsum("spa,spak->sk", here * self._weights[..., None], self._gradients)

    def _conormals(self, data: FormData, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Return a n from the cells on one side, (sides, points, dim)."""
        a = data["diffusion"][cells]
        if self._space.problem.has_tensor:
            return self._traces[sides] @ np.einsum("skab,sb->ska", as_matrices(a), self._normals)
        return self._traces[sides] @ (a[..., None] * self._normals[:, None])

    @cached_property
    def _normals(self) -> np.ndarray:
        return self._space.mesh.cell_normals[self.cell, self.side]

    @cached_property
    def _gradients(self) -> np.ndarray:
        """Those of the basis, (sides, points, dim, size)."""
        mesh = self._space.mesh
        corners = np.eye(mesh.dim + 1)[simplex.facet_vertices(mesh.dim)]
        slopes = np.array([simplex.basis(self._space.degree, self._points @ c, 1) for c in corners])
        to_reference = barycentric_gradients(mesh.vertices[self.cell])[:, 1:]
        return np.einsum("sra,srpk->spak", to_reference, slopes[self.side])
