"""Parameters, and data made of them, as functions of a solution's ξ."""

from collections.abc import Sequence
from math import isclose
from numbers import Real
from typing import Any

import numpy as np

from ..chaos.random_input import RandomInput
from ..chaos.transformed_laws import suited
from ..fields.algebra import Operation, RandomDatum
from ..fields.graph import fold
from ..fields.inputs import Expansion, Input
from ..policy.machine import NOISE


def datum_at(datum: RandomDatum, inputs: Sequence[RandomInput], xi: np.ndarray) -> np.ndarray:
    """Return the values (samples,) at ξ (variables, samples) of a datum that is one number."""

    def operands(node: Any) -> tuple[Any, ...]:
        return node.operands if isinstance(node, RandomDatum) else ()

    def evaluate(node: Any, values: list[np.ndarray]) -> np.ndarray:
        if isinstance(node, Real):
            return np.full(xi.shape[1], float(node))
        if isinstance(node, Operation):
            return node.values(*values)
        if isinstance(node, Expansion) and all(isinstance(mode, Real) for mode in node.modes):
            return values[0] + np.array(node.modes) @ xi[_shown(node, inputs).variables]
        raise TypeError(
            f"a quantity goes with numbers and parameters, but not with {node!r}, which is a "
            "vector or may vary in space"
        )

    return fold(datum, evaluate, operands)


def _shown(source: Input, inputs: Sequence[RandomInput]) -> RandomInput:
    """Return an input as a solution knows it; a loaded one knows only its name and its law."""
    for shown in inputs:
        if shown.law is source.law or shown.law is suited(source.law):
            return shown
    for shown in inputs:
        is_named_so = (shown.name, len(shown.variables)) == (source.name, source.num_terms)
        distance = abs(shown.law.mean - source.law.mean) / source.law.std
        if is_named_so and distance <= NOISE and isclose(shown.law.std, source.law.std):
            return shown
    raise ValueError(
        f"{source!r} is not an input of this quantity's solution, whose inputs are "
        f"{[shown.name for shown in inputs]}; a loaded solution knows them by their names"
    )
