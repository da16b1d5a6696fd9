"""The goals in a saved solution: a group of arrays for each, and their names."""

from collections.abc import Sequence
from math import nan

import h5py
import numpy as np

from ..estimators.field_budget import Error
from ..results.basis import Basis
from ..results.goals import GoalProbability, GoalQuantity, GoalResult
from .hdf5 import get


def goal_arrays(goals: Sequence[GoalResult]) -> dict[str, np.ndarray]:
    """Return the arrays of the goals, by path."""
    arrays = {}
    for k, goal in enumerate(goals):
        if isinstance(goal, GoalProbability):
            arrays[f"goals/{k}/probability"] = np.array([goal.value, goal.uncertainty])
        else:
            arrays[f"goals/{k}/modes"] = goal._modes
            arrays[f"goals/{k}/scale"] = goal._scale.reshape(1)
            arrays[f"goals/{k}/error"] = np.array([goal.error.mean, goal.error.std])
    return arrays


def read_goals(
    file: h5py.File, names: Sequence[str], basis: Basis, num_modes: int
) -> tuple[GoalResult, ...]:
    """Return the goals with these names."""
    return tuple(
        _read_goal(file[f"goals/{k}"], str(name), basis, num_modes) for k, name in enumerate(names)
    )


def _read_goal(group: h5py.Group, name: str, basis: Basis, num_modes: int) -> GoalResult:
    if "probability" in group:
        return GoalProbability(name, *get(group, "probability", float, 2).tolist())
    of_mean, of_std = get(group, "error", float, 2).tolist()
    modes = get(group, "modes", float, num_modes)
    scale = get(group, "scale", float, 1).reshape(())
    return GoalQuantity(modes, basis, scale, name, Error(of_mean, of_std, nan))
