"""Arithmetic on data that have been read. What stays affine stays an `Affine`."""

from collections.abc import Sequence
from math import prod

import numpy as np

from ...fields.algebra import Component, Exp, Log, Operation, Power, Product, Sum
from ..affine import Affine, Field, Formula, affine_sum
from .datum import Datum, NonAffine
from .nodes import AffineLeaf, LogAffineLeaf, Node


def as_formula(name: str, datum: Datum) -> NonAffine:
    """Return any datum with its values at given ξ, its bounds and its chaos modes."""
    return datum if isinstance(datum, NonAffine) else NonAffine(name, _node(datum))


def applied(name: str, operation: Operation, data: Sequence[Datum]) -> Datum:
    """Return an operation on some data, in the simplest form that it has."""
    first, *others = data
    exponents = [exponent for datum in data if (exponent := _exponent(datum))]
    match operation:
        case Sum():
            affine = [datum for datum in data if isinstance(datum, Affine)]
            data = [datum for datum in data if not isinstance(datum, Affine)]
            data = [*data, affine_sum(affine)] if affine else data
            if len(data) == 1:
                return data[0]
        case Product() if isinstance(first, Affine) and _is_deterministic(*others):
            return first.map(lambda part: part * others[0].mean)
        case Product() if isinstance(others[0], Affine) and _is_deterministic(first):
            return applied(name, operation, data[::-1])
        case Product() if first in others:
            return applied(name, Power(operation, 2.0), [first])
        case Product() if len(exponents) == len(data):
            return applied(name, Exp(), [affine_sum(exponents)])
        case Component() if isinstance(first, Affine):
            return first.map(lambda part: _of_field(operation.on(data), part))
        case Power(exponent=0):
            return Affine(Field.constant(1.0))
        case Power(exponent=1):
            return first
        case Power() if exponents:
            power = Field.constant(operation.exponent)
            return applied(name, Exp(), [exponents[0].map(lambda part: part * power)])
        case Log() if exponents:
            return exponents[0]
        case _ if _is_deterministic(first) and not others:
            label = f"{name}: a logarithm in it" if isinstance(operation, Log) else name
            return Affine(_of_field(operation.on(data), first.mean).finite(label))
        case Exp() if isinstance(first, Affine):
            return NonAffine(name, LogAffineLeaf(first))
    return NonAffine(name, operation.on([_node(datum) for datum in data]))


def dot(name: str, left: Datum, right: Datum) -> Datum:
    """Return the scalar product of two vectors of one size."""
    products = []
    for position in range(left.size):
        factors = [applied(name, Component(side, position), [side]) for side in (left, right)]
        products.append(applied(name, Product(), factors))
    return applied(name, Sum(), products)


def piecewise(name: str, data: Sequence[Datum], regions: Sequence[np.ndarray]) -> Datum:
    """Join data of one size, each on its region."""
    if any(isinstance(datum, NonAffine) for datum in data):  # Then no piece sees another.
        data = [as_formula(name, datum) for datum in data]
    return applied(name, Sum(), [d.within(r) for d, r in zip(data, regions, strict=True)])


def _node(datum: Datum) -> Node:
    return AffineLeaf(datum) if isinstance(datum, Affine) else datum.formula


def _is_deterministic(datum: Datum) -> bool:
    return isinstance(datum, Affine) and not datum.parts


def _exponent(datum: Datum) -> Affine | None:
    """Return A if the datum is exp(A) with an affine A."""
    node = _node(datum)
    return node.datum if isinstance(node, LogAffineLeaf) else None


def _of_field(operation: Operation, field: Field) -> Field:
    def evaluate(values: np.ndarray) -> np.ndarray:
        size, *shape = values.shape
        return operation.values(values.reshape(1, size, prod(shape))).reshape(-1, *shape)

    return Field(Formula(evaluate, (field.evaluate,)), operation.size, field.cellwise)
