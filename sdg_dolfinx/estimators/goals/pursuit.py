"""The goals of a run, and how their errors are put to the loop.

The loop knows an error of the mean and one of the deviation. Here those are the largest of the
goals' errors over what each is allowed, times a nominal tolerance.
"""

from collections.abc import Sequence

import numpy as np

from ...galerkin.system import SpatialSystem
from ...sampling.sampler import Solved
from ..estimate import Error, Target
from .definitions import Goal, Probability
from .functionals import Functionals
from .outcome import ROUND_OFF, Chance, GoalErrors

NOMINAL = 1e-2  # The loop's tolerance if the user gives only `atol`.
GUIDE = 0.05  # Of its deviation: how well a number is known before its probability is computed.
FARTHEST = 5.0  # Deviations; if the threshold is further off, its distance sets that scale.
SPATIAL_AIM = 0.5  # Of a probability's tolerance: what the next meshes aim at, ...
MOST_TIGHTENING = 8.0  # ... by steps of at most this.
UNITS = Error(1.0, 1.0, 0.0)
NO_ETAS = (np.nan,) * 4  # The parts of the energy error, which is not estimated beside goals.


class Pursuit:
    """Some goals with their tolerances.

    Attributes:
        goals: The user's.
        target: What the loop is to meet.
    """

    def __init__(self, goals: Sequence[Goal], rtol: float, atol: float) -> None:
        self.goals = goals
        self._given = Target("moments", rtol, atol)
        self._nominal = rtol or NOMINAL
        self.target = Target("moments", self._nominal if rtol or atol else 0.0)
        self._linear = [goal.goal if isinstance(goal, Probability) else goal for goal in goals]
        self._tightening = np.ones(len(goals))
        self._made: dict[int, tuple[SpatialSystem, Functionals]] = {}  # By degree.

    @property
    def probabilities(self) -> dict[int, Probability]:
        """The goals that are probabilities, by their positions."""
        return {k: goal for k, goal in enumerate(self.goals) if isinstance(goal, Probability)}

    def functionals(self, space: SpatialSystem) -> Functionals:
        """Return the goals on a space, or refuse them if they are not in it (collective)."""
        self._made = {p: made for p, made in self._made.items() if made[0].mesh is space.mesh}
        if space.degree not in self._made:
            self._made[space.degree] = (space, Functionals(self._linear, space))
        return self._made[space.degree][1]

    def observe(self, space: SpatialSystem, solved: Solved) -> np.ndarray:
        """Return the goals of solutions at given ξ, (points, goals) (collective)."""
        return self.functionals(space)(solved.values, solved.outflow)

    def allowed(self, found: GoalErrors) -> np.ndarray:
        """Return the absolute errors that the moments may have, (2, goals)."""
        rtol = self._given.rtol if self.target.rtol else NOMINAL
        allowed = np.maximum(rtol * found.norms, self._given.atol)
        for k, goal in self.probabilities.items():
            mean, std = found.moments[:, k]
            allowed[:, k] = GUIDE * max(std, abs(goal.above - mean) / FARTHEST)
        return np.maximum(allowed, ROUND_OFF * found.parts + np.finfo(float).tiny)

    def allowed_in_space(self, found: GoalErrors) -> np.ndarray:
        """Return those that the mesh may cause, which a probability may have had to lower."""
        return self.allowed(found) / self._tightening

    def allowed_chance(self, value: float) -> float:
        """Return the absolute error that a probability may have."""
        return max(self._given.rtol * value, self._given.atol)

    def tighten(self, position: int, found: GoalErrors, chance: Chance) -> None:
        """Ask so much of the mesh that a probability's spatial error should become small enough."""
        aim = SPATIAL_AIM * max(self.allowed_chance(chance.value), chance.sampling)
        factor = np.clip(chance.spatial / aim, 1 / SPATIAL_AIM, MOST_TIGHTENING)
        reached = (found.spatial / self.allowed(found))[:, position].max()
        self._tightening[position] = factor / max(reached, ROUND_OFF)

    def error(self, found: GoalErrors) -> Error:
        """Return the whole error, as the loop takes it."""
        allowed = self.allowed(found)
        in_parts = np.hypot(
            found.spatial / self.allowed_in_space(found), found.stochastic / allowed
        )
        return self.for_loop(np.maximum(in_parts, found.error / allowed))

    def for_loop(self, excesses: np.ndarray) -> Error:
        """Return errors over their tolerances (2, goals) as the loop takes them."""
        of_mean, of_std = self._nominal * excesses.max(axis=1)
        return Error(float(of_mean), float(of_std), 0.0)
