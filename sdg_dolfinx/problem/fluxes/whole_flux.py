"""The flux of an earlier solution: as the user holds it, and as every rank evaluates it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...chaos.polynomials import Chaos
from ...fields.algebra import RandomDatum
from ...fields.inputs import Input
from ...mesh import simplex
from ...mesh.points import MeshPoints
from ...mesh.root import RootMesh

type Solves = Callable[[int, Mapping[Input, np.ndarray]], list[np.ndarray | None]]


@dataclass(frozen=True, eq=False)
class WholeFlux:
    """Σ_ν q_ν(x) Ψ_ν(ξ) on all the cells of a mesh. Nothing here is collective.

    Attributes:
        root: The mesh.
        degree: That of the q_ν.
        coefficients: The q_ν in the orthonormal basis, (indices, cells, size, dim).
        chaos: The Ψ_ν.
        tolerance: The relative accuracy that was asked of them.
        sources: The input behind each of `chaos.inputs`.
        solves: Gives the flux itself at given ξ; None if the polynomials are to stand for it.
        caveat: The error that it brings to a problem, in words; empty if that is counted.
    """

    root: RootMesh
    degree: int
    coefficients: np.ndarray
    chaos: Chaos
    tolerance: float
    sources: tuple[Input, ...]
    solves: Solves | None
    caveat: str

    @cached_property
    def terms(self) -> list[tuple[Input, int]]:
        """The input of each variable of the polynomials, and which of its terms it is."""
        pairs = zip(self.sources, self.chaos.inputs, strict=True)
        return [(z, k) for z, shown in pairs for k in range(len(shown.variables))]

    @property
    def active_terms(self) -> list[tuple[Input, int]]:
        """Those that some polynomial depends on, ascending."""
        return [self.terms[variable] for variable in self.chaos.indices.variables]

    def polynomials(self, count: int, values: Mapping[Input, np.ndarray]) -> np.ndarray:
        """Return the Ψ_ν (count, indices), averaged over the terms that `values` lacks."""
        active = self.chaos.indices.variables
        xi = np.empty((len(active), count))
        missing = set()
        for row, variable in zip(xi, active, strict=True):
            z, k = self.terms[variable]
            row[:] = z.law.mean
            if k < len(values.get(z, ())):
                row += z.law.std * values[z][k]
            else:
                missing.add(variable)
        is_known = [missing.isdisjoint(index) for index in self.chaos.indices.sparse]
        return self.chaos.values(xi).T * is_known

    def at(self, points: MeshPoints, fields: np.ndarray) -> np.ndarray:
        """Return fields (count, cells, size, dim) at points, (count, dim, simplices × points)."""
        return self._evaluated(points, fields[:, points.root_cells])

    def _evaluated(self, points: MeshPoints, fields: np.ndarray) -> np.ndarray:
        count, _, size, dim = fields.shape
        barycentric = (points.points @ points.corners).reshape(-1, dim + 1)
        basis = simplex.basis(self.degree, barycentric).reshape(*points.shape, size)
        local = fields.transpose(1, 0, 3, 2)
        values = local.reshape(len(basis), count * dim, size) @ basis.transpose(0, 2, 1)
        return values.transpose(1, 0, 2).reshape(count, dim, len(barycentric))

    def combined(self, points: MeshPoints, weights: np.ndarray) -> np.ndarray:
        """Return the sums of the q_ν with weights (count, indices), as `at` does."""
        count = len(weights)
        modes, _, size, _ = self.coefficients.shape
        _, nodes = points.shape
        sums_first = count * size * (modes + nodes)  # The products for a simplex, ...
        values_first = modes * nodes * (size + count)  # ... in either order.
        if sums_first < values_first:
            cells, cell_of = np.unique(points.root_cells, return_inverse=True)
            sums = np.tensordot(weights, self.coefficients[:, cells], 1)
            return self._evaluated(points, sums[:, cell_of])
        return np.tensordot(weights, self.at(points, self.coefficients), 1)


class FluxField(RandomDatum):
    """b u - a∇u of a solution, as a datum. The first problem that holds it computes it."""

    operands = ()

    def __init__(self, make: Callable[[], WholeFlux], is_random: bool) -> None:
        self._make = make
        self.is_random = is_random

    @cached_property
    def whole(self) -> WholeFlux:
        """The field (collective). Internal."""
        return self._make()

    def __repr__(self) -> str:
        """Say what it is."""
        return f"<FluxField of a {'random' if self.is_random else 'deterministic'} solution>"
