"""The hierarchical estimator: the error is what one more degree and more indices would change.

Two corrections are computed. The spatial one has the active indices and degree p + 1. The
stochastic one has degree p, and the leaders of the margin beside the active indices. Both are
functions, so they give the errors of the mean and the standard deviation as well as the energy.
"""

import numpy as np

from ...galerkin.approximation import Approximation
from ...parallel import total
from ..energy import EnergyNorm
from ..estimate import Error, Estimate, Evidence, Indicators, Target, ratio
from ..modes import Modes, Split
from ..moments import Change, Moments
from ..spatial import spatial_error
from .correction import ACCURACY, improved
from .stochastic import StochasticError, stochastic_error


def hierarchical(u: Approximation, target: Target) -> Estimate:
    """Return estimates of the true errors (collective)."""
    return with_leaders(u, target)[0]


def with_leaders(u: Approximation, target: Target) -> tuple[Estimate, StochasticError]:
    """Return the estimate, and the modes that its stochastic part rests on (collective)."""
    comm = u.space.mesh.comm
    norm = EnergyNorm(u.space)
    in_space = spatial_error(norm, u.coefficients, _one_degree_higher(u))
    in_chaos = stochastic_error(u, norm, total(comm, in_space.mass.fluctuation.sum()) ** 0.5)

    in_cells = np.add(*in_space.energy)
    of_data = np.add(*in_space.misfit)
    by_cell = np.array([in_cells, of_data, in_chaos.parametric, in_chaos.truncation])
    eta_h, eta_theta, eta_q, eta_z = np.sqrt(total(comm, by_cell.sum(axis=1))).tolist()
    spatial = eta_h**2 + eta_theta**2
    stochastic = eta_q**2 + eta_z**2
    own = Modes.of_chaos(u.space, u.indices.sparse, u.coefficients)
    energy_norm = norm.complete(in_space.content + stochastic, own)

    moments = Moments(u.coefficients, in_space)
    added = moments.quadrature.squares(in_chaos.leaders.values, in_chaos.multiplicity)
    from_chaos = moments.change_to(u.coefficients + in_chaos.shift) + Change(np.zeros(1), added)
    whole = moments.spatial + from_chaos
    norms = moments.norms(whole)
    misfit = ratio(eta_theta**2, energy_norm**2)  # An L² error is of second order in energy.
    is_random = len(u.space.problem.variables) > 0

    def errors_with_space(change: Change) -> Split[float]:
        errors = moments.errors(change, norms, layers=True)
        return Split(errors.mean + misfit, (errors.fluctuation + misfit) * is_random)

    of_chaos_alone = moments.errors(from_chaos, norms, layers=False)
    if target.name == "energy":
        cells = in_cells + of_data
        indices = in_chaos.leader_energy
    else:
        of_space = target.weighed(errors_with_space(moments.spatial), norms)
        of_chaos = target.weighed(of_chaos_alone, norms)
        cells = in_space.cell_shares(of_space)
        indices = in_chaos.index_shares(of_chaos, moments.missing_share(added))
        spatial = sum(of_space)
        stochastic = sum(of_chaos)

    candidates, on_candidates = in_chaos.margin.candidates(indices)
    energy_error = ratio(np.linalg.norm([eta_h, eta_theta, eta_q, eta_z]), energy_norm)
    estimate = Estimate(
        eta_h,
        eta_theta,
        eta_q,
        eta_z,
        error=Error(*errors_with_space(whole), energy_error),
        norm=Error(*norms, energy_norm),
        by_cell=by_cell,
        indicators=Indicators(cells, candidates, on_candidates, spatial, stochastic),
        approximation=u,
        sharp=True,
        stochastic=Error(*of_chaos_alone, ratio(np.hypot(eta_q, eta_z), energy_norm)),
        evidence=Evidence(in_space, moments, target.worth(norms)),
    )
    return estimate, in_chaos


def _one_degree_higher(u: Approximation) -> Modes:
    """Return the Galerkin solution at degree p + 1 on the same indices."""
    u.space.make_room()
    fine = u.space.enriched
    better = improved(fine, u.indices.sparse, u.coefficients, lambda size: ACCURACY * size)
    modes = Modes.of_solution(Approximation(fine, u.indices, better))
    fine.make_room()
    return modes
