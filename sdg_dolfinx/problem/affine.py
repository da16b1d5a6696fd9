"""Data that can be sampled anywhere in the domain: deterministic, and affine in the variables."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..fields.inputs import Input, KarhunenLoeve
from ..mesh.points import MeshPoints


@dataclass(frozen=True, eq=False)
class Field:
    """A deterministic scalar or vector function on the domain.

    Attributes:
        evaluate: Gives values (size, simplices, points), or (size, 1, 1) if constant.
        size: 1 for a scalar, else the number of components.
        cellwise: Whether the two sides of a facet may give different values.
    """

    evaluate: Callable[[MeshPoints], np.ndarray]
    size: int = 1
    cellwise: bool = False

    @classmethod
    def constant(cls, value: float | np.ndarray) -> "Field":
        """Return the field with one value."""
        values = np.array(value, dtype=float).reshape(-1, 1, 1)
        return cls(lambda _: values, len(values))

    def __call__(self, points: MeshPoints) -> np.ndarray:
        """Return the values, (size, simplices, points); they may be a read-only view."""
        if not len(points.root_cells):
            return np.zeros((self.size, *points.shape))
        return np.broadcast_to(self.evaluate(points), (self.size, *points.shape))

    def __mul__(self, other: "Field") -> "Field":
        """Multiply; one of the two is a scalar."""
        return Field(
            lambda points: self.evaluate(points) * other.evaluate(points),
            max(self.size, other.size),
            self.cellwise or other.cellwise,
        )

    def within(self, region: np.ndarray) -> "Field":
        """Return the field on the cells or facets of the first mesh in a mask, zero elsewhere."""

        def evaluate(points: MeshPoints) -> np.ndarray:
            inside = points.look_up(region)
            values = np.zeros((self.size, *points.shape))
            values[:, inside] = self(points[inside])
            return values

        return Field(evaluate, self.size, cellwise=True)


def field_sum(fields: Sequence[Field]) -> Field:
    """Add fields of one size."""
    if len(fields) == 1:
        return fields[0]
    return Field(
        lambda points: sum((f.evaluate(points) for f in fields), np.zeros((1, 1, 1))),
        fields[0].size,
        any(f.cellwise for f in fields),
    )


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

    def map(self, change: Callable[[Field], Field]) -> "Affine":
        """Apply a linear map to the mean and to every mode."""
        parts = {source: tuple(map(change, parts)) for source, parts in self.parts.items()}
        return Affine(change(self.mean), parts)

    def within(self, region: np.ndarray) -> "Affine":
        """Return the datum on the cells or facets of the first mesh in a mask, zero elsewhere."""
        return self.map(lambda part: part.within(region))

    def modes(
        self, source: Input, terms: Sequence[int], points: MeshPoints
    ) -> Iterator[np.ndarray]:
        """Yield the modes of some terms of an input, each (size, simplices, points)."""
        if not isinstance(source, KarhunenLoeve):
            yield from (self.parts[source][term](points) for term in terms)
            return
        factor = self.parts[source][0](points)
        coordinates = points.coordinates.reshape(-1, points.root.dim)
        scales = np.sqrt(source.eigenvalues(max(terms) + 1)[list(terms)])
        eigenfunctions = source.spectrum.modes(coordinates, np.array(terms))
        for scale, phi in zip(scales, eigenfunctions, strict=True):
            yield factor * (scale * phi).reshape(points.shape)

    def summed(
        self, source: KarhunenLoeve, values: np.ndarray, points: MeshPoints
    ) -> Iterator[np.ndarray]:
        """Yield Σ_k mode_k values[k] of a field for each column of values (terms, samples)."""
        factor = self.parts[source][0](points)
        coordinates = points.coordinates.reshape(-1, points.root.dim)
        weights = np.sqrt(source.eigenvalues(len(values)))[:, None] * values
        for field_values in source.spectrum.combined(coordinates, weights):
            yield factor * field_values.reshape(points.shape)


def affine_sum(data: Sequence[Affine]) -> Affine:
    """Add data of one size."""
    parts = {}
    sources = dict.fromkeys(source for datum in data for source in datum.parts)
    for source in sources:
        shares = [datum.parts[source] for datum in data if source in datum.parts]
        parts[source] = tuple(field_sum(term) for term in zip(*shares, strict=True))
    return Affine(field_sum([datum.mean for datum in data]), parts)
