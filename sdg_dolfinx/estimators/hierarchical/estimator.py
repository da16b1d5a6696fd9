"""The hierarchical estimator: the error is what one more degree and more indices would change.

Two corrections are computed. The spatial one has the active indices and degree p + 1. The
stochastic one has degree p, and the candidates of the margin beside the active indices. Both are
functions, so they give the errors of the mean and the standard deviation as well as the energy.

More indices hardly change the spatial error. So while they are all that a run lacks, the spatial
correction of an earlier step on the same mesh stands in. A run never ends on such an estimate.
"""

from dataclasses import replace

from ...galerkin.approximation import Approximation
from ...galerkin.linear_system import LinearSystem
from ...galerkin.loads import load_on
from ...parallel import total
from ...policy.estimation import ESTIMATION
from ...policy.solvers import SOLVERS
from ..budget import Tolerance
from ..energy import EnergyNorm
from ..estimate import FieldEstimate
from ..modes import Modes
from ..moments import Moments
from ..spatial import SpatialError, spatial_error
from .corrected import Corrected
from .extension import extended
from .stochastic import stochastic_error


def hierarchical(
    u: Approximation, name: str, tolerance: Tolerance, room: int, last: FieldEstimate | None = None
) -> FieldEstimate:
    """Return estimates of the true errors (collective).

    Args:
        u: The Galerkin solution.
        name: That of the target.
        tolerance: The user's.
        room: How many more modes `u` may take.
        last: That of the step before, if it foresaw that `u` would lack only indices.
    """
    norm = EnergyNorm(u.space)
    kept = _kept_in_space(u, last)
    in_space, moments = kept or _in_space(u, norm)
    is_far = last and last.foreseen_excess(len(u.indices)) > ESTIMATION.far
    scale = _scale_of_error(in_space, moments, tolerance)
    in_chaos = stochastic_error(u, norm, scale, reach=2 if is_far else 1)

    def estimate(in_space: SpatialError, moments: Moments) -> FieldEstimate:
        corrected = Corrected.of(u, norm, in_space, in_chaos, moments)
        return extended(corrected, corrected.estimate(name, tolerance), room)

    found = estimate(in_space, moments)
    if not kept:
        return found
    if found.lacks_only_indices(len(u.indices)) and not found.is_met:
        return replace(found, is_provisional=True)
    return estimate(*_in_space(u, norm))


def _scale_of_error(in_space: SpatialError, moments: Moments, tolerance: Tolerance) -> float:
    """Return an L² error of the deviation, of which the stochastic correction may miss a little.

    It is the spatial error of the modes. Most of that does not change the deviation, so it counts
    only up to the tolerance or to the deviation's own spatial error. Else checks would often fail.
    """
    of_modes = total(in_space.better.space.mesh.comm, in_space.mass.fluctuation.sum()) ** 0.5
    _, of_deviation = moments.errors(moments.spatial, layers=True)
    allowed = tolerance.allowed(moments.norms(moments.spatial).fluctuation)
    return float(min(of_modes, max(of_deviation, allowed)))


def _kept_in_space(
    u: Approximation, last: FieldEstimate | None
) -> tuple[SpatialError, Moments] | None:
    """Return what stands in for `_in_space`, unless that was found with too few of the modes."""
    if last is None or last.in_space is None:
        return None
    if len(u.indices) > ESTIMATION.outgrown * len(last.in_space.better.values):
        return None
    return last.in_space, Moments(u.coefficients, last.in_space, last.spatial_change)


def _in_space(u: Approximation, norm: EnergyNorm) -> tuple[SpatialError, Moments]:
    """Return the spatial error, and the moments with what it changes in them."""
    in_space = spatial_error(norm, u.coefficients, _one_degree_higher(u))
    return in_space, Moments(u.coefficients, in_space)


def _one_degree_higher(u: Approximation) -> Modes:
    """Return the Galerkin solution at degree p + 1 on the same indices."""
    u.space.make_room()
    fine = u.space.enriched
    fine.expect(SOLVERS.solves_in_correction * len(u.indices))
    load = load_on(fine, u.indices.sparse)
    system = LinearSystem.of(fine, u.indices.sparse, lazy=True)
    better = system.improve(load, u.coefficients, lambda size: ESTIMATION.accuracy * size)
    del load, system  # So that their room can be freed.
    modes = Modes.of_solution(Approximation(fine, u.indices, better))
    fine.make_room()
    return modes
