"""Describes a chaospy distribution as plain data, from which it can be made again."""

import ast
import warnings
from functools import cache
from typing import Any

import numpy as np

from .._environment import import_chaospy
from ..chaos.laws import Law
from ..policy.machine import ROUND_OFF

DEVIATIONS = np.array([-3, -1.5, -0.7, -0.1, 0.4, 1.1, 4])  # Where laws are compared.


def outline(law: Law) -> np.ndarray:
    """Return a few values of a variable above its distribution function there, (2, values)."""
    x = law.mean + law.std * DEVIATIONS
    return np.array([x, law.distribution.fwd(x)])


def recipe_of(law: Law) -> dict[str, Any] | None:
    """Return the class and arguments that give exactly the distribution of a law, or None.

    chaospy keeps the arguments only in the text that it prints, so that is parsed (never run),
    and the outcome is checked.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            printed = ast.parse(str(law.distribution), mode="eval")
            recipe = _parse(printed.body)
            copy = build(recipe)
            x, probabilities = outline(law)
            difference = np.abs(copy.fwd(x) - probabilities).max()
    except Exception:  # The text and the constructors of any distribution may fail in any way.
        return None
    return recipe if type(copy) is type(law.distribution) and difference <= ROUND_OFF else None


def build(recipe: Any) -> Any:
    """Return the distribution, or the argument of one, that a recipe describes."""
    if isinstance(recipe, list):
        return [build(item) for item in recipe]
    if isinstance(recipe, int | float):
        return recipe
    if recipe["class"] not in _classes():
        raise ValueError(f"chaospy has no distribution {recipe['class']!r}")
    keywords = {name: build(value) for name, value in recipe["keywords"].items()}
    return _classes()[recipe["class"]](*build(recipe["arguments"]), **keywords)


@cache
def _classes() -> dict[str, Any]:
    """Return all that a file can have called: chaospy's named distributions and its arithmetic."""
    chaospy = import_chaospy()
    return {
        name: value
        for name, value in vars(chaospy).items()
        if isinstance(value, type)
        and issubclass(value, chaospy.Distribution)
        and {"collection", "operators"} & set(value.__module__.split("."))
    }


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
