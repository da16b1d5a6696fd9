"""From the goals' errors by cell to what the marking and the stretching of cells go by."""

import numpy as np

from ...galerkin.system import SpatialSystem
from ...parallel import total
from ..energy import EnergyNorm
from ..estimate import Evidence
from ..modes import Modes, Split
from ..moments import Moments
from ..scales import Scales
from ..spatial import spatial_error
from .functionals import Functionals
from .missed_layers import MissedLayers
from .outcome import GoalErrors
from .pursuit import Pursuit

# Of the root sum of squares of the cells' errors: their sum may be smaller only by chance, and the
# richer solution is then not much better than the present one.
CANCELLATION = 0.5


def layer_errors(functionals: Functionals, u: Modes) -> np.ndarray:
    """Return what missed layers may add to mean and deviation, (2, goals, owned cells).

    If the data are random, so is a layer's width, and its deviation is as large as its mean.
    """
    missed = functionals.missed(MissedLayers(Scales(u.space)), u)
    of_mean = np.abs(missed[0])
    has_random_width = bool(u.space.problem.variables.nonlinear)
    return np.array([of_mean, np.linalg.norm(missed[1:], axis=0) + has_random_width * of_mean])


def cell_indicators(space: SpatialSystem, sizes: np.ndarray, excesses: np.ndarray) -> np.ndarray:
    """Share out the squares of errors (2, goals) by sizes (2, goals, owned cells) (collective)."""
    sums = total(space.mesh.comm, sizes.sum(axis=-1))
    return np.tensordot(excesses**2 / np.where(sums > 0, sums, np.inf), sizes, 2)


def evidence_of(
    norm: EnergyNorm, u: np.ndarray, better: Modes, found: GoalErrors, pursuit: Pursuit
) -> Evidence:
    """Return the directions in which to cut the cells that the goals mark (collective)."""
    in_space = spatial_error(norm, u, better)
    allowed = pursuit.allowed_in_space(found)
    worth = np.sum((allowed.min(axis=0) / allowed) ** 2, axis=1)
    return Evidence(in_space, Moments(u, in_space), Split(*worth.tolist()))
