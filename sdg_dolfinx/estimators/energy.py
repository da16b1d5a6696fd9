"""The paper's energy norm, with the mean coefficients, cell by cell.

    ‖v‖² = E[ Σ_K ∫ a∇v·∇v + c v²  +  Σ_E ∫ (σ{n·a·n}/h_E + ½|b·n|) [v]² ]

On a facet with no Dirichlet condition the last term is (½|b·n| + α) v². Near jumps of the
Dirichlet data everything is weighted as `problem.jumps` says.

Errors are relative to the least ‖u − k‖ over the constants k, so that the origin of a head or a
temperature does not matter.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl import avg, grad, jump

from ..galerkin.symbols import BOUNDARY, FACETS, FormData, Symbols, dS, ds, dx, product
from ..galerkin.system import SpatialSystem
from ..linalg.kernels.mode_sums import quadratic_forms
from ..mesh import simplex
from ..parallel import total
from ..policy.machine import RESOLVED
from ..ratios import ratio
from .layers.heights import Heights
from .layers.layer_norms import Layers
from .modes import Modes, dirichlet_values
from .scales import Scales

ALL_TERMS: frozenset[str] = frozenset()  # The estimators' forms hold every datum, so compile once.


def cell_indicator(s: Symbols) -> Any:
    """Return the test function that gives a form its value on each cell."""
    return ufl.TestFunction(s.space(0)) / simplex.constant_value(s.dim)


def cell_terms(s: Symbols) -> ufl.Form:
    """The terms of the inner product that stay within a cell."""
    u = s.polynomial("u")
    v = ufl.TestFunction(s.space())
    a = s.diffusion()
    c = ufl.max_value(s.polynomial("reaction"), 0)
    bn = s.polynomial("facet_velocity", on=FACETS)
    leaving = abs(bn) / 2 + abs(s.polynomial("robin", on=BOUNDARY))
    is_free = 1 - s.constant("facet_is_dirichlet", on=FACETS)
    return (product(a, grad(u), grad(v)) + c * u * v) * dx + is_free * leaving * u * v * ds


def jump_terms(s: Symbols) -> ufl.Form:
    """The weighted squares of the jumps of u, and of u - g. Two cells share a facet's equally."""
    u = s.polynomial("u")
    g = s.polynomial("dirichlet", s.degree + 1, on=BOUNDARY)
    K = cell_indicator(s)
    weight = s.constant("facet_jump_weight", on=FACETS)
    is_dirichlet = s.constant("facet_is_dirichlet", on=FACETS)
    return weight("+") * jump(u) ** 2 * avg(K) * dS + is_dirichlet * weight * (u - g) ** 2 * K * ds


