"""The sides of cells at which a layer can hide, and the mean data there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...mesh import simplex
from ...problem.tensors import excess_along, normal_diffusion
from ..scales import Scales

INTERFACE = 0.88  # The weight of a side in the scheme's averages if its diffusion is 7 times less.
HIDDEN = 2.0  # Times what a cell can show: one more degree sees a layer that is wider.


@dataclass(frozen=True, eq=False)
class Sides:
    """Facets, each as seen from one of its cells. Arrays are (sides,).

    Attributes:
        scales: Those of the mesh.
        facet: The number among the mesh's facets.
        is_first: Whether the cell is the one that the facet's normal points out of.
    """

    scales: Scales
    facet: np.ndarray
    is_first: np.ndarray

    @classmethod
    def on_boundary(cls, scales: Scales) -> "Sides":
        """Return all the boundary facets, in their order."""
        facets = scales.space.mesh.facets
        facet = np.arange(len(facets.cell))[facets.boundary]
        return cls(scales, facet, np.ones(len(facet), dtype=bool))

    @classmethod
    def within(cls, scales: Scales) -> "Sides":
        """Return the inner sides of the owned cells where the data allow a thin layer.

        That is where the diffusion jumps, and where reaction or a flow along the facet keep apart
        what lies on its two sides.
        """
        mesh = scales.space.mesh
        count = len(mesh.facets.other_cell)
        both = cls(scales, np.tile(np.arange(count), 2), np.arange(2 * count) < count)
        is_thin = (both.reactive > both.lateral) & (HIDDEN * both.reactive > both.resolving)
        return both[(is_thin | both.is_weak) & (both.cell < mesh.num_owned)]

    def __getitem__(self, chosen: np.ndarray) -> "Sides":
        """Return some of them."""
        return Sides(self.scales, self.facet[chosen], self.is_first[chosen])

    def __add__(self, other: "Sides") -> "Sides":
        """Return these, and then the others."""
        facet = np.r_[self.facet, other.facet]
        return Sides(self.scales, facet, np.r_[self.is_first, other.is_first])

    @property
    def opposite(self) -> "Sides":
        """The same inner facets, from their other cells."""
        return Sides(self.scales, self.facet, ~self.is_first)

    @cached_property
    def cell(self) -> np.ndarray:
        """The local cell."""
        facets = self.scales.space.mesh.facets
        return self._own(facets.cell, facets.other_cell)

    @cached_property
    def side(self) -> np.ndarray:
        """The facet's number in that cell."""
        facets = self.scales.space.mesh.facets
        return self._own(facets.side, facets.other_side)

    @property
    def outwards(self) -> np.ndarray:
        """1 if the facet's normal points out of the cell, else -1."""
        return np.where(self.is_first, 1, -1)

    @property
    def normals(self) -> np.ndarray:
        """Those that point out of the cell, (sides, dim)."""
        return self.outwards[:, None] * self.scales.space.mesh.normals[self.facet]

    @property
    def areas(self) -> np.ndarray:
        """|E|."""
        return self.scales.areas[self.facet]

    @property
    def is_inner(self) -> np.ndarray:
        """Whether there is a cell beyond."""
        return self.facet < self.scales.space.mesh.facets.boundary.start

    @property
    def is_dirichlet(self) -> np.ndarray:
        """Whether the facet has a Dirichlet condition."""
        return self.scales.space.scheme["facet_is_dirichlet"][self.facet] > 0

    @property
    def is_weak(self) -> np.ndarray:
        """Whether the diffusion beyond is much larger."""
        weight = self.scales.space.scheme["facet_weight"][self.facet]
        return self.is_inner & (np.where(self.is_first, weight, 1 - weight) > INTERFACE)

    @cached_property
    def diffusion(self) -> np.ndarray:
        """n·a·n in the cell."""
        return normal_diffusion(self._tensors, self.normals)[:, 0]

    @cached_property
    def outflow(self) -> np.ndarray:
        """b·n, (sides, points)."""
        return self.outwards[:, None] * self.scales.normal_velocity[self.facet]

    @cached_property
    def crossing(self) -> np.ndarray:
        """|b·n|."""
        return np.abs(self.outflow) @ self.scales.weights

    @cached_property
    def flushing(self) -> np.ndarray:
        """|b| / L, the reaction that a flow along the facet acts as over the length L.

        Where it sticks to the facet with the shear rate γ, the speed is γ δ, and δ³ = a L / γ.
        """
        scales = self.scales
        mesh = scales.space.mesh
        if "velocity" not in scales.space.terms:
            return np.zeros(len(self.facet))
        velocity = scales.space.data.mean["velocity"][self.cell]
        at_facet = np.linalg.norm(np.einsum("fk,fka->fa", self.means, velocity), axis=1)
        in_cell = scales.in_cells("velocity")[self.cell]
        shear = (in_cell - at_facet) / (mesh.heights[self.cell, self.side] / mesh.dim)
        return (at_facet + np.cbrt(self.diffusion * scales.length * shear**2)) / scales.length

    @cached_property
    def spreading(self) -> np.ndarray:
        """The same for a tensor that diffuses more along the facet: that excess over L²."""
        return excess_along(self._tensors, self.normals)[:, 0].clip(0) / self.scales.length**2

    @cached_property
    def decay(self) -> np.ndarray:
        """The reaction, with what acts as one."""
        return self.scales.in_cells("reaction")[self.cell] + self.flushing + self.spreading

    @cached_property
    def mixing(self) -> np.ndarray:
        """The diffusion, with what acts as one.

        A flow that crosses an inner facet slowly moves a front off it by |b·n| / `decay`.
        """
        scheme = self.scales.space.scheme
        if "facet_speed" not in scheme:
            return self.diffusion
        crossing = (self.is_inner & ~self.is_weak) * scheme["facet_speed"][self.facet]  # Over ξ.
        decay = np.maximum(self.decay, self.diffusion / self.scales.length**2)
        return self.diffusion + crossing**2 / decay

    @property
    def reactive(self) -> np.ndarray:
        """The stiffness a / δ of the layer that the `decay` makes."""
        return np.sqrt(self.mixing * self.decay)

    @cached_property
    def shown(self) -> np.ndarray:
        """The width of the thinnest layer that the polynomials of the cell can show."""
        space = self.scales.space
        mesh = space.mesh
        return mesh.heights[self.cell, self.side] / ((space.degree + 1) * (space.degree + mesh.dim))

    @property
    def resolving(self) -> np.ndarray:
        """The stiffness of that layer."""
        return self.mixing / self.shown

    @property
    def lateral(self) -> np.ndarray:
        """What diffusion along a short facet adds to a layer's stiffness: a over its breadth."""
        mesh = self.scales.space.mesh
        return self.diffusion * mesh.facet_diameters[self.facet] ** (mesh.dim - 2) / self.areas

    @property
    def means(self) -> np.ndarray:
        """The mean of each basis function over the facet, (sides, size)."""
        space = self.scales.space
        table = simplex.traces(space.mesh.dim, space.degree, 2 * space.degree)
        return (self.scales.weights @ table)[self.side]

    @property
    def _tensors(self) -> np.ndarray:
        """The mean of the diffusion over the facet, (1 or dim², sides, 1)."""
        coefficients = self.scales.space.data.mean["diffusion"][self.cell]
        return np.atleast_2d(np.einsum("fk,fk...->...f", self.means, coefficients))[..., None]

    def _own(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        values = first[self.facet]
        values[~self.is_first] = second[self.facet[~self.is_first]]
        return values
