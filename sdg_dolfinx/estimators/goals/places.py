"""From the goals' errors by cell to what the marking and the stretching of cells go by."""

from dataclasses import dataclass

import numpy as np

from ...parallel import total
from ..energy import EnergyNorm
from ..estimate import Evidence
from ..modes import Modes, Split
from ..moments import Moments
from ..spatial import spatial_error
from .outcome import GoalErrors
from .pursuit import Pursuit

# Of the root sum of squares of the cells' errors: their sum may be smaller only by chance, and the
# richer solution is then not much better than the present one.
CANCELLATION = 0.5


@dataclass(frozen=True, eq=False)
class CellErrors:
    """What the owned cells add to the goals' errors. Making one is collective.

    Attributes:
        shares: Of each cell in each error, (2, goals, owned cells).
        missed: The errors due to missed layers, (2, goals).
        hidden: What may be hidden by cancellation, (2, goals).
    """

    shares: np.ndarray
    missed: np.ndarray
    hidden: np.ndarray

    @classmethod
    def of(
        cls, pursuit: Pursuit, tested: np.ndarray, adjoints: np.ndarray, better: Modes
    ) -> "CellErrors":
        """Take the tested residuals, the adjoints of the means, and the modes of degree p + 1."""
        comm = better.space.mesh.comm
        in_layers = _layer_errors(pursuit, better, adjoints)
        sizes = np.abs(tested) + in_layers
        sums = total(comm, sizes.sum(axis=-1))
        return cls(
            shares=sizes / np.where(sums > 0, sums, np.inf)[..., None],
            missed=total(comm, in_layers.sum(axis=-1)),
            hidden=CANCELLATION * np.sqrt(total(comm, np.sum(tested**2, axis=-1))),
        )

    def spatial(self, seen: np.ndarray) -> np.ndarray:
        """Return the spatial errors to mark by, given those that one more degree has shown."""
        return np.maximum(seen, self.hidden) + self.missed

    def indicators(self, excesses: np.ndarray) -> np.ndarray:
        """Share out the squares of errors (2, goals) over the owned cells."""
        return np.tensordot(excesses**2, self.shares, 2)


def _layer_errors(pursuit: Pursuit, u: Modes, adjoints: np.ndarray) -> np.ndarray:
    """Return what missed layers may add to mean and deviation, (2, goals, owned cells).

    If the data are random, so is a layer's width, and its deviation is as large as its mean.
    """
    missed = pursuit.functionals(u.space).missed(u, adjoints)
    of_mean = missed[0]
    has_random_width = bool(u.space.problem.variables.nonlinear)
    return np.array([of_mean, np.linalg.norm(missed[1:], axis=0) + has_random_width * of_mean])


def evidence_of(
    norm: EnergyNorm, u: np.ndarray, better: Modes, found: GoalErrors, pursuit: Pursuit
) -> Evidence:
    """Return the directions in which to cut the cells that the goals mark (collective)."""
    in_space = spatial_error(norm, u, better)
    allowed = pursuit.allowed_in_space(found)
    worth = np.sum((allowed.min(axis=0) / allowed) ** 2, axis=1)
    return Evidence(in_space, Moments(u, in_space), Split(*worth.tolist()))
