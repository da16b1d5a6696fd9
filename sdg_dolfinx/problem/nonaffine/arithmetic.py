"""Arithmetic on data that have been read. What stays affine stays an `Affine`."""

from collections.abc import Callable, Sequence

import numpy as np

from ..affine import Affine, Field, Formula, affine_sum
from . import nodes
from .datum import Datum, NonAffine


def as_formula(name: str, datum: Datum) -> NonAffine:
    """Return any datum with the methods of one that is not affine."""
    return NonAffine(name, _node(datum))


def add(name: str, data: Sequence[Datum]) -> Datum:
    """Add data of one size."""
    affine = [datum for datum in data if isinstance(datum, Affine)]
    terms: list[Datum] = [datum for datum in data if isinstance(datum, NonAffine)]
    if affine:
        terms.append(affine_sum(affine))
    if len(terms) == 1:
        return terms[0]
    return NonAffine(name, nodes.Sum(tuple(map(_node, terms)), data[0].size))


def piecewise(name: str, data: Sequence[Datum], regions: Sequence[np.ndarray]) -> Datum:
    """Join data of one size, each on its region."""
    if any(isinstance(datum, NonAffine) for datum in data):  # Then no piece sees another.
        data = [as_formula(name, datum) for datum in data]
    return add(name, [datum.within(region) for datum, region in zip(data, regions, strict=True)])


def multiply(name: str, left: Datum, right: Datum) -> Datum:
    """Multiply two data, one of them a scalar."""
    if isinstance(left, Affine) and (factor := _certain(right)):
        return left.map(lambda part: part * factor)
    if isinstance(right, Affine) and _certain(left):
        return multiply(name, right, left)
    if left is right:
        return power(name, left, 2.0)
    first = _exponent(left)
    second = _exponent(right)
    if first and second:
        return exp(name, affine_sum([first, second]))
    return NonAffine(name, nodes.Product((_node(left), _node(right)), max(left.size, right.size)))


def exp(name: str, datum: Datum) -> Datum:
    """Return the exponential of a scalar."""
    return _of_certain(name, np.exp, datum) or NonAffine(name, nodes.Exp((_node(datum),), 1))


def log(name: str, datum: Datum) -> Datum:
    """Return the logarithm of a scalar."""
    known = _exponent(datum) or _of_certain(f"{name}: a logarithm in it", np.log, datum)
    return known or NonAffine(name, nodes.Log((_node(datum),), 1))


def power(name: str, datum: Datum, exponent: float) -> Datum:
    """Raise a scalar to a number."""
    if exponent == 0:
        return Affine(Field.constant(1.0))
    if exponent == 1:
        return datum
    if inner := _exponent(datum):
        return exp(name, inner.map(lambda part: part * Field.constant(exponent)))
    certain = _of_certain(name, lambda values: values**exponent, datum)
    return certain or NonAffine(name, nodes.Power((_node(datum),), 1, exponent))


def spreading(name: str, velocity: Datum, along: bool) -> Datum:
    """Return b bᵀ / |b| if `along`, and else |b| I less that."""
    size = velocity.size**2

    def matrices(b: np.ndarray) -> np.ndarray:
        flat = np.array(b, float, order="C").reshape(1, len(b), b[0].size)
        return nodes.spreading_matrices(flat, along).reshape(size, *b.shape[1:])

    certain = _of_certain(name, matrices, velocity, size)
    return certain or NonAffine(name, nodes.Spreading((_node(velocity),), size, along))


def _node(datum: Datum) -> nodes.Node:
    return nodes.Leaf((), datum.size, datum) if isinstance(datum, Affine) else datum.formula


def _certain(datum: Datum) -> Field | None:
    return datum.mean if isinstance(datum, Affine) and not datum.parts else None


def _exponent(datum: Datum) -> Affine | None:
    """Return A if the datum is exp(A) with an affine A."""
    node = _node(datum)
    return node.exponent if isinstance(node, nodes.Exp) else None


def _of_certain(
    name: str, function: Callable[[np.ndarray], np.ndarray], datum: Datum, size: int = 1
) -> Affine | None:
    """Return a function of a datum that is not random; else None."""
    field = _certain(datum)
    if field is None:
        return None
    return Affine(Field(Formula(function, (field.evaluate,)), size, field.cellwise).finite(name))
