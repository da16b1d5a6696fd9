"""Finds and replaces the placeholders in data as the user wrote them."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

from ...fields.algebra import Operation, Product, RandomDatum, is_random
from ...fields.graph import fold, ordered
from ...fields.inputs import Input
from ..data import is_zero


def parts_of(datum: Any) -> Sequence[Any]:
    """Return the data that one is made of."""
    if isinstance(datum, dict):
        return list(datum.values())
    if isinstance(datum, tuple | list):
        return datum
    return datum.operands if isinstance(datum, RandomDatum) else ()


def found_in[T](datum: Any, kind: type[T]) -> list[T]:
    """Return the parts of one kind, each once."""
    return [part for part in ordered(datum, parts_of) if isinstance(part, kind)]


def substituted(datum: Any, substitutes: Mapping[Any, Any]) -> Any:
    """Return a datum with others in the place of some placeholders. The rest stays shared."""

    def combine(node: Any, parts: list[Any]) -> Any:
        if isinstance(node, RandomDatum) and node in substitutes:
            return substitutes[node]
        if all(new is old for new, old in zip(parts, parts_of(node), strict=True)):
            return node
        if isinstance(node, Input):
            raise TypeError(
                "the mean of a random input cannot hold a schedule or the flux_field of an "
                "unsolved problem; add that to the input instead"
            )
        if isinstance(node, Product) and any(map(is_zero, parts)):
            return 0.0
        if isinstance(node, Operation):
            changed = copy(node)
            changed.operands = tuple(parts)
            changed.is_random = is_random(parts)
            return changed
        return dict(zip(node, parts, strict=True)) if isinstance(node, dict) else tuple(parts)

    return fold(datum, combine, parts_of)
