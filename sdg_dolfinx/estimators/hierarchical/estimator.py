"""The hierarchical estimator: the error is what one more degree and more indices would change.

Two corrections are computed. The spatial one has the active indices and degree p + 1. The
stochastic one has degree p, and the leaders of the margin beside the active indices. Both are
functions, so they give the errors of the mean and the standard deviation as well as the energy.
"""

from dataclasses import replace
from functools import partial

from ...galerkin.approximation import Approximation
from ...parallel import total
from ..energy import EnergyNorm
from ..estimate import Estimate, Target
from ..modes import Modes
from ..spatial import spatial_error
from .correction import ACCURACY, improved
from .findings import Findings
from .shortcut import is_nearly_linear, shortcut
from .stochastic import stochastic_error


def hierarchical(u: Approximation, target: Target) -> Estimate:
    """Return estimates of the true errors (collective)."""
    comm = u.space.mesh.comm
    norm = EnergyNorm(u.space)
    in_space = spatial_error(norm, u.coefficients, _one_degree_higher(u))
    in_chaos = stochastic_error(u, norm, total(comm, in_space.mass.fluctuation.sum()) ** 0.5)
    findings = Findings.of(u, norm, in_space, in_chaos)
    estimate = findings.estimate(target)
    has_tolerance = target.name == "moments" and (target.rtol or target.atol)
    if not (has_tolerance and is_nearly_linear(findings)):
        return estimate
    return replace(estimate, shortcut=partial(shortcut, findings, estimate, target))


def _one_degree_higher(u: Approximation) -> Modes:
    """Return the Galerkin solution at degree p + 1 on the same indices."""
    u.space.make_room()
    fine = u.space.enriched
    better = improved(fine, u.indices.sparse, u.coefficients, lambda size: ACCURACY * size)
    modes = Modes.of_solution(Approximation(fine, u.indices, better))
    fine.make_room()
    return modes
