"""Data that can be sampled anywhere in the domain: deterministic, and affine in the variables."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from math import prod
from typing import Any

import numpy as np

from ..fields.conditioning import ConditionedSpectrum
from ..fields.graph import fold
from ..fields.inputs import Input, KarhunenLoeve
from ..mesh.points import MeshPoints
from ..mesh.root import RootMesh


@dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """Evaluates an operation on the values of fields, however deeply formulas are nested."""

    operation: Callable[..., np.ndarray]
    operands: tuple[Callable[[MeshPoints], np.ndarray], ...]

    def __call__(self, points: MeshPoints) -> np.ndarray:
        """Return the values."""

        def evaluate(node: Any, values: list[np.ndarray]) -> np.ndarray:
            return node.operation(*values) if values else node(points)

        return fold(self, evaluate, lambda f: f.operands if isinstance(f, Formula) else ())


@dataclass(frozen=True, eq=False)
class Field:
    """A deterministic scalar or vector function on the domain.

    Attributes:
        evaluate: Gives values (size, simplices, points), or (size, 1, 1) if constant.
        size: 1 for a scalar, else the number of components.
        cellwise: Whether the two sides of a facet may give different values.
        is_constant: Whether it is known to have one value everywhere.
    """

    evaluate: Callable[[MeshPoints], np.ndarray]
    size: int = 1
    cellwise: bool = False
    is_constant: bool = False

    @classmethod
    def constant(cls, value: float | np.ndarray) -> "Field":
        """Return the field with one value."""
        values = np.array(value, dtype=float).reshape(-1, 1, 1)
        return cls(lambda _: values, len(values), is_constant=True)

    def __call__(self, points: MeshPoints) -> np.ndarray:
        """Return the values, (size, simplices, points); they may be a read-only view."""
        if not len(points.root_cells):
            return np.zeros((self.size, *points.shape))
        return np.broadcast_to(self.evaluate(points), (self.size, *points.shape))

    def __mul__(self, other: "Field") -> "Field":
        """Multiply; one of the two is a scalar."""
        return self._with(other, np.multiply)

    def __add__(self, other: "Field") -> "Field":
        """Add a field of the same size."""
        return self._with(other, np.add)

    def _with(self, other: "Field", operation: np.ufunc) -> "Field":
        formula = Formula(operation, (self.evaluate, other.evaluate))
        return Field(
            formula,
            max(self.size, other.size),
            cellwise=self.cellwise or other.cellwise,
            is_constant=self.is_constant and other.is_constant,
        )

    def finite(self, name: str) -> "Field":
        """Return the field that refuses NaN and infinity, in the name of an argument."""

        def evaluate(points: MeshPoints) -> np.ndarray:
            with np.errstate(all="ignore"):
                return require_finite(name, self.evaluate(points), points)

        return replace(self, evaluate=evaluate)

    def within(self, region: np.ndarray) -> "Field":
        """Return the field on the cells or facets of the first mesh in a mask, zero elsewhere."""

        def evaluate(points: MeshPoints) -> np.ndarray:
            inside = points.look_up(region)
            values = np.zeros((self.size, *points.shape))
            values[:, inside] = self(points[inside])
            return values

        return Field(evaluate, self.size, cellwise=True)


def require_finite(name: str, values: np.ndarray, points: MeshPoints) -> np.ndarray:
    """Return values (..., simplices, points) if they are all finite."""
    if not np.isfinite(values).all():
        leading = tuple(range(values.ndim - 2))
        bad = np.broadcast_to(~np.isfinite(values).all(axis=leading), points.shape)
        raise ValueError(f"{name} is NaN or infinite at x = {points.coordinates[bad][0]}")
    return values


def field_sum(fields: Sequence[Field]) -> Field:
    """Add fields of one size."""
    return reduce(Field.__add__, fields)


@dataclass(frozen=True, eq=False)
class Affine:
    """mean + Σ_i mode_i ψ_1(ξ_i), where ψ_1(ξ_i) has mean 0 and variance 1.

    Attributes:
        mean: The expected value.
        parts: For an expansion, its modes. For a KL field, the one factor of all its √λ_k φ_k.
    """

    mean: Field
    parts: dict[Input, tuple[Field, ...]] = field(default_factory=dict)

    @property
    def fields(self) -> list[Field]:
        """The mean and all the parts."""
        return [self.mean, *(part for parts in self.parts.values() for part in parts)]

    @property
    def size(self) -> int:
        """The number of components."""
        return self.mean.size

    @property
    def cellwise(self) -> bool:
        """Whether the two sides of a facet may give different values."""
        return any(part.cellwise for part in self.fields)

    @property
    def inputs(self) -> tuple[Input, ...]:
        """The inputs that it depends on."""
        return tuple(self.parts)

    def map(self, change: Callable[[Field], Field]) -> "Affine":
        """Apply a linear map to the mean and to every mode."""
        parts = {source: tuple(map(change, parts)) for source, parts in self.parts.items()}
        return Affine(change(self.mean), parts)

    def within(self, region: np.ndarray) -> "Affine":
        """Return the datum on the cells or facets of the first mesh in a mask, zero elsewhere."""
        return self.map(lambda part: part.within(region))

    def outline(self, points: MeshPoints) -> Iterator[np.ndarray]:
        """Yield the mean and the modes. Stored fingerprints hold four of each KL field."""
        yield self.mean(points)
        for source in sorted(self.parts, key=lambda source: source.serial):
            is_field = isinstance(source, KarhunenLoeve)
            if count := min(source.num_terms, 4) if is_field else source.num_terms:
                yield from self.modes(source, range(count), points)

    def modes(
        self, source: Input, terms: Sequence[int], points: MeshPoints
    ) -> Iterator[np.ndarray]:
        """Yield the modes of some terms of an input, each (size, simplices, points)."""
        if not isinstance(source, KarhunenLoeve):
            yield from (self.parts[source][term](points) for term in terms)
            return
        factor = self.parts[source][0](points)
        (values,) = field_terms(source, terms, [points])
        yield from (factor * term for term in values)


def field_terms(
    source: KarhunenLoeve, terms: Sequence[int], sets: Sequence[MeshPoints]
) -> list[np.ndarray]:
    """Return √λ_k φ_k for some terms at each set of points, (terms, simplices, points)."""
    values = source.spectrum.modes(_joined(sets), np.array(terms))
    values *= np.sqrt(source.eigenvalues(max(terms) + 1)[list(terms), None])
    return _parted(values, sets)


def realised(
    source: KarhunenLoeve, values: np.ndarray, sets: Sequence[MeshPoints]
) -> list[np.ndarray]:
    """Return Σ_k √λ_k φ_k values[k] at each set of points, (samples, simplices, points).

    The values are (terms, samples).
    """
    weights = np.sqrt(source.eigenvalues(len(values)))[:, None] * values
    return _parted(source.spectrum.combined(_joined(sets), weights), sets)


def _joined(sets: Sequence[MeshPoints]) -> np.ndarray:
    return np.vstack([points.coordinates.reshape(-1, points.root.dim) for points in sets])


def _parted(values: np.ndarray, sets: Sequence[MeshPoints]) -> list[np.ndarray]:
    """Return views of rows of values at the `_joined` points."""
    ends = np.cumsum([prod(points.shape) for points in sets])
    parts = zip(np.split(values, ends[:-1], axis=1), sets, strict=True)
    return [part.reshape(len(values), *points.shape) for part, points in parts]


def kriging(name: str, source: KarhunenLoeve, mean: Field, std: Field, root: RootMesh) -> Field:
    """Return what its measurements add to the mean of a field."""
    spectrum = source.spectrum
    assert source.measurements is not None
    assert isinstance(spectrum, ConditionedSpectrum)
    sites = source.measurements.located(root)
    deviations = std(sites).ravel()
    if std.size != 1 or not deviations.all():
        raise ValueError(f"{name}: measurements need a scalar deviation that is not 0 at them")
    residuals = (source.measurements.values - mean(sites).ravel()) / deviations
    spectrum.require_consistent(residuals)

    def evaluate(points: MeshPoints) -> np.ndarray:
        coordinates = points.coordinates.reshape(-1, root.dim)
        return spectrum.kriged(coordinates, residuals).reshape(1, *points.shape)

    return std * Field(evaluate)


def affine_sum(data: Sequence[Affine]) -> Affine:
    """Add data of one size."""
    parts = dict(data[0].parts)
    for datum in data[1:]:
        for source, modes in datum.parts.items():
            if source in parts:
                modes = tuple(a + b for a, b in zip(parts[source], modes, strict=True))
            parts[source] = modes
    return Affine(field_sum([datum.mean for datum in data]), parts)
