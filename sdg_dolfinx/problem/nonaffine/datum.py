"""A datum that is not affine: its values at given ξ, its range, and its chaos coefficients."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...chaos.indices import Index
from ...fields.algebra import Component, Log, Power, Product, Range, Sum
from ...fields.graph import fold, ordered
from ...fields.inputs import Input, KarhunenLoeve
from ...fields.variables import Variables
from ...mesh.points import MeshPoints
from ...policy.machine import HELD_VALUES
from ..affine import Affine, Field, require_finite
from . import nodes
from .cubature import cubature
from .factorised import GAUSS_POINTS, DivergenceError, Polynomial, expectations
from .leaves import HELD_TERMS, Modes, Sample, has_rest, held_terms
from .nodes import Leaf, Node
from .rules import is_normal
from .terms import Terms, centred, component, is_short, product, raised
from .typical import EXAMPLES, example_points, opposite_points


@dataclass(frozen=True, eq=False, repr=False)
class NonAffine:
    """A formula in affine data. No method is collective, and any may raise a ValueError.

    Attributes:
        name: The argument, for messages.
        formula: Its last operation.
        conducts: Whether it is a conductivity, which is positive and has its own mean over scales.
    """

    name: str
    formula: Node
    conducts: bool = False

    @property
    def size(self) -> int:
        """The number of components."""
        return self.formula.size

    @cached_property
    def inputs(self) -> tuple[Input, ...]:
        """The inputs that it depends on."""
        return _inputs(self.formula)

    @cached_property
    def cellwise(self) -> bool:
        """Whether the two sides of a facet may give different values."""
        return any(
            node.cellwise if isinstance(node, Leaf) else isinstance(node, nodes.Within)
            for node in ordered(self.formula)
        )

    @property
    def mean(self) -> Field:
        """The expected value."""
        return self._field(lambda points: self._expand(points, [()])[0])

    @property
    def fields(self) -> list[Field]:
        """Realisations, which show where it jumps or is narrow."""
        shown = 2  # Realisations among the `fields`: a feature is unlikely to vanish in both.
        return [self._field(partial(self._example, k)) for k in range(shown)]

    @cached_property
    def parts(self) -> dict[Input, tuple[Field, ...]]:
        """For each input, roughly what one deviation of it changes."""
        return {source: (self._field(partial(self._slope, source)),) for source in self.inputs}

    def examples(self, points: MeshPoints, chosen: slice = slice(None)) -> np.ndarray:
        """Return fixed realisations, wider than the law, (examples, size, simplices, points)."""
        values = {source: eta[:, chosen] for source, eta in self._example_points.items()}
        return self.values(points, len(range(EXAMPLES)[chosen]), values)

    def outline(self, points: MeshPoints) -> Iterator[np.ndarray]:
        """Yield a few fields (size, simplices, points) that tell it from other data."""
        yield from self.examples(points)

    def within(self, region: np.ndarray) -> "NonAffine":
        """Return the datum on the cells or facets of the first mesh in a mask, zero elsewhere."""
        return NonAffine(self.name, nodes.Within(region).on([self.formula]))

    def values(
        self, points: MeshPoints, count: int, values: Mapping[Input, np.ndarray]
    ) -> np.ndarray:
        """Return the datum at `count` points of the variables, (count, size, simplices, points).

        `values` holds (ξ - mean) / std for the leading terms of each input, (terms, count). Other
        terms are at their mean, but exp(affine) averages over those of untruncated fields.

        Those terms vary within a short distance. A load feels their arithmetic mean, but a flux
        finds its way around the low values of a diffusion, and feels the power mean of order
        1 - 2/dim (Matheron): in the plane, the geometric one.
        """
        power = 1 - 2 / points.root.dim if self.conducts else 1.0
        result = np.zeros((count, self.size, *points.shape))
        for formula, simplices in self.pieces(points):
            found = _values(formula, Sample(points[simplices], count, values, power=power))
            _put(result, simplices, found)
        return require_finite(self.name, result, points)

    def bounds(self, points: MeshPoints) -> Range:
        """Return a lower and an upper bound over all ξ, each (size, simplices, points).

        They are sharp if no input occurs twice. The lower is above 0 for what is positive, as an
        exponential is. Raises a ValueError where the datum can be undefined.
        """
        result = np.zeros((2, self.size, *points.shape))
        for formula, simplices in self.pieces(points):
            terms = {z: held_terms(z) for z in _inputs(formula)}
            for chunk in _chunks(simplices, points, self.size * _num_variables(terms)):
                _put(result, chunk, np.array(self._bounds(formula, Modes(points[chunk], terms))))
        low, high = result
        return low, high

    def coefficients(
        self, points: MeshPoints, variables: Variables, indices: Sequence[Index]
    ) -> np.ndarray:
        """Return E[datum Ψ_γ] for any indices γ, (indices, size, simplices, points)."""
        polynomials = [
            tuple((*variables.locate(v), variables.law(v), k) for v, k in Counter(index).items())
            for index in indices
        ]
        return self._expand(points, polynomials)

    def variance(self, points: MeshPoints) -> np.ndarray:
        """Return the variance of each component, (size, simplices, points)."""
        return self._expand(points, [()], variance=True)[0]

    def _field(self, evaluate: Callable[[MeshPoints], np.ndarray]) -> Field:
        return Field(evaluate, self.size, self.cellwise)

    @cached_property
    def _example_points(self) -> dict[Input, np.ndarray]:
        return example_points(self.inputs)

    def _example(self, number: int, points: MeshPoints) -> np.ndarray:
        return self.examples(points, slice(number, number + 1))[0]

    def _slope(self, source: Input, points: MeshPoints) -> np.ndarray:
        above, below = self.values(points, 2, {source: opposite_points(source)})
        return (above - below) / 2

    def _expand(
        self, points: MeshPoints, polynomials: list[Polynomial], variance: bool = False
    ) -> np.ndarray:
        if self._can_be_undefined:
            self.bounds(points)
        result = np.zeros((len(polynomials), self.size, *points.shape))
        for formula, simplices in self.pieces(points):
            at = points[simplices]
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    for *factors, part in [[formula]] if variance else _separated(formula, at):
                        found = _coefficients(part, at, polynomials, variance)
                        for factor in factors:
                            found = found * _coefficients(factor, at, [()])
                        if len(simplices) == result.shape[2]:
                            result += found
                        else:
                            result[:, :, simplices] += found
            except DivergenceError as error:
                raise ValueError(
                    f"{self.name} has no finite variance: it holds the exponential of a variable "
                    f"with the distribution {error}, whose tail is too heavy; truncate it"
                ) from None
        return require_finite(self.name, result, points)

    @cached_property
    def _can_be_undefined(self) -> bool:
        return any(isinstance(node, Log | Power) for node in ordered(self.formula))

    def _bounds(self, formula: Node, modes: Modes) -> Range:
        def combine(node: Node, ranges: list[Range]) -> Range:
            if isinstance(node, Leaf):
                return node.bounds(modes)
            low, high = (end[0] for end in ranges[0])
            bad, cause = node.faults(low, high)
            if bad.any():
                at = bad.argmax()
                x = modes.points.coordinates.reshape(len(bad), -1)[at]
                raise ValueError(
                    f"{self.name} can be undefined: it {cause}, with a range from "
                    f"{low[at]:.3g} to {high[at]:.3g} at x = {x}; give its inputs "
                    "distributions that keep it away from 0"
                )
            return node.bounds(*ranges)

        with np.errstate(all="ignore"):
            return fold(formula, combine)

    def pieces(self, points: MeshPoints) -> Iterator[tuple[Node, np.ndarray]]:
        """Yield formulas without regions, each with the simplices where it is the datum."""
        regions = [node for node in ordered(self.formula) if isinstance(node, nodes.Within)]
        if not regions:
            if len(points.root_cells):
                yield self.formula, np.arange(len(points.root_cells))
            return
        inside = np.array([points.look_up(node.region) for node in regions]).T
        cases, case_of = np.unique(inside, axis=0, return_inverse=True)
        for number, case in enumerate(cases):
            formula = _without_regions(self.formula, dict(zip(regions, case, strict=True)))
            if formula is not None:
                yield formula, np.flatnonzero(case_of == number)


# Both have `size`, `inputs`, `cellwise`, `mean`, `fields`, `parts`, `within` and `outline`.
type Datum = Affine | NonAffine


def _without_regions(formula: Node, inside: Mapping[Any, bool]) -> Node | None:
    """Return the formula at a place that is inside some regions; None if it is zero there."""

    def combine(node: Node, operands: list[Node | None]) -> Node | None:
        if isinstance(node, nodes.Within):
            return operands[0] if inside[node] else None
        left = tuple(operand for operand in operands if operand is not None)
        if isinstance(node, Sum) and len(left) == 1:
            return left[0]
        if operands and (not left or (isinstance(node, Product) and len(left) == 1)):
            return None  # A function of a dict sees no gap where the datum is used.
        return node if isinstance(node, Leaf) else node.on(left)

    return fold(formula, combine)


def _inputs(formula: Node) -> tuple[Input, ...]:
    found = {
        source for node in ordered(formula) if isinstance(node, Leaf) for source in node.inputs
    }
    return tuple(sorted(found, key=lambda source: source.serial))


def _num_variables(terms: Mapping[Input, int]) -> int:
    return sum(count + has_rest(source) for source, count in terms.items())


def _chunks(simplices: np.ndarray, points: MeshPoints, values_a_point: int) -> list[np.ndarray]:
    step = max(HELD_VALUES // (max(values_a_point, 1) * points.shape[1]), 1)
    return np.split(simplices, range(step, len(simplices), step))


def _put(result: np.ndarray, simplices: np.ndarray, values: np.ndarray) -> None:
    places = slice(None) if len(simplices) == result.shape[2] else simplices  # A slice is quicker.
    result[:, :, places] = values.reshape(*values.shape[:2], len(simplices), -1)


def _values(formula: Node, sample: Sample) -> np.ndarray:
    def combine(node: Node, operands: list[np.ndarray]) -> np.ndarray:
        return node.values(sample) if isinstance(node, Leaf) else node.values(*operands)

    with np.errstate(all="ignore"):
        return fold(formula, combine)


def _terms(formula: Node, modes: Modes, squared: bool) -> Terms | None:
    """Return a formula as terms, if their expectations, or those of their products, factorise."""

    def combine(node: Node, operands: list[Any]) -> Terms | None:
        terms = None
        match node:
            case Leaf():
                terms = node.terms(modes)
            case _ if None in operands:
                pass
            case Sum():
                terms = [term for terms in operands for term in terms]
            case Product():
                terms = product(*operands)
            case Component():
                terms = component(operands[0], node.position)
            case Power():
                terms = raised(operands[0], node.exponent)
        return terms if terms and is_short(terms) else None

    terms = fold(formula, combine)
    if terms is None:
        return None
    if squared:  # Large constants would only add round-off to a variance.
        terms = [centred(term) for term in terms if term.exponent or term.powers]
    few_variables = 2  # For these a Gauss product is quicker than an integral of exponentials.
    most_singular = 0 if _num_variables(modes.terms) <= few_variables else 1
    needed = terms + product(terms, terms) if squared else terms
    return terms if all(len(term.singular) <= most_singular for term in needed) else None


def _is_uniform(formula: Node, points: MeshPoints) -> bool:
    """Return whether a formula is plainly the same everywhere."""
    for node in ordered(formula):
        if node.operands:
            continue
        if not isinstance(node, nodes.AffineLeaf):
            return False
        if any(isinstance(source, KarhunenLoeve) for source in node.inputs):
            return False
        if any(part.evaluate(points[:2]).size > part.size for part in node.datum.fields):
            return False
    return True


def _separated(formula: Node, points: MeshPoints, most_nodes: int = 64) -> list[list[Node]]:
    """Return a sum of products, each of deterministic factors and a last one that may be random.

    The expansion of g(x) f(ξ) then needs that of f at one point. A formula that has no such form
    stays whole.
    """

    def combine(node: Node, operands: list[list[list[Node]]]) -> list[list[Node]]:
        if isinstance(node, Leaf) or not _inputs(node) or _is_uniform(node, points):
            return [[node]]
        if isinstance(node, Sum):
            return [term for terms in operands for term in terms]
        if isinstance(node, Product):
            for factor, terms in zip(node.operands, reversed(operands), strict=True):
                if not _inputs(factor):
                    return [[factor, *term] for term in terms]
        return [[node]]

    if len(list(ordered(formula))) > most_nodes:
        return [[formula]]
    terms = fold(formula, combine)
    is_cheap = all(isinstance(last, Leaf) or _is_uniform(last, points) for *_, last in terms)
    return terms if is_cheap else [[formula]]


def _coefficients(
    formula: Node, points: MeshPoints, polynomials: list[Polynomial], variance: bool = False
) -> np.ndarray:
    """Return them, or the variance, (polynomials, size, simplices or 1, points or 1)."""
    if _is_uniform(formula, points):
        points = replace(points[:1], points=points.points[:1])
    result = np.zeros((len(polynomials), formula.size, *points.shape))
    inputs = set(_inputs(formula))
    rows = [i for i, psi in enumerate(polynomials) if all(z in inputs for z, *_ in psi)]
    if rows:
        simplices = np.arange(points.shape[0])
        wanted = [polynomials[i] for i in rows]
        for chunk, found in _expansion(formula, points, simplices, wanted, variance):
            shaped = found.reshape(len(rows), formula.size, len(chunk), -1)
            result[np.ix_(rows, range(formula.size), chunk)] = shaped
    return result


def _expansion(
    formula: Node,
    points: MeshPoints,
    simplices: np.ndarray,
    polynomials: list[Polynomial],
    variance: bool,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield chunks of simplices with their coefficients (polynomials, size, n), or the variance."""
    reached = dict.fromkeys(_inputs(formula), 0)
    for polynomial in polynomials:
        for z, k, *_ in polynomial:
            reached[z] = max(reached[z], k + 1)
    held = {
        z: held_terms(z, count if is_normal(z.law) else max(count, HELD_TERMS))
        for z, count in reached.items()
    }
    width = _num_variables(held) * (1 if all(is_normal(z.law) for z in held) else GAUSS_POINTS)
    rule = None
    for chunk in _chunks(simplices, points, formula.size * (width + len(polynomials))):
        terms = _terms(formula, Modes(points[chunk], held), squared=variance)
        if terms is not None:
            found = np.zeros((len(polynomials), formula.size, len(chunk) * points.shape[1]))
            for term in terms:
                found += expectations(term, polynomials)
            if variance:
                squares = sum(expectations(term, [()]) for term in product(terms, terms))
                found = np.maximum(squares - found**2, 0)
            yield chunk, found
            continue
        rule = rule or cubature(held, polynomials)
        for part in _chunks(chunk, points, formula.size * len(rule.weights)):
            values = _values(formula, rule.sample(points[part])).reshape(len(rule.weights), -1)
            yield part, rule.variance(values) if variance else rule.projection @ values
