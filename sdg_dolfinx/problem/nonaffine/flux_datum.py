"""Data that hold the flux of an earlier solution."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np

from ...chaos.wide_laws import WideLaw
from ...fields.graph import fold, ordered
from ...fields.inputs import Input
from ...mesh.points import MeshPoints
from ...mesh.root import RootMesh
from ..affine import Affine, Field
from . import nodes
from .datum import Datum, NonAffine
from .factorised import Polynomial
from .leaves import Sample
from .nodes import Node
from .whole_flux import WholeFlux


@dataclass(frozen=True, eq=False, repr=False)
class Flux(Node):
    """The polynomials of a flux."""

    flux: WholeFlux

    @property
    def inputs(self) -> tuple[Input, ...]:
        """All those of the problem that it came from."""
        return self.flux.sources

    @property
    def cellwise(self) -> bool:
        """Only its normal component is continuous."""
        return True

    def values(self, sample: Sample, operands: list[np.ndarray]) -> np.ndarray:
        """Sum the modes."""
        return self.flux.combined(sample.points, self.flux.polynomials(sample.count, sample.values))


class _Solved(Flux):
    """The flux from a solve at each ξ."""

    def values(self, sample: Sample, operands: list[np.ndarray]) -> np.ndarray:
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
class _Chosen(Flux):
    """Zero, and then some modes of a flux, in the place of its values at some ξ."""

    rows: list[int]

    def values(self, sample: Sample, operands: list[np.ndarray]) -> np.ndarray:
        """Look the modes up."""
        modes = self.flux.at(sample.points, self.flux.coefficients[self.rows])
        return np.concatenate([np.zeros((1, *modes.shape[1:])), modes])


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
        return NonAffine(name, Flux((), root.dim, flux))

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
    """At given ξ it solves for fluxes that ask for it, and it knows the modes of a scaled flux."""

    @cached_property
    def fluxes(self) -> list[WholeFlux]:
        """The fluxes in it."""
        found = (node.flux for node in ordered(self.formula) if isinstance(node, Flux))
        return list(dict.fromkeys(found))

    def values(
        self, points: MeshPoints, count: int, values: Mapping[Input, np.ndarray]
    ) -> np.ndarray:
        """As for any datum."""
        solved = self._with(lambda node: _Solved((), node.size, node.flux), lambda f: f.solves)
        return solved.values(points, count, values)

    def _expand(
        self, points: MeshPoints, polynomials: list[Polynomial], variance: bool = False
    ) -> np.ndarray:
        flux = self.fluxes[0]
        if not (self._is_linear and _has_polynomials(flux, polynomials)):
            # A rule over the variables holds the terms that some polynomial reaches.
            last = {z: k for each in self.fluxes for z, k in _active_terms(each)}
            reach: list[Polynomial] = [((z, k, z.law, 1),) for z, k in last.items()]
            plain = NonAffine(self.name, self.formula)
            if variance:
                return plain._expand(points, polynomials, variance)
            return plain._expand(points, polynomials + reach)[: len(polynomials)]
        if variance:
            modes = self._modes(points, list(range(1, len(flux.coefficients))))
            return (modes**2).sum(axis=0, keepdims=True)
        keys = [frozenset((z, k, degree) for z, k, _, degree in psi) for psi in polynomials]
        present = [position for position, key in enumerate(keys) if key in self._row_of]
        result = np.zeros((len(keys), self.size, *points.shape))
        result[present] = self._modes(points, [self._row_of[keys[i]] for i in present])
        return result

    def _modes(self, points: MeshPoints, rows: list[int]) -> np.ndarray:
        """Return the coefficients of some of the flux's polynomials, if the datum is linear."""
        chosen = self._with(lambda node: _Chosen((), node.size, node.flux, rows), lambda _: True)
        found = chosen.values(points, 1 + len(rows), {})
        without_flux, modes = found[0], found[1:]
        modes[np.not_equal(rows, 0)] -= without_flux
        return modes

    def _with(
        self, substitute: Callable[[Flux], Node], applies: Callable[[WholeFlux], object]
    ) -> NonAffine:
        """Return the datum with other nodes in the place of some fluxes."""

        def combine(node: Node, operands: list[Node]) -> Node:
            if isinstance(node, Flux) and applies(node.flux):
                return substitute(node)
            return replace(node, operands=tuple(operands)) if operands else node

        return NonAffine(self.name, fold(self.formula, combine))

    @cached_property
    def _is_linear(self) -> bool:
        """Whether it is one flux, with certain factors and summands."""

        def degree(node: Node, operands: list[float]) -> float:
            if isinstance(node, Flux):
                return 1
            if isinstance(node, nodes.Product):
                return sum(operands)
            if isinstance(node, nodes.Sum | nodes.Within):
                return max(operands)
            return inf if node.inputs or any(operands) else 0

        return len(self.fluxes) == 1 and fold(self.formula, degree) == 1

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
    return tuple(flux.caveat for flux in dict.fromkeys(fluxes))


def _active_terms(flux: WholeFlux) -> list[tuple[Input, int]]:
    return [flux.terms[variable] for variable in flux.chaos.indices.variables]


def _has_polynomials(flux: WholeFlux, polynomials: list[Polynomial]) -> bool:
    """Return whether some polynomials are of the same families as those of a flux."""
    pairs = zip(flux.sources, flux.chaos.inputs, strict=True)
    is_wide = {z: isinstance(shown.law, WideLaw) for z, shown in pairs}
    laws = {(z, law) for psi in polynomials for z, _, law, _ in psi if z in is_wide}
    return all(isinstance(law, WideLaw) == is_wide[z] for z, law in laws)
