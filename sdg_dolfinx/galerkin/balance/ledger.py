"""Fills the columns that `Accounts` lays out, for a sample or for the modes of a chaos."""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...mesh import simplex
from ...mesh.points import barycentric_gradients
from ...parallel import total
from ..approximation import Approximation
from ..loads import load_terms
from ..symbols import FormData
from ..system import SpatialSystem
from .accounts import ZONE_TERMS, Accounts
from .inner_sides import InnerSides, SideQuadrature, facets_by_side
from .outflow import Outflow, first_mesh_outflow

SOURCES, SINKS, REACTION, DIVERGENCE = range(len(ZONE_TERMS))


class Entries(NamedTuple):
    """Each adds to a column the product of its weights (entries, size) with u in an owned cell."""

    columns: np.ndarray
    cells: np.ndarray
    weights: np.ndarray


class _OfVelocity(NamedTuple):
    velocity: np.ndarray
    entries: list[Entries]
    flows: np.ndarray


class Ledger:
    """This rank's share of the columns on one mesh. Making one is collective.

    Attributes:
        accounts: Their layout.
        width: Their number.
    """

    def __init__(self, space: SpatialSystem) -> None:
        mesh = space.mesh
        self.accounts = accounts = Accounts(mesh.root)
        self.width = (accounts.flows if "velocity" in space.terms else accounts.in_zones).stop
        self._space = space
        self._outflow = Outflow(space)
        self._last: _OfVelocity | None = None
        self._cells = np.arange(mesh.num_owned)
        self._boundary = mesh.inherit(accounts.columns, -1)[mesh.facets.boundary]

        columns = mesh.by_side(accounts.columns, -1)[self._cells]
        self._sides = SideQuadrature(space, columns >= 0)
        self._of_sides = columns[columns >= 0]
        is_inner = columns >= np.count_nonzero(mesh.root.exterior)
        self._inner = InnerSides(space, is_inner)
        self._here = columns[is_inner]
        self._beyond = mesh.by_side(mesh.root.beyond(accounts.columns), -1)[self._cells][is_inner]

        zone = accounts.zones.searchsorted(mesh.root.cell_tags.values[mesh.root_cells[self._cells]])
        self._zone = accounts.in_zones.start + len(ZONE_TERMS) * zone

    def of(self, data: FormData, u: np.ndarray, *, flows: bool = True) -> np.ndarray:
        """Return them for some data and a function (owned cells, size); `flows` hold no u."""
        row = self._summed(self._boundary, self._outflow.of(data, u)) + self._of_loads(data)
        for columns, cells, weights in self._entries(data):
            row += self._summed(columns, np.einsum("ek,ek->e", weights, u.take(cells, axis=0)))
        return row + self._flows(data) if flows else row

    def inner_load(self, chosen: np.ndarray, data: FormData) -> np.ndarray:
        """Return each basis function's flux out of the inner sides of the first mesh in a mask."""
        load = np.zeros(self._space.shape)
        for columns, cells, weights in self._inner_entries(data):
            counts = np.isin(columns, self.accounts.columns[chosen])
            np.add.at(load, cells[counts], weights[counts])
        return load

    def cup_load(self, carried: np.ndarray, data: FormData) -> np.ndarray:
        """Return each basis function's mixing cup over some `carried` columns (collective)."""
        counts = np.isin(self.accounts.carried.start + self._of_sides, carried)
        crossing = self._sides.crossing(data)
        load = np.zeros(self._space.shape)
        np.add.at(load, self._sides.cell[counts], self._sides.moments(crossing)[counts])
        return load / total(self._space.mesh.comm, self._sides.integrals(crossing)[counts].sum())

    def modes(self, u: Approximation, *, is_steady: bool = True) -> np.ndarray:
        """Return the chaos modes on all ranks, (indices, columns) (collective).

        If u solves the steady problem, its balance restores the fluxes that round-off has spoilt.
        """
        space = self._space
        indices = u.indices.sparse
        modes = np.zeros((len(indices), self.width))
        if space.problem.data.keys() & {"source", "inner_flux"}:
            for row, arrays in load_terms(space, indices):
                modes[row] += self._of_loads(arrays)
        G = space.couplings(indices)
        for index, mode in space.modes(G).items():
            used = np.unique(G[index].indices)
            rows = np.flatnonzero(np.diff(G[index].indptr))
            terms = np.zeros((len(used), self.width))
            for columns, cells, weights in self._entries(mode):
                products = np.einsum("ek,mek->me", weights, u.coefficients[used[:, None], cells])
                places = (np.arange(len(columns)), columns)
                terms += products @ csr_array(
                    (np.ones(len(columns)), places), (len(columns), self.width)
                )
            terms[used == 0] += self._flows(mode)
            if terms.any():
                modes[rows] += G[index][rows][:, used] @ terms
        modes = total(space.mesh.comm, modes)
        outflow = self._outflow
        through_boundary = (
            first_mesh_outflow(u) if is_steady else outflow.on_first_mesh(outflow.modes(u))
        )
        modes[:, : through_boundary.shape[1]] = through_boundary
        return modes

    def _entries(self, data: FormData) -> Iterator[Entries]:
        """Yield all the terms in u but the fluxes through the boundary."""
        cells = self._cells
        yield from self._inner_entries(data)
        if "reaction" in data:
            weights = self._space.mesh.determinants[cells, None] * data["reaction"][cells]
            yield Entries(self._zone + REACTION, cells, weights)
        if "velocity" in data:
            yield from self._of_velocity(data).entries

    def _of_velocity(self, data: FormData) -> _OfVelocity:
        """Return all that it gives; samples whose velocity is the same array share that."""
        if self._last is None or self._last.velocity is not data["velocity"]:
            accounts, sides = self.accounts, self._sides
            carried = sides.moments(sides.crossing(data))
            entries = [Entries(accounts.carried.start + self._of_sides, sides.cell, carried)]
            if not self._space.problem.conservative:
                entries.append(
                    Entries(self._zone + DIVERGENCE, self._cells, -self._divergence(data))
                )
            flows = carried[:, 0] / simplex.constant_value(self._space.mesh.dim)
            summed = self._summed(accounts.flows.start + self._of_sides, flows)
            self._last = _OfVelocity(data["velocity"], entries, summed)
        return self._last

    def _inner_entries(self, data: FormData) -> Iterator[Entries]:
        if len(self._here):
            here, beyond = self._inner.weights(data)
            yield Entries(self._here, self._inner.cell, here)
            yield Entries(self._beyond, self._inner.cell, beyond)

    def _of_loads(self, data: FormData) -> np.ndarray:
        row = np.zeros(self.width)
        if "inner_flux" in data:
            row -= self._summed(self._here, self._inner.supplied(data))
        if "source" in data:
            mesh = self._space.mesh
            cells = self._cells
            means = data["source"][cells, 0] * simplex.constant_value(mesh.dim)
            term = np.where(self._space.data.mean["source"][cells, 0] < 0, SINKS, SOURCES)
            row -= self._summed(self._zone + term, means * mesh.volumes[cells])
        return row

    def _flows(self, data: FormData) -> np.ndarray | float:
        return self._of_velocity(data).flows if "velocity" in data else 0.0

    def _divergence(self, data: FormData) -> np.ndarray:
        """Return the scheme's ∫ φ ∇·b, which is ∮ φ b·n - ∫ b·∇φ, (owned cells, size)."""
        space = self._space
        mesh = space.mesh
        on_sides, within = _reference_integrals(mesh.dim, space.degree)
        rows, areas, to_reference = self._geometry
        traces = simplex.traces(mesh.dim, space.degree, 2 * space.degree)
        from_any_side = data["facet_velocity"] @ traces.reshape(-1, space.shape[1]).T
        bn = areas * from_any_side.reshape(-1, traces.shape[1]).take(rows, axis=0)
        b = data["velocity"][: mesh.num_owned, : len(within)] @ to_reference
        return np.tensordot(bn, on_sides, 2) - np.tensordot(b, within, 2)

    @cached_property
    def _geometry(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each owned cell: its facets among all with every side, their signed areas, |K| J⁻ᵀ."""
        mesh = self._space.mesh
        cells = self._cells
        facets, signs = facets_by_side(mesh)
        inverses = barycentric_gradients(mesh.vertices[cells])[:, 1:].swapaxes(1, 2)
        return (
            (mesh.dim + 1) * facets + mesh.facets.side[facets],
            (signs * mesh.areas[cells])[..., None],
            np.ascontiguousarray(mesh.volumes[cells, None, None] * inverses),
        )

    def _summed(self, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(columns, values, self.width).astype(float, copy=False)


@cache
def _reference_integrals(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted basis (sides, points, size), and the means of φ ∂φ (φ, dim, size)."""
    _, weights = simplex.quadrature(dim - 1, 2 * degree)
    on_sides = weights[:, None] * simplex.traces(dim, degree, 2 * degree)
    points, weights = simplex.quadrature(dim, 2 * degree)
    basis = simplex.basis(degree - 1, points)  # The higher ones are orthogonal to any ∂φ.
    return on_sides, np.einsum("p,pl,rpk->lrk", weights, basis, simplex.basis(degree, points, 1))
