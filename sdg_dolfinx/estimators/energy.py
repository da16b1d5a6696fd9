"""The paper's energy norm, with the mean coefficients, cell by cell.

    ‖v‖² = E[ Σ_K ∫ a|∇v|² + c v²  +  Σ_E ∫ (σ{a}/h_E + ½|b·n|) [v]² ]

On a facet with no Dirichlet condition the last term is (½|b·n| + α) v². Near jumps of the
Dirichlet data everything is weighted as `problem.jumps` says.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl import avg, dot, grad, jump

from ..chaos.indices import Index
from ..galerkin.symbols import BOUNDARY, FACETS, Symbols, dS, ds, dx
from ..galerkin.system import SpatialSystem
from ..mesh import simplex
from ..parallel import total
from .layers import Layers
from .scales import Scales

ROUND_OFF = 1e-8  # Of the size of u: a smaller gradient or deviation cannot be told from zero.
ALL_TERMS: frozenset[str] = frozenset()  # The estimators' forms hold every datum, so compile once.


def cell_indicator(s: Symbols) -> Any:
    """Return the test function that gives a form its value on each cell."""
    return ufl.TestFunction(s.space(0)) / simplex.constant_value(s.dim)


def cell_terms(s: Symbols) -> ufl.Form:
    """The terms of the inner product that stay within a cell."""
    u, v = s.polynomial("u"), ufl.TestFunction(s.space())
    a, c = s.polynomial("diffusion"), ufl.max_value(s.polynomial("reaction"), 0)
    leaving = abs(s.polynomial("facet_velocity", on=FACETS)) / 2 + abs(
        s.polynomial("robin", on=BOUNDARY)
    )
    is_free = 1 - s.constant("facet_is_dirichlet", on=FACETS)
    return (a * dot(grad(u), grad(v)) + c * u * v) * dx + is_free * leaving * u * v * ds


def jump_terms(s: Symbols) -> ufl.Form:
    """The weighted squares of the jumps of u, and of u - g. Two cells share a facet's equally."""
    u, g, K = (
        s.polynomial("u"),
        s.polynomial("dirichlet", s.degree + 1, on=BOUNDARY),
        cell_indicator(s),
    )
    weight, is_dirichlet = (
        s.constant("facet_jump_weight", on=FACETS),
        s.constant("facet_is_dirichlet", on=FACETS),
    )
    return weight("+") * jump(u) ** 2 * avg(K) * dS + is_dirichlet * weight * (u - g) ** 2 * K * ds


class EnergyNorm:
    """Squared energies of modes (modes, owned cells, size) in one space. Methods are collective."""

    def __init__(self, space: SpatialSystem) -> None:
        self.space, self.scales = space, Scales(space)
        self.layers = Layers(self.scales)
        self.jump_weight = (
            self.scales.penalty + np.abs(self.scales.normal_velocity) @ self.scales.weights / 2
        )

    def in_cells(self, v: np.ndarray) -> np.ndarray:
        """Return the terms within the cells, (modes, owned cells)."""
        by_cell = v.transpose(1, 0, 2)
        return np.einsum("cmk,cmk->mc", by_cell @ self._matrices, by_cell).clip(0)

    def of_solution(self, u: np.ndarray, indices: Sequence[Index]) -> np.ndarray:
        """Return `in_cells` with the energy of the boundary layers that u has left out."""
        return self.in_cells(u) + self.layers.energy(u, indices) * self.scales.singularity_weights

    def of_jumps(
        self, u: np.ndarray, indices: Sequence[Index], weight: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the jump terms of the error, (modes, owned cells), or those for another weight.

        They are known exactly, since the solution has no jumps and takes the Dirichlet value.
        """
        space = self.space
        assembler = space.assembler(jump_terms, ALL_TERMS)
        shared = space.scheme | {
            "facet_jump_weight": self.jump_weight if weight is None else weight
        }
        g = space.enriched.dirichlet_modes(indices)
        modes = zip(space.mesh.with_ghosts(u, axis=1), indices, strict=True)
        terms = [
            assembler.vector(shared | {"u": v, "dirichlet": g.get(index)}) for v, index in modes
        ]
        return np.reshape(terms, u.shape[:2]) * self.scales.singularity_weights

    def complete(self, energy: float, u: np.ndarray, indices: Sequence[Index]) -> float:
        """Return the norm of a solution, given the sum of its `of_solution` terms."""
        mesh, scales = self.space.mesh, self.scales
        on_boundary = self.layers.convected(indices) @ scales.singularity_weights
        stiffness = (scales.in_cells("diffusion") * mesh.determinants)[: mesh.num_owned]
        least = (ROUND_OFF / scales.length) ** 2 * np.einsum("mck,mck->c", u, u) @ stiffness
        return float(np.sqrt(energy + total(mesh.comm, on_boundary + least)))

    @cached_property
    def _matrices(self) -> np.ndarray:
        """The weighted inner product on each cell, (owned cells, size, size)."""
        space = self.space
        assembler, mean = space.assembler(cell_terms, ALL_TERMS), space.scheme | space.data.mean
        units = (np.tile(unit, (len(space.mesh.root_cells), 1)) for unit in np.eye(space.shape[1]))
        columns = [assembler.vector(mean | {"u": unit}) for unit in units]
        return np.stack(columns, axis=2) * self.scales.singularity_weights[:, None, None]
