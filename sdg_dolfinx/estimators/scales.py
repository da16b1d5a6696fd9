"""The local sizes of the mean data, from which the estimators take their weights."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from ..galerkin.system import SpatialSystem
from ..linalg.kernels.mode_sums import dots
from ..mesh import simplex
from ..mesh.points import barycentric_gradients
from ..policy.adaptivity import STRETCHING
from ..problem.tensors import as_matrices, least_eigenvalues


@dataclass(frozen=True, eq=False)
class Scales:
    """Sizes on the local cells and on the facets of one spatial system."""

    space: SpatialSystem

    def in_cells(self, name: str, mode: dict[str, np.ndarray] | None = None) -> np.ndarray:
        """Return the root mean square of the mean of a datum, or of another mode, (local,).

        That of a matrix is also over its eigenvalues.
        """
        mesh = self.space.mesh
        if mode is None:
            mode = self.space.data.mean
        if name not in mode:
            return np.zeros(len(mesh.root_cells))
        rows = mode[name].reshape(len(mode[name]), prod(mode[name].shape[1:]))
        squares = dots(rows, rows)
        if name == "diffusion" and self.space.problem.has_tensor:
            squares /= mesh.dim
        return np.sqrt(squares) * simplex.constant_value(mesh.dim)

    def traces(self, coefficients: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Return polynomials (..., facets, size) at the `weights`' points on one side of each."""
        table = simplex.traces(self.space.mesh.dim, self.space.degree, 2 * self.space.degree)
        return np.einsum("...fk,fpk->...fp", coefficients, table[sides], optimize=True)

    @property
    def weights(self) -> np.ndarray:
        """Those of the quadrature on a facet; they sum to one."""
        return simplex.quadrature(self.space.mesh.dim - 1, 2 * self.space.degree)[1]

    def on_both_sides(self, values: np.ndarray) -> np.ndarray:
        """Return values of the local cells as (2, facets); a boundary facet has its cell twice."""
        facets = self.space.mesh.facets
        beyond = np.r_[facets.other_cell, facets.cell[facets.boundary]]
        return values[[facets.cell, beyond]]

    @cached_property
    def weakest_diffusion(self) -> np.ndarray:
        """The size of the diffusion in the direction in which it is least, (local,)."""
        if not self.space.problem.has_tensor:
            return self.in_cells("diffusion")
        means = self.space.data.mean["diffusion"][:, 0] * simplex.constant_value(
            self.space.mesh.dim
        )
        return least_eigenvalues(as_matrices(means))

    @cached_property
    def facet_diffusion(self) -> np.ndarray:
        """{n·a·n}, weighted as in the scheme, (facets,)."""
        facets = self.space.mesh.facets
        data = self.space.data
        here = data.across(data.mean["diffusion"], facets.cell)
        there = data.across(data.mean["diffusion"], facets.other_cell)
        omega = self.space.scheme["facet_weight"]
        average = omega * (self.traces(here, facets.side) @ self.weights)
        beyond = self.traces(there, facets.other_side) @ self.weights
        average[facets.interior] += (1 - omega[facets.interior]) * beyond
        return average

    @cached_property
    def normal_velocity(self) -> np.ndarray:
        """b·n, (facets, points)."""
        sides = self.space.mesh.facets.side
        mean = self.space.data.mean
        if "facet_velocity" not in mean:
            return np.zeros((len(sides), len(self.weights)))
        return self.traces(mean["facet_velocity"], sides)

    @property
    def lies_across_flow(self) -> np.ndarray:
        """Whether a cell is thin along a flow that prevails over diffusion, (owned,)."""
        mesh = self.space.mesh
        owned = slice(mesh.num_owned)
        if "velocity" not in self.space.data.mean:
            return np.zeros(mesh.num_owned, dtype=bool)
        b = self.space.data.mean["velocity"][owned, 0] * simplex.constant_value(mesh.dim)
        gradients = barycentric_gradients(mesh.vertices[owned])
        crossings = np.einsum("cva,ca->cv", gradients, b).clip(0).sum(axis=1)  # In unit time.
        speed = np.linalg.norm(b, axis=1)
        thin = STRETCHING.slim * mesh.diameters[owned]
        return (speed < thin * crossings) & (self.in_cells("diffusion")[owned] < thin * speed)

    @property
    def penalty(self) -> np.ndarray:
        """σ{n·a·n}/h_E, (facets,)."""
        return self.space.scheme["facet_penalty"] * self.facet_diffusion

    @property
    def length(self) -> float:
        """Half the diameter of the domain: the scale of what is not local."""
        return self.space.mesh.root.diameter / 2

    @cached_property
    def areas(self) -> np.ndarray:
        """|E|, (facets,)."""
        mesh = self.space.mesh
        return mesh.areas[mesh.facets.cell, mesh.facets.side]

    @cached_property
    def singularity_weights(self) -> np.ndarray:
        """What squared energies are multiplied by near jumps of the Dirichlet data, (owned,).

        Collective.
        """
        mesh = self.space.mesh
        middles = mesh.vertices[: mesh.num_owned].mean(axis=1)
        return self.space.problem.jumps.weights(middles)
