"""The paper's residual estimator, with weights that follow the local size of the data.

It bounds the energy error up to a constant. η_q and η_z are the parts of the residual that fall on
indices outside the index set.
"""

from math import nan

import numpy as np

from ..galerkin.approximation import Approximation
from ..galerkin.projection import Mode
from ..parallel import total
from .energy import EnergyNorm
from .margin import Margin
from .residual_forms import parametric, spatial
from .residuals import Residuals
from .result import Error, Estimate, Indicators, Target, ratio
from .scales import Scales


def residual(u: Approximation, _: Target) -> Estimate:
    """Return a bound on the energy error (collective)."""
    norm = EnergyNorm(u.space)
    residuals = Residuals(u, norm.scales, _weights(norm.scales))
    margin = Margin(u, norm.in_cells(u.coefficients))
    (on_active,) = residuals.by_index(u.indices.sparse, spatial)
    (on_leaders,) = residuals.by_index(margin.leaders, parametric)
    parts = [on_active.sum(axis=0), residuals.of_projection(), *margin.weights({}) @ on_leaders]
    return bound(u, norm, np.array(parts), margin, on_leaders)


def bound(
    u: Approximation, norm: EnergyNorm, by_cell: np.ndarray, margin: Margin, on_leaders: np.ndarray
) -> Estimate:
    """Return the estimate with these squared parts (4, owned cells) and (leaders, owned cells)."""
    comm, indices = u.space.grid.comm, u.indices.sparse
    squares = total(comm, by_cell.sum(axis=1))
    content = total(comm, norm.of_solution(u.coefficients, indices).sum())
    size = norm.complete(content, u.coefficients, indices)
    return Estimate(
        *np.sqrt(squares).tolist(),
        error=Error(nan, nan, ratio(squares.sum() ** 0.5, size)),
        norm=Error(nan, nan, size),
        by_cell=by_cell,
        indicators=Indicators(
            by_cell[:2].sum(axis=0),
            *margin.candidates(total(comm, on_leaders.sum(axis=1))),
            spatial=squares[:2].sum(),
            stochastic=squares[2:].sum(),
        ),
        approximation=u,
        sharp=False,
    )


def _weights(scales: Scales) -> Mode:
    space, grid, L = scales.space, scales.space.grid, scales.length
    a, b, c = (scales.in_cells(name) for name in ("diffusion", "velocity", "reaction"))
    speed = scales.on_both_sides(b).max(axis=0)
    rho_E = grid.facet_diameters / space.degree / scales.on_both_sides(a).max(axis=0)
    rho_jump = scales.penalty + speed
    rho_jump[grid.facets.interior] += (rho_E * speed**2)[grid.facets.interior]

    # A residual on a missing index has no zero moments. It is carried across the whole domain, by
    # diffusion or by the flow, or is absorbed.
    volumes = grid.volumes[: grid.num_owned]
    flow = ratio(*total(grid.comm, [b[: grid.num_owned] @ volumes, volumes.sum()]))
    return {
        "rho_h": 1 / (a * (space.degree / grid.diameters) ** 2 + c),
        "facet_rho_h": rho_E,
        "facet_rho_jump": rho_jump,
        "rho_q_flux": 1 / a,
        "rho_q": 1 / (a / L**2 + flow / L + c),
        "facet_rho_q": 1 / (scales.facet_diffusion / L + flow),
        "facet_norm_scale": np.ones(len(speed)),
    }
