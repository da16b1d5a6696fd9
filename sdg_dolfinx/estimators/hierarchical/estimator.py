"""The hierarchical estimator: the error is what one more degree and more indices would change.

Two corrections are computed. The spatial one has the active indices and degree p + 1. The
stochastic one has degree p, and the leaders of the margin beside the active indices. Both are
functions, so they give the errors of the mean and the standard deviation as well as the energy.
"""

import numpy as np

from ...galerkin.approximation import Approximation
from ...galerkin.system import SpatialSystem
from ...parallel import total
from ..energy import EnergyNorm
from ..estimate import Error, Estimate, Indicators, Target, ratio
from .moments import moment_errors
from .parts import Spatial, Stochastic, spatial_part, stochastic_part


def hierarchical(u: Approximation, target: Target) -> Estimate:
    """Return estimates of the true errors (collective)."""
    comm, norm = u.space.mesh.comm, EnergyNorm(u.space)
    in_space = spatial_part(u, norm)
    in_chaos = stochastic_part(u, norm, total(comm, in_space.mass[1].sum()) ** 0.5)
    by_cell = np.vstack([in_space.energy.sum(axis=0), in_space.misfit.sum(axis=0), in_chaos.energy])
    squares = total(comm, by_cell.sum(axis=1))
    content = total(comm, in_space.content) + squares[2:].sum()
    energy_norm = norm.complete(content, u.coefficients, u.indices.sparse)

    norms, errors, missing_share = moment_errors(u, in_space, in_chaos)
    errors[:2] += ratio(squares[1], energy_norm**2)  # An L² error is of second order in energy.
    errors[:, 1] *= bool(len(u.space.problem.variables))

    if target.name == "energy":
        cells, indices = by_cell[:2].sum(axis=0), in_chaos.leader_energy
        spatial, stochastic = squares[:2].sum(), squares[2:].sum()
    else:
        tolerances = np.array([target.tolerance(size) for size in norms])
        _, weights, chaos_weights = (errors / (tolerances if tolerances.all() else 1)) ** 2
        cells = _cell_shares(u.space, in_space, weights)
        indices = _index_shares(u.space, in_chaos, squares[2:].sum(), missing_share, chaos_weights)
        spatial, stochastic = weights.sum(), chaos_weights.sum()
    (of_mean, of_std), (rms, deviation) = errors[0].tolist(), norms.tolist()
    return Estimate(
        *np.sqrt(squares).tolist(),
        error=Error(of_mean, of_std, ratio(squares.sum() ** 0.5, energy_norm)),
        norm=Error(rms, deviation, energy_norm),
        by_cell=by_cell,
        indicators=Indicators(cells, *in_chaos.margin.candidates(indices), spatial, stochastic),
        approximation=u,
        sharp=True,
    )


def _cell_shares(space: SpatialSystem, in_space: Spatial, weights: np.ndarray) -> np.ndarray:
    """Share out the squared errors of mean and deviation over the cells.

    Energy shows where an error is made, but overlooks regions of low diffusion; L² shows where it
    ends up. Each decides half.
    """
    parts = np.array([in_space.energy + in_space.misfit, in_space.mass])
    sums = total(space.mesh.comm, parts.sum(axis=2))
    return np.einsum("km,kmc->c", weights / np.where(sums > 0, sums, np.inf), parts) / 2


def _index_shares(
    space: SpatialSystem,
    in_chaos: Stochastic,
    energy: float,
    missing_share: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Share them out over the leaders.

    A mode moves the mean by its energy. Its variance counts where the deviation lacks the most.
    """
    variances = total(space.mesh.comm, in_chaos.leader_mass @ missing_share)
    of_mean, of_std = (
        ratio(weights[0], energy),
        ratio(weights[1], in_chaos.mass_weights @ variances),
    )
    return of_mean * in_chaos.leader_energy + of_std * variances
