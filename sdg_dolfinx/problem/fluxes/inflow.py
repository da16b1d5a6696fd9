"""The rate at which a flow enters the domain, which makes an `Inflow` a Robin condition."""

import numpy as np

from ...fields.algebra import Operation
from ...mesh.points import MeshPoints
from ...policy.machine import NOISE
from ..affine import Affine, Field
from ..nonaffine import arithmetic
from ..nonaffine.datum import Datum


class PositivePart(Operation):
    """A scalar where it is positive, and zero elsewhere."""

    def values(self, *operands: np.ndarray) -> np.ndarray:
        """Clip."""
        return operands[0].clip(min=0)


def entering(name: str, velocity: Datum, points: MeshPoints) -> Datum:
    """Return max(-b·n, 0). It is affine if b is, and b·n keeps its sign at some boundary points."""
    inward = Affine(Field(_inward_normals, velocity.size, cellwise=True))
    rate = arithmetic.dot(name, velocity, inward)
    if isinstance(rate, Affine) and rate.parts and _keeps_sign(rate, points):
        enters = Field(lambda at: 1.0 * (rate.mean(at) > 0), cellwise=True)
        return rate.map(lambda part: part * enters)
    return arithmetic.applied(name, PositivePart(), [rate])


def _inward_normals(points: MeshPoints) -> np.ndarray:
    assert points.normals is not None
    return -points.normals.T[..., None]


def _keeps_sign(rate: Affine, points: MeshPoints) -> bool:
    examples = arithmetic.as_formula("velocity", rate).examples(points)
    noise = NOISE * np.abs(examples).max()
    return bool(((examples.min(axis=0) >= -noise) | (examples.max(axis=0) <= noise)).all())
