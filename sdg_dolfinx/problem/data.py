"""Reads every form of datum that a user may write into an `Affine` or a `NonAffine`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import ufl

from .. import checks
from ..fields import algebra
from ..fields import inputs as random
from ..fields.graph import fold
from ..mesh import simplex
from ..mesh.points import MeshPoints
from ..mesh.root import RootMesh
from ..mesh.tags import UNTAGGED
from ..parallel import together
from ..policy.machine import RESOLVED
from .affine import Affine, Field, field_sum, kriging
from .callables import read_callable
from .expressions import read_expression
from .features.spots import Spot, read_spot
from .fluxes.flux_datum import read_flux, with_fluxes
from .fluxes.solenoidal import DivergenceFree, from_submesh
from .fluxes.whole_flux import FluxField
from .functions import Functions
from .nonaffine import arithmetic
from .nonaffine.datum import Datum, NonAffine


@dataclass(frozen=True)
class Reader:
    """Reads the data of one argument. Reading is collective.

    Attributes:
        name: The argument, for messages.
        functions: The user's mesh, and what was read of the Functions on it.
        probe: A point where the datum is defined, to learn what shape a callable returns.
        tensors: Whether the datum may be a matrix, beside which a scalar is a multiple of I.
        spots: Whether it may hold a `spot`, as what is only integrated over the cells may.
    """

    name: str
    functions: Functions
    probe: MeshPoints
    tensors: bool = False
    spots: bool = False

    @property
    def root(self) -> RootMesh:
        """The first mesh."""
        return self.functions.root

    @property
    def on_boundary(self) -> bool:
        """Whether the datum is defined on boundary facets only."""
        return self.probe.normals is not None

    def scalar(self, datum: Any) -> Datum:
        """Read a datum that must be a scalar."""
        return self._scalar(self.read(datum))

    def vector(self, datum: Any) -> Datum:
        """Read a datum that must have a component for each dimension."""
        return self._vector(self.read(datum))

    def conductivity(self, datum: Any) -> Datum:
        """Read a scalar, or a matrix as its dim² entries, row after row."""
        dim = self.root.dim
        result = replace(self, tensors=True).read(datum)
        if result.size not in (1, dim**2):
            raise ValueError(
                f"{self.name} must be a scalar or a {dim} by {dim} matrix, but has "
                f"{result.size} components"
            )
        return replace(result, conducts=True) if isinstance(result, NonAffine) else result

    def read(self, datum: Any) -> Datum:
        """Read a datum of any shape, affine or not."""
        if self.spots:
            fold(datum, self._holds_spot, _parts)
        return with_fluxes(fold(datum, self._combine, _operands))

    def _affine(self, datum: Datum) -> Affine:
        if isinstance(datum, NonAffine):
            raise TypeError(
                f"{self.name}: the modes of an expansion, the deviation of a field and the mean of "
                "a field with measurements cannot be functions of random data"
            )
        return datum

    def _scalar(self, datum: Datum) -> Datum:
        if datum.size != 1:
            raise ValueError(f"{self.name} must be a scalar, but has {datum.size} components")
        return datum

    def _vector(self, datum: Datum) -> Datum:
        if datum.size != self.root.dim:
            raise ValueError(
                f"{self.name} must have {self.root.dim} components, as the mesh has that "
                f"dimension, but has {datum.size}"
            )
        return datum

    def _combine(self, datum: Any, operands: list[Datum]) -> Datum:
        """Read a datum whose operands have been read."""
        # A longer array is no vector; it was probably meant as values on the mesh.
        max_components = 3
        match datum:
            case algebra.Sum():
                return self._add(operands)
            case algebra.Product():
                return self._multiply(*operands)
            case algebra.Dot():
                return self._dot(*operands)
            case algebra.Component():
                return self._component(datum, *operands)
            case algebra.Spreading():
                replace(self, name=f"{self.name}: the velocity")._vector(*operands)
                return arithmetic.applied(self.name, datum, operands)
            case algebra.Operation() if operands[0].size != 1:
                raise ValueError(f"{self.name} holds exp, a power or a quotient of a non-scalar")
            case algebra.Operation():
                return arithmetic.applied(self.name, datum, operands)
            case random.Expansion():
                return self._expansion(datum, *operands)
            case random.KarhunenLoeve():
                return self._karhunen_loeve(datum, *operands)
            case Spot() if not self.spots:
                raise ValueError(
                    f"{self.name} holds a spot, which only a source or a weight over cells may"
                )
            case Spot():
                return Affine(read_spot(self.name, datum, self.root))
            case DivergenceFree():
                return self._divergence_free(datum)
            case FluxField():
                return read_flux(self.name, datum.whole, self.root)
            case dict():
                return self._by_tag(datum)
            case np.ma.MaskedArray():
                checks.unmasked(self.name, datum)
                return self.read(datum.data)
            case np.ndarray() | np.generic() if datum.ndim <= 1 and datum.size <= max_components:
                return self.read(datum.tolist())
            case np.ndarray() if datum.ndim == 2 and max(datum.shape) <= max_components:
                return self.read(datum.tolist())
            case [tuple() | list() | np.ndarray(ndim=1), *_]:
                return self._from_rows(datum)
            case tuple() | list() if datum:
                return self._from_components(datum)
            case Real():
                return self._finite(Field.constant(float(datum)))
            case ufl.core.expr.Expr():
                field = read_expression(self.name, datum, self.functions, self.on_boundary)
                return self._finite(field)
            case _ if callable(datum) and not isinstance(datum, ufl.Form):
                return self._finite(self._callable(datum))
        hint = ""
        if isinstance(datum, random.chaospy.Distribution):
            hint = "; wrap a distribution in `parameter`"
        elif isinstance(datum, np.ndarray):
            hint = "; put values on the mesh into a Function"
        raise TypeError(
            f"{self.name} must be a real number, a callable of x, a UFL expression or Function, a "
            "dict by cell tag, a tuple of these, or a random datum, "
            f"not {type(datum).__name__}{hint}"
        )

    def _holds_spot(self, datum: Any, held: list[bool]) -> bool:
        """Return whether a datum does, given which of its parts do; it must be linear in them."""
        is_linear = isinstance(datum, dict | algebra.Sum)
        if not is_linear and sum(held) > isinstance(datum, algebra.Product):
            raise ValueError(f"{self.name}: a spot can only be added, or multiplied by other data")
        return isinstance(datum, Spot) or any(held)

    def _divergence_free(self, datum: DivergenceFree) -> Affine:
        extended = from_submesh(self.name, datum.velocity, self.functions)
        reader = cell_reader(self.name, self.functions)
        given = self._vector(self._finite(extended) if extended else reader.read(datum.velocity))
        return Affine(datum.field(self.name, given.mean, self.root, self.functions.mesh.comm))

    def _alike(self, data: list[Datum]) -> list[Datum]:
        """Return data of one size: beside a matrix, a scalar is a multiple of I."""
        sizes = sorted({datum.size for datum in data})
        if self.tensors and sizes == [1, self.root.dim**2]:
            identity = Affine(Field.constant(np.eye(self.root.dim)))
            return [self._multiply(d, identity) if d.size == 1 else d for d in data]
        if len(sizes) > 1:
            raise ValueError(f"{self.name} mixes data of {sizes[0]} and {sizes[1]} components")
        return data

    def _add(self, data: list[Datum]) -> Datum:
        return arithmetic.applied(self.name, algebra.Sum(), self._alike(data))

    def _multiply(self, left: Datum, right: Datum) -> Datum:
        if left.size > 1 and right.size > 1:
            raise ValueError(f"{self.name} holds a product of two vectors or matrices")
        return arithmetic.applied(self.name, algebra.Product(), [left, right])

    def _dot(self, left: Datum, right: Datum) -> Datum:
        if not left.size == right.size == self.root.dim:
            raise ValueError(
                f"{self.name}: `@` needs two vectors of {self.root.dim} components, but they have "
                f"{left.size} and {right.size}"
            )
        return arithmetic.dot(self.name, left, right)

    def _component(self, component: algebra.Component, vector: Datum) -> Datum:
        if vector.size == 1 or not -vector.size <= component.position < vector.size:
            what = "a scalar" if vector.size == 1 else f"a datum that has {vector.size}"
            raise ValueError(f"{self.name} takes the component {component.position} of {what}")
        return arithmetic.applied(self.name, component, [vector])

    def _from_components(self, components: tuple[Any, ...] | list[Any]) -> Datum:
        terms = []
        for component, axis in zip(components, np.eye(len(components)), strict=True):
            scalar = self._scalar(self.read(component))
            terms.append(self._multiply(scalar, Affine(Field.constant(axis))))
        return self._add(terms)

    def _from_rows(self, rows: tuple[Any, ...] | list[Any]) -> Datum:
        if any(
            not isinstance(row, tuple | list | np.ndarray) or len(row) != len(rows) for row in rows
        ):
            raise ValueError(f"{self.name} holds a nested list that is not a square matrix")
        return self._from_components([entry for row in rows for entry in row])

    def _expansion(self, source: random.Expansion, mean: Datum) -> Datum:
        """Read mean + Σ mode ξ, with ξ = E[ξ] + std ψ_1(ξ)."""
        if not source.modes:
            return mean
        read = [self.read(mode) for mode in source.modes]
        modes = [self._affine(mode).mean for mode in self._alike(read)]
        data = [] if is_zero(source.mean) else [mean]
        law = source.law
        zero = Field.constant(np.zeros(modes[0].size))
        shift = field_sum(modes) * Field.constant(law.mean) if law.mean else zero
        scaled = tuple(mode * Field.constant(law.std) for mode in modes)
        data.append(Affine(shift, {source: scaled}))
        return self._add(data)

    def _karhunen_loeve(self, source: random.KarhunenLoeve, mean: Datum) -> Datum:
        box = np.array([self.root.points.min(axis=0), self.root.points.max(axis=0)])
        tolerance = RESOLVED * self.root.diameter
        same_measure = 1e-2  # Two meshes of one domain with a curved hole differ so much in area.
        if (
            box.shape != source.box.shape
            or np.abs(box - source.box).max() > tolerance
            or abs(self.root.measure / source.spectrum.measure - 1) > same_measure
        ):
            raise ValueError(f"{self.name} holds a random field made on another mesh's domain")
        std = self._affine(self.read(source.std)).mean
        shift = Field.constant(np.zeros(std.size))
        if source.measurements is not None:
            prior = self._affine(self._scalar(mean)).mean
            with together(self.functions.mesh.comm):
                shift = kriging(self.name, source, prior, std, self.root)
        return self._add([mean, Affine(shift, {source: (std,)})])

    def _by_tag(self, data: dict[Any, Any]) -> Datum:
        tags = self.root.cell_tags
        pieces = []
        regions = []
        covered = np.zeros(len(tags.values), dtype=bool)
        for tag, datum in data.items():
            region = tags.find(tag, self.name)
            if (covered & region).any():
                raise ValueError(f"{self.name} gives two values for cell tag {tag!r}")
            covered |= region
            first_cell = np.flatnonzero(region)[:1]
            inside = MeshPoints.in_cells(self.root, first_cell, _middle(self.root.dim))
            reader = self if self.on_boundary else replace(self, probe=inside)
            pieces.append(reader.read(datum))
            regions.append(region)
        needed = self.root.exterior.any(axis=1) if self.on_boundary else True
        missing = np.unique(tags.values[~covered & needed])
        if len(missing):
            listed = [f"cell tag {t}" if t != UNTAGGED else "the untagged cells" for t in missing]
            raise ValueError(f"{self.name} gives no value for {', '.join(listed)}")
        return arithmetic.piecewise(self.name, self._alike(pieces), regions)

    def _callable(self, function: Callable[[np.ndarray], Any]) -> Field:
        with together(self.functions.mesh.comm):
            return read_callable(self.name, function, self.probe)

    def _finite(self, field: Field) -> Affine:
        return Affine(field.finite(self.name))


def _operands(datum: Any) -> tuple[Any, ...]:
    return datum.operands if isinstance(datum, algebra.RandomDatum) else ()


def _parts(datum: Any) -> tuple[Any, ...]:
    return tuple(datum.values()) if isinstance(datum, dict) else _operands(datum)


def is_zero(datum: Any) -> bool:
    """Return whether a datum is the plain number 0."""
    return isinstance(datum, Real) and datum == 0


def cell_reader(name: str, functions: Functions) -> Reader:
    """Return the reader of a datum that is defined in the cells."""
    root = functions.root
    probe = MeshPoints.in_cells(root, np.arange(1), _middle(root.dim))
    return Reader(name, functions, probe, spots=name in ("source", "weight"))


def facet_reader(name: str, functions: Functions, facets: np.ndarray) -> Reader:
    """Return the reader of a datum that is defined on the facets in a mask.

    Unless all of them lie on the boundary, it has no normal.
    """
    root = functions.root
    probe = MeshPoints.on_facets(root, facets, _middle(root.dim - 1))[:1]
    is_inner = (facets & ~root.exterior).any()
    return Reader(name, functions, replace(probe, normals=None) if is_inner else probe)


def _middle(dim: int) -> np.ndarray:
    return simplex.quadrature(dim, 1)[0]
