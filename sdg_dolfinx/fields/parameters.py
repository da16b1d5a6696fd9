"""Random numbers from distributions: plain, joint, or made from others by arithmetic."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..chaos.laws import Law, as_chaospy, chaospy, ingredients, is_arithmetic
from .algebra import Exp, Log, RandomDatum
from .graph import fold
from .inputs import Expansion

OPERATORS = {  # By the name of chaospy's class.
    "Add": operator.add,
    "Multiply": operator.mul,
    "Power": operator.pow,
    "Negative": lambda left, _: -left,
    "Log": lambda left, _: Log(left),
    "Logn": lambda left, base: Log(left) / Log(base),
}


@dataclass
class _Joint:
    """The independent normal variables behind a correlated law, and whether all were handed out."""

    variables: list[Expansion]
    taken: bool = False


_joints: WeakKeyDictionary[Any, _Joint] = WeakKeyDictionary()


def parameter(distribution: Any, *, name: str | Sequence[str] | None = None) -> Any:
    """Return one random scalar, or a tuple of them for a joint distribution.

    Each call makes new, independent variables. Only the components `joint[0]`, `joint[1]`, ... of
    one `MvNormal` or `MvLogNormal` keep their correlation from call to call. Its k-th variable is
    the part of component k that the earlier components do not explain.

    Args:
        distribution: A univariate distribution of chaospy or scipy.stats, an `MvNormal`,
            `MvLogNormal` or `multivariate_normal`, or a chaospy `J` of independent components.
        name: What results and plots call it; for a joint distribution, also one name for each.
    """
    distribution = as_chaospy(distribution)
    if isinstance(distribution, chaospy.Distribution) and len(distribution) > 1:
        return _components(distribution, _names(name, len(distribution)))
    if _is_component(distribution):
        return _component(distribution._parameters["parent"], _position(distribution), name)
    if is_arithmetic(distribution) and any(
        part.interpret_as_integer or _is_component(part) for part in ingredients(distribution)
    ):
        return _by_arithmetic(distribution, name)
    return _variable(distribution, name, given=distribution)


def _variable(distribution: Any, name: Any, given: Any = None) -> Expansion:
    law = Law(distribution)
    return Expansion(mean=0.0, modes=(1.0,), law=law, num_terms=1, name=name, given=given)


def _names(name: Any, count: int) -> list[Any]:
    if name is None or isinstance(name, str):
        return [name and f"{name}[{k}]" for k in range(count)]
    if not isinstance(name, Sequence) or len(name) != count:
        raise ValueError(f"name must be a string, or one for each of the {count} components")
    return list(name)


def _components(joint: Any, names: list[Any]) -> tuple[RandomDatum, ...]:
    if _is_correlated(joint):
        if joint in _joints and _joints[joint].taken:
            del _joints[joint]
        components = tuple(_component(joint, k, name) for k, name in enumerate(names))
        _joints[joint].taken = True
        return components
    if joint.stochastic_dependent or not isinstance(joint, chaospy.J):
        raise ValueError(
            f"distribution {joint} may have components that depend on one another, which only "
            "MvNormal and MvLogNormal can; build them from independent parameters by arithmetic"
        )
    return tuple(parameter(joint[k], name=name) for k, name in enumerate(names))


def _is_correlated(joint: Any) -> bool:
    return isinstance(joint, chaospy.MvNormal | chaospy.MvLogNormal)


def _is_component(distribution: Any) -> bool:
    return isinstance(distribution, chaospy.ItemDistribution) and _is_correlated(
        distribution._parameters["parent"]
    )


def _position(component: Any) -> int:
    return int(component._parameters["index"])


def _component(joint: Any, position: int, name: Any) -> RandomDatum:
    """Return a component of a correlated law, by the Cholesky factor of its covariance."""
    is_normal = isinstance(joint, chaospy.MvNormal)
    mean = joint._parameters["mean" if is_normal else "mu"]
    covariance = joint._parameters["covariance" if is_normal else "sigma"]
    if isinstance(mean, chaospy.Distribution):
        raise ValueError(f"distribution {joint} has a random mean; add a parameter to it instead")
    if not np.allclose(covariance, covariance.T, atol=0):
        raise ValueError(f"distribution {joint} has a covariance that is not symmetric")
    if not isinstance(name, str | None):
        raise TypeError(f"name must be a string, not {name!r}")
    if joint not in _joints:
        _joints[joint] = _Joint([_variable(chaospy.Normal(0, 1), None) for _ in covariance])
    variables = _joints[joint].variables
    if variables[position].name is None:  # An earlier call may have needed it, and had no name.
        object.__setattr__(variables[position], "name", name)
    weights = np.linalg.cholesky(covariance)[position]
    normal: Any = float(np.broadcast_to(mean, len(joint))[position])
    for weight, variable in zip(weights, variables, strict=True):
        if weight:
            normal = variable * float(weight) + normal
    return normal if is_normal else Exp(normal)


def _by_arithmetic(distribution: Any, name: Any) -> RandomDatum:
    """Do chaospy's arithmetic on data: its own forgets that a law is discrete or correlated."""

    def operands(node: Any) -> list[Any]:
        return [node._parameters[side] for side in ("left", "right")] if is_arithmetic(node) else []

    def translate(node: Any, values: list[Any]) -> Any:
        if is_arithmetic(node):
            return OPERATORS[type(node).__name__](*values)
        if _is_component(node):
            return parameter(node, name=name)
        if isinstance(node, chaospy.Distribution):
            return _variable(node, name, given=distribution)
        return float(np.ravel(node)[0])

    return fold(distribution, translate, operands)
