"""Evaluates the user's UFL expressions with NumPy, at any point of any refined mesh.

A compiled `dolfinx.fem.Expression` is tied to one mesh and one set of reference points. Here UFL
does the algebra and the derivatives, which leaves scalar operations on a few kinds of leaves.
"""

from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np
import scipy.special
import ufl
from ufl import classes as U  # noqa: N812
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.corealg.traversal import cutoff_unique_post_traversal, unique_pre_traversal

from ..mesh.points import MeshPoints
from .affine import Field
from .functions import Functions

Leaf = Callable[[MeshPoints], Any]

OPERATIONS: dict[type, Callable[..., Any]] = {
    U.Sum: np.add, U.Product: np.multiply, U.Division: np.divide, U.Power: np.power,
    U.Abs: np.abs, U.MinValue: np.minimum, U.MaxValue: np.maximum, U.Conditional: np.where,
    U.Conj: np.conj, U.Real: np.real, U.Imag: np.imag,
    U.EQ: np.equal, U.NE: np.not_equal, U.LT: np.less, U.GT: np.greater,
    U.LE: np.less_equal, U.GE: np.greater_equal,
    U.AndCondition: np.logical_and, U.OrCondition: np.logical_or, U.NotCondition: np.logical_not,
    U.Sqrt: np.sqrt, U.Exp: np.exp, U.Ln: np.log, U.Erf: scipy.special.erf,
    U.Cos: np.cos, U.Sin: np.sin, U.Tan: np.tan, U.Cosh: np.cosh, U.Sinh: np.sinh, U.Tanh: np.tanh,
    U.Acos: np.arccos, U.Asin: np.arcsin, U.Atan: np.arctan, U.Atan2: np.arctan2,
    U.BesselJ: scipy.special.jv, U.BesselY: scipy.special.yv,
    U.BesselI: scipy.special.iv, U.BesselK: scipy.special.kv,
}  # fmt: skip

_IS_LEAF = [cls._ufl_is_terminal_ or cls in (U.Indexed, U.Grad) for cls in U.Expr._ufl_all_classes_]


def read_expression(name: str, expression: Any, functions: Functions, on_boundary: bool) -> Field:
    """Return a UFL expression as a field; Functions and Constants are copied (collective)."""
    _check(name, expression, functions, on_boundary)
    components = [expression]
    if expression.ufl_shape:
        components = [expression[i] for i in np.ndindex(expression.ufl_shape)]
    trees = [_as_scalar_operations(component) for component in components]
    steps: dict[Any, Leaf | None] = {}  # Operands come before their operation, which has None.
    for tree in trees:
        for node in cutoff_unique_post_traversal(tree, _IS_LEAF):
            steps[node] = None if type(node) in OPERATIONS else _leaf(name, node, functions)

    def evaluate(points: MeshPoints) -> np.ndarray:
        values: dict[Any, Any] = {}
        for node, leaf in steps.items():
            if leaf is None:
                operands = [values[operand] for operand in node.ufl_operands]
                values[node] = OPERATIONS[type(node)](*operands)
            else:
                values[node] = leaf(points)
        return np.array(
            [np.broadcast_to(values[tree], points.shape) for tree in trees], dtype=float
        )

    holds_functions = bool(ufl.algorithms.extract_coefficients(expression))
    return Field(evaluate, len(trees), cellwise=holds_functions)


def _as_scalar_operations(expression: Any) -> Any:
    return expand_indices(strip_variables(expand_derivatives(expression)))


def _check(name: str, expression: Any, functions: Functions, on_boundary: bool) -> None:
    shape = expression.ufl_shape
    if len(shape) > 2 or len(set(shape)) > 1 or expression.ufl_free_indices:
        raise ValueError(
            f"{name} must be a scalar, a vector or a square matrix, not of shape {shape}"
        )
    if any(d != functions.mesh.ufl_domain() for d in ufl.domain.extract_domains(expression)):
        raise ValueError(f"{name} holds a UFL expression, Function or Constant of another mesh")
    for node in unique_pre_traversal(expression):
        if isinstance(node, U.FacetNormal) and not on_boundary:
            raise ValueError(f"{name} holds a FacetNormal, which only boundary data may")
        if isinstance(node, U.ComplexValue) or np.dtype(getattr(node, "dtype", float)).kind == "c":
            raise TypeError(f"{name} must be real, but holds complex values")
        if isinstance(node, dolfinx.fem.Function) and node.ufl_element().is_quadrature:
            raise ValueError(f"{name} holds a quadrature Function, which a finer mesh cannot use")


def _leaf(name: str, node: Any, functions: Functions) -> Leaf:
    """Return the evaluator of one component of a terminal, or of a derivative of a Function."""
    position: tuple[int, ...] = ()
    if isinstance(node, U.Indexed):
        node, indices = node.ufl_operands
        position = tuple(map(int, indices))
    component = int(np.ravel_multi_index(position, node.ufl_shape)) if position else 0
    derivatives = 0
    while isinstance(node, U.Grad):
        node = node.ufl_operands[0]
        derivatives += 1

    match node:
        case dolfinx.fem.Function():
            polynomials = functions.copy(node)
            for _ in range(derivatives):
                polynomials = polynomials.gradient()
            return lambda points: polynomials(points, component)
        case U.SpatialCoordinate():
            return lambda points: points.coordinates[..., component]
        case U.FacetNormal():
            return lambda points: points.normals[:, component, None]  # type: ignore[index]
        case dolfinx.fem.Constant():
            value = float(node.value.flat[component])
        case U.Identity():
            value = float(position[0] == position[1])
        case U.Zero():
            value = 0.0
        case U.RealValue():
            value = float(node)
        case _:
            raise TypeError(
                f"{name} holds a UFL {type(node).__name__}, which has no value that is "
                "independent of the mesh; interpolate it into a Function first"
            )
    return lambda _: value
