"""Where the goals' spatial errors are made."""

from dataclasses import dataclass

import numpy as np

from ...parallel import total
from ...policy.estimation import ESTIMATION
from ...ratios import ratios
from ..energy import EnergyNorm
from ..modes import Modes
from ..spatial import SpatialError
from .goal_set import GoalSet


@dataclass(frozen=True, eq=False)
class CellErrors:
    """What the owned cells add to the goals' errors. Making one is collective.

    Attributes:
        shares: Of each cell in each error, (2, goals, owned cells).
        missed: The errors due to missed layers, (2, goals).
        misfit: Those due to a diffusion that the cells do not resolve, (2, goals).
        hidden: What may be hidden by cancellation between the cells, (2, goals).
    """

    shares: np.ndarray
    missed: np.ndarray
    misfit: np.ndarray
    hidden: np.ndarray

    @classmethod
    def of(
        cls,
        goals: GoalSet,
        tested: np.ndarray,
        adjoints: np.ndarray,
        in_space: SpatialError,
        moments: np.ndarray,
    ) -> "CellErrors":
        """Take the tested residuals, the adjoints of the means, and the goals' moments."""
        better = in_space.better
        comm = better.space.mesh.comm
        in_layers = _layer_errors(goals, better, adjoints)
        of_data = _misfit_errors(in_space, adjoints, moments)
        sizes = np.abs(tested) + in_layers + of_data
        return cls(
            shares=ratios(sizes, total(comm, sizes.sum(axis=-1))[..., None]),
            missed=total(comm, in_layers.sum(axis=-1)),
            misfit=total(comm, of_data.sum(axis=-1)),
            hidden=ESTIMATION.cancellation * np.sqrt(total(comm, np.sum(tested**2, axis=-1))),
        )

    def spatial(self, seen: np.ndarray) -> np.ndarray:
        """Return the spatial errors, given those that one more degree has shown."""
        return np.maximum(seen, self.hidden) + self.missed


def _misfit_errors(in_space: SpatialError, adjoints: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return bounds on ∫(a − a_h)∇u·∇z by cell, (2, goals, owned cells).

    That is the cell's relative misfit times the energy norms of u and z in it. The deviation of a
    goal errs by at least the share that its mean does.
    """
    of_adjoints = in_space.relative_misfit * EnergyNorm(in_space.better.space).of_diffusion(
        adjoints
    )
    of_mean, of_std = np.sqrt(np.array(in_space.misfit)[:, None] * of_adjoints)
    _, std = moments
    return np.array(
        [of_mean, np.maximum(of_std, ratios(std, np.hypot(*moments))[:, None] * of_mean)]
    )


def _layer_errors(goals: GoalSet, u: Modes, adjoints: np.ndarray) -> np.ndarray:
    """Return what missed layers may add to mean and deviation, (2, goals, owned cells).

    If the data are random, so is a layer's width, and its deviation is as large as its mean.
    """
    missed = goals.functionals(u.space).missed(u, adjoints)
    of_mean = missed[0]
    has_random_width = bool(u.space.problem.variables.nonlinear)
    return np.array([of_mean, np.linalg.norm(missed[1:], axis=0) + has_random_width * of_mean])
