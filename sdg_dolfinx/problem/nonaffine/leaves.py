"""The affine data in a formula, at some mesh points: as their modes, or at given ξ.

An untruncated field has more terms than can be held. Those beyond the leading ones act at each
point as one further variable, the rest, with their variance and the field's law. That is exact for
a Gaussian field, and otherwise right up to the third moment of a small part.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeGuard

import numpy as np

from ...fields.inputs import Input, KarhunenLoeve
from ...mesh.points import MeshPoints
from ...policy.machine import HELD_VALUES, ROUND_OFF
from ..affine import Affine

HELD_TERMS = 64  # Of an untruncated field, at least, where its rest is not exact.


def has_rest(source: Input) -> TypeGuard[KarhunenLoeve]:
    """Return whether an input is an untruncated field."""
    return not source.truncated


def held_terms(source: Input, wanted: int = HELD_TERMS) -> int:
    """Return how many terms of an input are variables of their own."""
    return source.num_terms if source.truncated else min(wanted, source.num_terms)


def rest_variance(source: KarhunenLoeve, terms: int, points: MeshPoints) -> np.ndarray:
    """Return the variance (n,) of a field at unit deviation beyond its leading terms."""
    x = points.coordinates.reshape(-1, points.root.dim)
    variance = source.spectrum.variance(x)
    eigenvalues = source.eigenvalues(terms)
    for block in np.array_split(np.arange(terms), 1 + terms * len(x) // HELD_VALUES):
        if len(block):
            variance = variance - eigenvalues[block] @ source.spectrum.modes(x, block) ** 2
    return np.maximum(variance, 0)


@dataclass(frozen=True, eq=False)
class Linear:
    """mean + Σ modes[input] · η at n points, where η = (ξ - mean) / std.

    Attributes:
        mean: (n,).
        modes: For some inputs, (held terms, n), and a last row for the rest if there is one.
    """

    mean: np.ndarray
    modes: Mapping[Input, np.ndarray]

    def __add__(self, other: "Linear") -> "Linear":
        """Add."""
        sources = {**self.modes, **other.modes}
        modes = {z: np.add(self.modes.get(z, 0), other.modes.get(z, 0)) for z in sources}
        return Linear(self.mean + other.mean, modes)

    def __mul__(self, factor: float | np.ndarray) -> "Linear":
        """Multiply by a number, or one for each point."""
        return Linear(self.mean * factor, {z: modes * factor for z, modes in self.modes.items()})

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest value over all ξ."""
        ends = np.array([self.mean, self.mean])
        for source, modes in self.modes.items():
            reach = np.array(source.law.reach)[:, None]
            for weight, steps in ((modes.clip(min=0), reach), (modes.clip(max=0), reach[::-1])):
                total = weight.sum(axis=0)
                ends += total * np.where(total == 0, 0, steps)
        low, high = np.where(np.abs(ends) <= ROUND_OFF * np.abs(self.mean), 0, ends)
        return low, high


@dataclass(frozen=True, eq=False)
class Modes:
    """Gives affine data as `Linear` at some points, with `terms` held of each input."""

    points: MeshPoints
    terms: Mapping[Input, int]
    _known: dict[Affine, list[Linear]] = field(default_factory=dict)
    _units: dict[Input, np.ndarray] = field(default_factory=dict)

    def __call__(self, datum: Affine) -> list[Linear]:
        """Return the components of a datum; for one datum, always the same objects."""
        if datum not in self._known:
            mean = datum.mean(self.points).reshape(datum.size, -1)
            modes = {source: self._modes(datum, source) for source in datum.parts}
            self._known[datum] = [
                Linear(mean[c], {source: array[:, c] for source, array in modes.items()})
                for c in range(datum.size)
            ]
        return self._known[datum]

    def _modes(self, datum: Affine, source: Input) -> np.ndarray:
        """Return the modes of one input, (variables, components, n)."""
        parts = np.array([p(self.points).reshape(datum.size, -1) for p in datum.parts[source]])
        if not isinstance(source, KarhunenLoeve):
            return parts
        if source not in self._units:
            x = self.points.coordinates.reshape(-1, self.points.root.dim)
            scales = np.sqrt(source.eigenvalues(self.terms[source]))
            unit = scales[:, None] * source.spectrum.modes(x, np.arange(len(scales)))
            if has_rest(source):
                rest = source.spectrum.variance(x) - (unit**2).sum(axis=0)
                unit = np.vstack([unit, np.sqrt(rest.clip(min=0))])
            self._units[source] = unit
        return parts * self._units[source][:, None]


@dataclass(frozen=True, eq=False)
class Sample:
    """Some points of the variables, and of the mesh.

    Attributes:
        points: The points of the mesh.
        count: How many points of the variables.
        values: η for the leading terms of each input, (terms, count). Other terms are at 0.
        rests: η of the rest of untruncated fields, (count,), where it was drawn.
        power: Of the power mean that an exponential takes over the terms that were not drawn.
    """

    points: MeshPoints
    count: int
    values: Mapping[Input, np.ndarray]
    rests: Mapping[Input, np.ndarray] = field(default_factory=dict)
    power: float = 1.0

    def of(self, datum: Affine) -> np.ndarray:
        """Return the values of a datum, (count or 1, components, n)."""
        total = datum.mean(self.points).reshape(1, datum.size, -1)
        for source, parts in datum.parts.items():
            eta = self._leading(source)
            if isinstance(source, KarhunenLoeve):
                factor = parts[0](self.points).reshape(datum.size, -1)
                total = total + factor * self._unit_field(source)[:, None]
            elif len(eta):
                modes = [part(self.points).reshape(datum.size, -1) for part in parts[: len(eta)]]
                total = total + np.tensordot(eta.T, modes, 1)
        return total

    def missing_variance(self, datum: Affine) -> np.ndarray | float:
        """Return the variance (n,) of a scalar's untruncated fields that was not drawn."""
        total: np.ndarray | float = 0.0
        for source, parts in datum.parts.items():
            if has_rest(source) and source not in self.rests:
                rest = rest_variance(source, len(self._leading(source)), self.points)
                total = total + parts[0](self.points).ravel() ** 2 * rest
        return total

    def _leading(self, source: Input) -> np.ndarray:
        return self.values.get(source, np.zeros((0, self.count)))

    def _unit_field(self, source: KarhunenLoeve) -> np.ndarray:
        eta = self._leading(source)
        x = self.points.coordinates.reshape(-1, self.points.root.dim)
        unit = np.zeros((self.count, len(x)))
        if len(eta):
            unit = source.spectrum.combined(x, np.sqrt(source.eigenvalues(len(eta)))[:, None] * eta)
        if source in self.rests:
            rest = rest_variance(source, len(eta), self.points)
            unit += np.outer(self.rests[source], np.sqrt(rest))
        return unit
