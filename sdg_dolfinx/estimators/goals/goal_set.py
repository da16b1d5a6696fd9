"""The goals of a run, on whichever mesh it has reached."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...chaos.polynomials import Chaos
from ...fields.numbering import compact
from ...galerkin.approximation import Approximation
from ...galerkin.system import SpatialSystem
from ...sampling.sampler import Solved
from ..budget import Part, Tolerance
from .definitions import Goal, Probability, numbers_of
from .functionals import Functionals
from .goal_budget import GoalBudget
from .regressed import Rule


class GoalSet:
    """Some goals with their tolerance. Methods are collective.

    Attributes:
        goals: The user's.
        tolerance: What they share.
        thresholds: Those of the probabilities, by their positions.
    """

    def __init__(self, goals: Sequence[Goal], tolerance: Tolerance) -> None:
        self.goals = goals
        self.tolerance = tolerance
        self.thresholds = {k: g.above for k, g in enumerate(goals) if isinstance(g, Probability)}
        self._numbers = numbers_of(goals)
        self._made: dict[int, tuple[SpatialSystem, Functionals]] = {}  # By degree.

    def functionals(self, space: SpatialSystem) -> Functionals:
        """Return the goals on a space, or refuse them if they are not in it."""
        self._made = {p: made for p, made in self._made.items() if made[0].mesh is space.mesh}
        if space.degree not in self._made:
            self._made[space.degree] = (space, Functionals(self._numbers, space))
        return self._made[space.degree][1]

    def observe(self, space: SpatialSystem, solved: Solved) -> np.ndarray:
        """Return the goals of solutions at given ξ, (points, goals)."""
        return self.functionals(space)(solved.values, solved.outflow)

    def modes(self, u: Approximation) -> np.ndarray:
        """Return the chaos modes of the goals, (indices, goals)."""
        functionals = self.functionals(u.space)
        return functionals.modes(u.coefficients, functionals.outflow(u), lambda: _rule(u))

    def aim(self, u: Approximation, count: int = 16) -> None:
        """Aim the functionals of a solution's space at the maxima of some of its realisations."""
        functionals = self.functionals(u.space)
        if functionals.nonlinear:
            functionals.aim(np.tensordot(_rule(u).table[:count], u.coefficients, 1))

    def budget(
        self,
        moments: np.ndarray,
        parts: Mapping[Part, np.ndarray],
        seen: np.ndarray,
        summands: np.ndarray,
    ) -> GoalBudget:
        """Return the budget whose total is what was `seen`, unless parts cancel in that by luck."""
        return GoalBudget(
            tolerance=self.tolerance,
            parts=parts,
            total=np.maximum(seen, np.linalg.norm(list(parts.values()), axis=0)),
            moments=moments,
            summands=summands,
            thresholds=self.thresholds,
        )


def _rule(u: Approximation) -> Rule:
    return Rule.of_chaos(Chaos(*compact(u.space.problem.variables, u.indices)))
