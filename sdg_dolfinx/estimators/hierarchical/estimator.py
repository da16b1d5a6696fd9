"""The hierarchical estimator: the error is what one more degree and more indices would change.

Two corrections are computed. The spatial one has the active indices and degree p + 1. The
stochastic one has degree p, and the candidates of the margin beside the active indices. Both are
functions, so they give the errors of the mean and the standard deviation as well as the energy.
"""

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
from ..spatial import spatial_error
from .corrected import Corrected
from .extension import extended
from .stochastic import stochastic_error


def hierarchical(u: Approximation, name: str, tolerance: Tolerance, room: int) -> FieldEstimate:
    """Return estimates of the true errors; `u` may take `room` more modes (collective)."""
    comm = u.space.mesh.comm
    norm = EnergyNorm(u.space)
    in_space = spatial_error(norm, u.coefficients, _one_degree_higher(u))
    in_chaos = stochastic_error(u, norm, total(comm, in_space.mass.fluctuation.sum()) ** 0.5)
    corrected = Corrected.of(u, norm, in_space, in_chaos)
    return extended(corrected, corrected.estimate(name, tolerance), room)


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
