"""Walks formulas without recursion: a loop of the user's can make them thousands of levels deep."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

type Operands = Callable[[Any], Sequence[Any]]


def operands_of(node: Any) -> Sequence[Any]:
    """Return the operands of a node that has them."""
    return node.operands


def ordered(root: Any, operands: Operands = operands_of) -> list[Any]:
    """Return each node of a formula once, after its operands."""
    nodes = []
    seen = {id(root)}
    path = [(root, iter(operands(root)))]
    while path:
        node, remaining = path[-1]
        for operand in remaining:
            if id(operand) not in seen:
                seen.add(id(operand))
                path.append((operand, iter(operands(operand))))
                break
        else:
            nodes.append(node)
            path.pop()
    return nodes


def fold[T](root: Any, combine: Callable[[Any, list[T]], T], operands: Operands = operands_of) -> T:
    """Return `combine(root, results of its operands)`. A result is kept until its last use."""
    nodes = ordered(root, operands)
    uses = Counter(id(operand) for node in nodes for operand in operands(node))
    results: dict[int, T] = {}
    for node in nodes:
        keys = [id(operand) for operand in operands(node)]
        results[id(node)] = combine(node, [results[key] for key in keys])
        for key in keys:
            uses[key] -= 1
            if not uses[key]:
                del results[key]
    return results[id(root)]
