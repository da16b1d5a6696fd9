"""Describes a chaospy distribution as plain data, from which it can be made again."""

import ast
import warnings
from typing import Any

import numpy as np

from ..random.laws import chaospy

# All that a file can have called: chaospy's named distributions, and its arithmetic on them.
CLASSES = {
    name: value
    for name, value in vars(chaospy).items()
    if isinstance(value, type)
    and issubclass(value, chaospy.Distribution)
    and {"collection", "operators"} & set(value.__module__.split("."))
}
PROBABILITIES = np.array([1e-6, 0.01, 0.2, 0.45, 0.7, 0.9, 0.999])  # Where two laws are compared.
SAME = 1e-13  # Of their spread: quantiles that differ by less are those of one distribution.


def recipe_of(distribution: Any) -> dict[str, Any] | None:
    """Return the class and arguments that give exactly this distribution, or None.

    chaospy keeps the arguments only in the text that it prints, so that is parsed (never run),
    and the outcome is checked.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            recipe = _parse(ast.parse(str(distribution), mode="eval").body)
            copy = build(recipe)
            ours, theirs = (d.inv(PROBABILITIES) for d in (distribution, copy))
    except Exception:  # The text and the constructors of any distribution may fail in any way.
        return None
    same = type(copy) is type(distribution) and np.abs(ours - theirs).max() <= SAME * np.ptp(ours)
    return recipe if same else None


def build(recipe: Any) -> Any:
    """Return the distribution, or the argument of one, that a recipe describes."""
    if isinstance(recipe, list):
        return [build(item) for item in recipe]
    if isinstance(recipe, int | float):
        return recipe
    if recipe["class"] not in CLASSES:
        raise ValueError(f"chaospy has no distribution {recipe['class']!r}")
    keywords = {name: build(value) for name, value in recipe["keywords"].items()}
    return CLASSES[recipe["class"]](*build(recipe["arguments"]), **keywords)


def _parse(node: ast.expr) -> Any:
    match node:
        case ast.Call(ast.Name(name), arguments, keywords):
            return {
                "class": name,
                "arguments": [_parse(argument) for argument in arguments],
                "keywords": {keyword.arg: _parse(keyword.value) for keyword in keywords},
            }
        case ast.List(items):
            return [_parse(item) for item in items]
        case ast.UnaryOp(ast.USub(), operand):
            return -_parse(operand)
        case ast.Constant(int() | float() as value):
            return value
    raise ValueError(f"{ast.unparse(node)} is neither a number nor a distribution")
