"""An `Average` as weights on the basis, and the mixing cup as a ratio of sums of the outflow."""

from dataclasses import dataclass

import numpy as np

from ...galerkin.balance.accounts import Accounts
from ...mesh import simplex
from ...mesh.points import MeshPoints
from ...mesh.refined import RefinedMesh
from ...mesh.root import RootMesh
from ...parallel import together, total
from ...policy.machine import NOISE
from ...problem.affine import Field
from ...problem.checked import CHECK_RULE
from ...problem.nonaffine.arithmetic import as_formula
from ...problem.nonaffine.datum import Datum
from ...problem.weights import facet_weight, side_moments, weight_moments
from ...ratios import ratios
from .definitions import Average
from .regressed import Rule

STAGNANT = 1e-6  # Of the greatest speed: what crosses more slowly is the error of a flow's solve.
NO_FLOW = "weight: 'flow' gives the mixing cup, but nothing flows through the `facets`"


def chosen_sides(root: RootMesh, goal: Average) -> np.ndarray:
    """Return the sides of the first mesh that an average over facets takes, (cells, dim + 1)."""
    sides = root.named(goal.facets, "facets")
    if goal.where is not None:
        sides = sides & root.cell_tags.find(goal.where, "where")[:, None]
        if not sides.any():
            raise ValueError(f"facets: none of them belongs to a cell of where={goal.where!r}")
    return sides


def average_moments(
    mesh: RefinedMesh, degree: int, goal: Average, velocity: Datum | None
) -> np.ndarray:
    """Return the average of each basis function, (owned cells, size) (collective).

    A mixing cup is weighted by the mean velocity.
    """
    if goal.facets is None:
        moments = weight_moments(mesh, degree, goal.weight, goal.where)
    else:
        with together(mesh.comm):
            sides = chosen_sides(mesh.root, goal)
            crossing = _crossing(velocity, mesh.root, sides) if goal.is_cup else None
        weight = crossing or facet_weight(mesh, goal.weight, sides)
        moments = side_moments(mesh, degree, weight, sides)
    of_one = moments[:, 0] / simplex.constant_value(mesh.dim)
    whole, size = total(mesh.comm, [of_one.sum(), np.abs(of_one).sum()])
    if abs(whole) <= NOISE * size:
        raise ValueError("weight: its integral is zero, so there is no average")
    return moments / whole


def has_fixed_profile(velocity: Datum, root: RootMesh, sides: np.ndarray) -> bool:
    """Return whether b·n on some sides is random by a factor at most, which leaves a cup linear."""
    points = _check_points(root, sides)
    examples = as_formula("velocity", velocity).examples(points)
    rates = _across(examples, points).reshape(len(examples), -1)
    profiles = ratios(rates, rates.max(axis=1, keepdims=True))
    return bool(np.ptp(profiles, axis=0).max() <= STAGNANT)


@dataclass(frozen=True, eq=False)
class MixingCup:
    """∫|b·n| u / ∫|b·n| for any velocity, from the columns of the outflow that hold the two."""

    carried: np.ndarray
    flows: np.ndarray

    @classmethod
    def of(cls, root: RootMesh, sides: np.ndarray) -> "MixingCup":
        """Return that of some sides of the first mesh."""
        accounts = Accounts(root)
        if not accounts.kept[sides].all():
            raise ValueError(
                "facets: the flow through inner facets is kept only if they are tagged or lie "
                "between two cell tags; give them a tag in the problem's `facet_tags`"
            )
        columns = accounts.columns[sides]
        return cls(accounts.carried.start + columns, accounts.flows.start + columns)

    def __call__(self, outflow: np.ndarray) -> np.ndarray:
        """Return it for each of some samples (samples, columns)."""
        return ratios(*self._sums(outflow))

    def modes(self, outflow: np.ndarray, rule: Rule) -> np.ndarray:
        """Return its modes, from those of the outflow.

        The fit is weighted by the flow, so that it does no harm where its polynomial nears zero.
        """
        carried, flow = self._sums(outflow)
        level = carried[0] / flow[0]
        excess, flows = rule.table @ (carried - level * flow), rule.table @ flow
        linear = (carried - level * flow) / flow[0]
        linear[0] = level
        weighted = rule._replace(weights=rule.weights * np.abs(flows))
        return weighted.corrected(linear, level + ratios(excess, flows))

    def _sums(self, outflow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return outflow[:, self.carried].sum(axis=1), outflow[:, self.flows].sum(axis=1)


def _crossing(velocity: Datum | None, root: RootMesh, sides: np.ndarray) -> Field:
    """Return |b·n| of the mean velocity, or refuse sides that it does not cross."""
    if velocity is None:
        raise ValueError(f"{NO_FLOW}: the problem has no velocity")

    def evaluate(points: MeshPoints) -> np.ndarray:
        return _across(velocity.mean(points)[None], points)

    middle, _ = simplex.quadrature(root.dim, 1)
    within = velocity.mean(MeshPoints.in_cells(root, np.arange(len(root.cells)), middle))
    if evaluate(_check_points(root, sides)).max() <= STAGNANT * np.abs(within).max():
        raise ValueError(NO_FLOW)
    return Field(evaluate, cellwise=True)


def _across(velocities: np.ndarray, points: MeshPoints) -> np.ndarray:
    """Return |b·n| (count, sides, points) of velocities (count, dim, sides, points)."""
    assert points.normals is not None
    return np.abs(np.einsum("easp,sa->esp", velocities, points.normals))


def _check_points(root: RootMesh, sides: np.ndarray) -> MeshPoints:
    return MeshPoints.on_facets(root, sides, simplex.quadrature(root.dim - 1, CHECK_RULE)[0])
