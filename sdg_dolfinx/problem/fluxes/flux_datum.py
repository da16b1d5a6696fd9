"""Data that hold the flux of an earlier solution."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np

from ...chaos.transformed_laws import TransformedLaw
from ...fields.algebra import Component, Product, Sum
from ...fields.graph import fold, ordered
from ...fields.inputs import Input
from ...mesh.points import MeshPoints
from ...mesh.root import RootMesh
from ...policy.machine import CACHED_VALUES
from ..affine import Affine, Field
from ..nonaffine import nodes
from ..nonaffine.datum import Datum, NonAffine
from ..nonaffine.factorised import Polynomial
from ..nonaffine.leaves import Sample
from ..nonaffine.nodes import Leaf, Node
from .flux_rules import FluxRule, fluctuation_rule, linear_rule, mean_rule
from .whole_flux import WholeFlux


@dataclass(frozen=True, eq=False, repr=False)
class Flux(Leaf):
    """The polynomials of a flux."""

    flux: WholeFlux

    @property
    def inputs(self) -> tuple[Input, ...]:
        """All those of the problem that it came from."""
        return self.flux.sources

    @property
    def size(self) -> int:
        """The dimension."""
        return self.flux.root.dim

    def values(self, sample: Sample) -> np.ndarray:
        """Sum the modes."""
        return self.flux.combined(sample.points, self.flux.polynomials(sample.count, sample.values))


class _Solved(Flux):
    """The flux from a solve at each ξ."""

    def values(self, sample: Sample) -> np.ndarray:
        """Solve; where the diffusion of that problem is not positive, sum the modes."""
        flux = self.flux
        assert flux.solves
        psi = flux.polynomials(sample.count, sample.values)
        fields = [
            np.tensordot(row, flux.coefficients, 1) if field is None else field
            for row, field in zip(psi, flux.solves(sample.count, sample.values), strict=True)
        ]
        return flux.at(sample.points, np.array(fields))


@dataclass(frozen=True, eq=False, repr=False)
class _Combined(Flux):
    """Given sums of the modes of a flux, in the place of its values at some ξ."""

    weights: np.ndarray

    def values(self, sample: Sample) -> np.ndarray:
        """Sum the modes."""
        return self.flux.combined(sample.points, self.weights)


def read_flux(name: str, flux: WholeFlux, root: RootMesh) -> Datum:
    """Return a flux as a datum of a problem with this first mesh."""
    if not (
        np.array_equal(root.cells, flux.root.cells)
        and np.array_equal(root.points, flux.root.points)
    ):
        raise ValueError(
            f"{name} holds the flux_field of a solution on another mesh; state the problem on "
            "that solution's `mesh`, with its `cell_tags` and `facet_tags`"
        )
    if flux.sources:
        return NonAffine(name, Flux(flux))

    def evaluate(points: MeshPoints) -> np.ndarray:
        return flux.at(points, flux.coefficients).reshape(root.dim, *points.shape)

    return Affine(Field(evaluate, root.dim, cellwise=True))


def with_fluxes(datum: Datum) -> Datum:
    """Return a datum that makes the best use of the fluxes in it, if there are any."""
    if isinstance(datum, Affine):
        return datum
    aware = FluxDatum(datum.name, datum.formula)
    return aware if aware.fluxes else datum


@dataclass(frozen=True, eq=False, repr=False)
class FluxDatum(NonAffine):
    """At given ξ it solves for fluxes that ask for it, and its coefficients come from theirs."""

    @cached_property
    def fluxes(self) -> list[WholeFlux]:
        """The fluxes in it."""
        found = (node.flux for node in ordered(self.formula) if isinstance(node, Flux))
        return list(dict.fromkeys(found))

    def values(
        self, points: MeshPoints, count: int, values: Mapping[Input, np.ndarray]
    ) -> np.ndarray:
        """As for any datum."""
        return self.with_solves().values(points, count, values)

    def with_solves(self) -> NonAffine:
        """Return the formula that gives its values."""
        return self._with(lambda f: (_Solved if f.solves else Flux)(f))

    def _expand(
        self, points: MeshPoints, polynomials: list[Polynomial], variance: bool = False
    ) -> np.ndarray:
        flux = self.fluxes[0]
        if polynomials == [()] and not variance:
            return self._mean(points)
        if self._degree is None or not _has_polynomials(flux, polynomials):
            return self._by_cubature(points, polynomials, variance)
        rule = linear_rule if self._degree == 1 else fluctuation_rule
        if variance:
            modes = self._integrated(points, rule(flux, range(1, len(flux.coefficients))))
            return (modes**2).sum(axis=0, keepdims=True)
        keys = [frozenset((z, k, degree) for z, k, _, degree in psi) for psi in polynomials]
        rows = np.array([self._row_of.get(key, -1) for key in keys])
        result = np.zeros((len(rows), self.size, *points.shape))
        if (rows > 0).any():
            result[rows > 0] = self._integrated(points, rule(flux, rows[rows > 0].tolist()))
        if (rows == 0).any():
            result[rows == 0] = self._mean(points)
        return result

    def _mean(self, points: MeshPoints) -> np.ndarray:
        is_linear = self._degree == 1
        rule = (
            linear_rule(self.fluxes[0], [0]) if is_linear else mean_rule(self.fluxes, self.inputs)
        )
        return self._integrated(points, rule)

    def _integrated(self, points: MeshPoints, rule: FluxRule) -> np.ndarray:
        """Return the coefficients that a rule gives, (coefficients, size, simplices, points)."""
        datum = self._with(lambda flux: _Combined(flux, rule.weights[flux]))
        coefficients, count = rule.projection.shape
        result = np.empty((coefficients, self.size, *points.shape))
        step = max(CACHED_VALUES // (count * self.size * points.shape[1]), 1)
        for start in range(0, points.shape[0], step):
            chunk = slice(start, start + step)
            values = datum.values(points[chunk], count, rule.eta)
            result[:, :, chunk] = np.tensordot(rule.projection, values, 1)
        return result

    def _by_cubature(
        self, points: MeshPoints, polynomials: list[Polynomial], variance: bool
    ) -> np.ndarray:
        if variance:
            return super()._expand(points, polynomials, variance)
        # Of an untruncated field, a cubature holds only the terms that some polynomial reaches.
        last = {z: k for flux in self.fluxes for z, k in flux.active_terms}
        reach: list[Polynomial] = [((z, k, z.law, 1),) for z, k in last.items()]
        return super()._expand(points, polynomials + reach)[: len(polynomials)]

    def _with(self, substitute: Callable[[WholeFlux], Node]) -> NonAffine:
        """Return the datum with other nodes in the place of the fluxes."""
        substitutes = {flux: substitute(flux) for flux in self.fluxes}

        def combine(node: Node, operands: list[Node]) -> Node:
            if isinstance(node, Flux):
                return substitutes[node.flux]
            return node if isinstance(node, Leaf) else node.on(operands)

        return NonAffine(self.name, fold(self.formula, combine), self.conducts)

    @cached_property
    def _degree(self) -> float | None:
        """Its degree in the flux, ∞ for no polynomial; None if anything else in it is random."""

        def degree(node: Node, operands: list[float]) -> float:
            if isinstance(node, Flux):
                return 1
            if isinstance(node, Product):
                return sum(operands)
            if isinstance(node, Sum | Component | nodes.Within):
                return max(operands)
            return inf if any(operands) else 0

        leaves = (node for node in ordered(self.formula) if isinstance(node, Leaf))
        others = any(leaf.inputs for leaf in leaves if not isinstance(leaf, Flux))
        return None if others or len(self.fluxes) > 1 else fold(self.formula, degree)

    @cached_property
    def _row_of(self) -> dict[frozenset[tuple[Input, int, int]], int]:
        """The row of each polynomial of the flux, by its inputs, terms and degrees."""
        flux = self.fluxes[0]
        return {
            frozenset((*flux.terms[v], index.count(v)) for v in index): row
            for row, index in enumerate(flux.chaos.indices.sparse)
        }


def caveats(data: Iterable[Datum]) -> tuple[str, ...]:
    """Return the errors that the fluxes in some data bring with them, in words."""
    fluxes = [flux for datum in data if isinstance(datum, FluxDatum) for flux in datum.fluxes]
    return tuple(flux.caveat for flux in dict.fromkeys(fluxes) if flux.caveat)


def _has_polynomials(flux: WholeFlux, polynomials: list[Polynomial]) -> bool:
    """Return whether some polynomials are of the same families as those of a flux."""
    pairs = zip(flux.sources, flux.chaos.inputs, strict=True)
    is_transformed = {z: isinstance(shown.law, TransformedLaw) for z, shown in pairs}
    laws = {(z, law) for psi in polynomials for z, _, law, _ in psi if z in is_transformed}
    return all(isinstance(law, TransformedLaw) == is_transformed[z] for z, law in laws)