class EnergyNorm:
    """Squared energies of modes in one space. Methods are collective.

    Attributes:
        jump_weight: σ{n·a·n}/h_E + ½|b·n|, (facets,).
    """

    def __init__(self, space: SpatialSystem) -> None:
        self.space = space
        self.scales = Scales(space)
        upwinding = np.abs(self.scales.normal_velocity) @ self.scales.weights / 2
        self.jump_weight = self.scales.penalty + upwinding

    @cached_property
    def layers(self) -> Layers:
        """Where the mesh may miss a layer."""
        return Layers(self.scales)

    def in_cells(self, v: np.ndarray) -> np.ndarray:
        """Return the terms within the cells, (modes, owned cells), of v (modes, owned, size)."""
        return quadratic_forms(self._matrices, v).clip(0)

    def gram(self, v: np.ndarray) -> np.ndarray:
        """Return the products of modes in those terms, on all ranks, (modes, modes)."""
        images = np.einsum("ckl,mcl->mck", self._matrices, v)
        return total(self.space.mesh.comm, np.tensordot(images, v, ((1, 2), (1, 2))))

    def of_diffusion(self, v: np.ndarray) -> np.ndarray:
        """Return the term ∫ a∇v·∇v of those alone."""
        return quadratic_forms(
            self._matrices_of({"diffusion": self.space.data.mean["diffusion"]}), v
        ).clip(0)

    def contents(self, u: np.ndarray) -> np.ndarray:
        """Return `in_cells` of the modes of u − k."""
        contents = self.in_cells(u)
        contents[0] = self.in_cells(u[:1] - self._level(u[0]) * self._one)[0]
        return contents

    def of_layers(self, heights: Heights) -> np.ndarray:
        """Return the energy of layers that have been left out, (modes, owned cells)."""
        return self.layers.energy(heights) * self.scales.singularity_weights

    def of_solution(self, u: Modes) -> np.ndarray:
        """Return the sum of `in_cells` and `of_layers`."""
        return self.in_cells(u.values) + self.of_layers(self.layers.heights(u))

    def of_jumps(self, u: np.ndarray, dirichlet: np.ndarray) -> np.ndarray:
        """Return the jump terms of the error, (modes, owned cells).

        They are known exactly, since the solution has no jumps and takes the Dirichlet value.

        Args:
            u: The modes, (modes, owned cells, size).
            dirichlet: Those of the Dirichlet value at one degree more.
        """
        assembler = self.space.assembler(jump_terms, ALL_TERMS)
        shared = self.space.scheme | {"facet_jump_weight": self.jump_weight}
        terms = np.empty(u.shape[:2])
        for row, parts in enumerate(zip(u, self.space.mesh.ghosts(u, axis=1), strict=True)):
            mode = np.concatenate(parts)
            terms[row] = assembler.vector(shared | {"u": mode, "dirichlet": dirichlet[row]})[:, 0]
        return terms * self.scales.singularity_weights

    def complete(self, energy: float, u: Modes) -> float:
        """Return the norm of u − k, given the sum of its `contents` and `of_layers`."""
        scales = self.scales
        dirichlet = u.dirichlet.copy()
        dirichlet[0] -= self._level(u.values[0]) * self._one[:1]
        on_boundary = self.layers.convected(replace(u, dirichlet=dirichlet))
        owned = slice(self.space.mesh.num_owned)
        a, b, c = (scales.in_cells(name)[owned] for name in ("diffusion", "velocity", "reaction"))
        rates = a / scales.length**2 + b / scales.length + c
        least = RESOLVED**2 * u.squared_norms().sum(axis=0) @ rates
        return float(
            np.sqrt(
                energy
                + total(self.space.mesh.comm, on_boundary @ scales.singularity_weights + least)
            )
        )

    def _level(self, mean: np.ndarray) -> float:
        """Return the k that makes ‖u − k‖ least, for the mean mode of u."""
        scales = self.scales
        ones = np.broadcast_to(self._one, mean.shape)
        images = self._matrices[..., 0] * self._one[0, 0]
        facets = self.space.mesh.facets
        outer = facets.boundary
        rates = np.abs(scales.normal_velocity[outer]) / 2 * scales.weights
        rates *= (self.space.scheme["facet_is_dirichlet"] * scales.areas)[outer, None]
        rates *= scales.singularity_weights[facets.cell[outer], None]
        (g,) = scales.traces(dirichlet_values(self.space, [()]), facets.side[outer])
        products = [np.vdot(images, mean) + np.vdot(rates, g), np.vdot(images, ones) + rates.sum()]
        return ratio(*total(self.space.mesh.comm, products))

    @cached_property
    def _one(self) -> np.ndarray:
        """The function 1 in any cell, (1, size)."""
        return np.eye(1, self.space.shape[1]) / simplex.constant_value(self.space.mesh.dim)

    @cached_property
    def _matrices(self) -> np.ndarray:
        return self._matrices_of(self.space.data.mean)

    def _matrices_of(self, data: FormData) -> np.ndarray:
        """Return the weighted inner product on each cell, (owned cells, size, size)."""
        space = self.space
        assembler = space.assembler(cell_terms, ALL_TERMS)
        mean = space.scheme | data
        columns = []
        for unit in np.eye(space.shape[1]):
            in_every_cell = np.tile(unit, (len(space.mesh.root_cells), 1))
            columns.append(assembler.vector(mean | {"u": in_every_cell}))
        return np.stack(columns, axis=2) * self.scales.singularity_weights[:, None, None]
