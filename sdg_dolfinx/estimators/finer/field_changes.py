"""What finer meshes show of the spatial error of a whole field.

A few samples cannot tell the error of a moment. But they can tell by what factor the finer meshes
change them more than one more degree does, and that is what the estimate is multiplied by.
"""

import numpy as np

from ...galerkin.system import SpatialSystem
from ...parallel import total
from ...policy.estimation import ESTIMATION, SAMPLING
from ...ratios import ratio, ratios
from ..budget import Part
from ..energy import EnergyNorm
from ..field_budget import ENERGY, STD, FieldBudget
from .levels import Levels, geometric_sum


def field_changes(budget: FieldBudget, levels: Levels, samples: int = 4) -> dict[Part, np.ndarray]:
    """Return the error at singular points and the whole spatial one (collective)."""
    space = levels.samplers[0].space
    count = samples if len(space.problem.variables) else 1
    solutions = levels.solve(0, count, SAMPLING.pilot_accuracy)
    solved = [next(solutions)]
    space.free_work_space()
    of_degree, valid = levels.change_by_degree(solved[0].values, SAMPLING.pilot_accuracy)
    space.enriched.free_matrices()  # Each finer space leaves its room to the next.
    for sampler, each in zip(levels.samplers[1:], solutions, strict=True):
        solved.append(each)
        sampler.space.free_matrices()
    valid = np.all([valid, *(each.valid for each in solved)], axis=0)
    if not valid.any():
        return {}
    by_degree = _sizes(EnergyNorm(space.enriched), of_degree[valid])
    deviation = _deviation(space, solved[0].values[valid])
    finest = EnergyNorm(levels.samplers[-1].space)

    def error(change: np.ndarray, tail: float) -> np.ndarray:
        """`tail` is squared energy beyond the change. An unlucky ratio is held to the samples."""
        sizes = _sizes(finest, change)
        sizes[ENERGY] = np.sqrt(max(sizes[ENERGY] ** 2 + tail, 0))
        estimated = (1 - ESTIMATION.saturation) * budget.of(Part.SPACE)
        most = sizes * [2, ratio(budget.norms[STD], deviation), 2]
        return np.minimum(ratios(sizes, by_degree) * estimated, most)

    values = [levels.on_finest(each.values[valid], k) for k, each in enumerate(solved)]
    graded, halving = levels.split(np.array(values))
    if not levels.is_graded:
        return {Part.SPATIAL: error(halving, 0)}
    first, second = (_sizes(finest, change) for change in graded)
    # The changes far from the point are alike and add up. Their energies add in squares.
    factor = geometric_sum(np.hypot(*first[:ENERGY]), np.hypot(*second[:ENERGY]), levels.slowest)
    singular = graded[0] + factor * graded[1]
    squares = first[ENERGY] ** 2, second[ENERGY] ** 2
    tail = squares[1] * float(geometric_sum(*squares, levels.slowest) - factor**2)
    return {Part.SINGULAR: error(singular, tail), Part.SPATIAL: error(singular + halving, tail)}


def _sizes(norm: EnergyNorm, samples: np.ndarray) -> np.ndarray:
    """Return the L² norms of the samples' mean and deviation, and their mean energy norm."""
    space = norm.space
    squares = [
        space.squared_norms(samples.mean(axis=0)).sum(),
        norm.in_cells(samples).sum() / len(samples),
    ]
    mean, energy = np.sqrt(total(space.mesh.comm, squares))
    return np.array([mean, _deviation(space, samples), energy])


def _deviation(space: SpatialSystem, samples: np.ndarray) -> float:
    """Return the L² norm of the samples' deviation."""
    square = space.squared_norms(samples - samples.mean(axis=0)).sum() / max(len(samples) - 1, 1)
    return total(space.mesh.comm, square) ** 0.5
