"""The paper's residual estimator, with weights that follow the local size of the data.

It bounds the energy error up to a constant. η_q and η_z are the parts of the residual that fall on
indices outside the index set.
"""

from math import nan

import numpy as np
from scipy.spatial import KDTree

from ...galerkin.approximation import Approximation
from ...galerkin.symbols import FormData
from ...galerkin.system import SpatialSystem
from ...mesh.points import MeshPoints
from ...parallel import total
from ..energy import EnergyNorm
from ..estimate import Error, Estimate, Indicators, Target, ratio
from ..margin import Margin
from ..scales import Scales
from .residual_forms import parametric, spatial
from .residuals import Residuals

HARDY = 2.0  # ‖v / distance‖ ≤ 2 ‖∇v‖ if v vanishes on the boundary.
NEIGHBOURS = 8  # Facets tried for the distance to a point, the nearest by their middles.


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
    comm, indices = u.space.mesh.comm, u.indices.sparse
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


def _weights(scales: Scales) -> FormData:
    space, mesh, L = scales.space, scales.space.mesh, scales.length
    a, b, (c, alpha) = scales.in_cells("diffusion"), scales.in_cells("velocity"), _sinks(scales)
    a_E, speed = (scales.on_both_sides(v).max(axis=0) for v in (a, b))
    absorption = scales.on_both_sides(np.sqrt(a * c)).max(axis=0)  # The energy of a reaction layer.
    rho_E = 1 / (a_E * space.degree / mesh.facet_diameters + absorption + alpha)
    rho_jump = scales.penalty + speed + absorption
    rho_jump[mesh.facets.interior] += (rho_E * speed**2)[mesh.facets.interior]

    # A residual on a missing index has no zero moments, so h is not its length scale. It diffuses
    # to the nearest Dirichlet facet (Hardy's inequality), is flushed out, or is absorbed.
    reach = np.minimum(HARDY * _distance_to_dirichlet(space) + mesh.diameters, L)
    diffusing = scales.facet_diffusion / scales.on_both_sides(reach).max(axis=0)
    flushing = _flushing_rate(scales, alpha)
    return {
        "rho_h": 1 / (a * (space.degree / mesh.diameters) ** 2 + c),
        "facet_rho_h": rho_E,
        "facet_rho_jump": rho_jump,
        "rho_q_flux": 1 / a,
        "rho_q": 1 / (a / reach**2 + flushing + c),
        "facet_rho_q": 1 / (diffusing + flushing * L + absorption + alpha),
        "facet_norm_scale": np.ones(len(speed)),
    }


def _sinks(scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """Return what the mean reaction (local cells,) and α (facets,) are at least, or else zero."""
    data, facets = scales.space.data, scales.space.mesh.facets
    c, alpha = np.zeros(len(scales.space.mesh.root_cells)), np.zeros(len(facets.cell))
    if "reaction" in data.mean:
        c = data.extremes(data.mean["reaction"])[0]
    if "robin" in data.mean:
        values = scales.traces(data.mean["robin"], facets.side[facets.boundary])
        alpha[facets.boundary] = values.min(axis=1)
    return c.clip(0), alpha.clip(0)


def _flushing_rate(scales: Scales, alpha: np.ndarray) -> float:
    """Return the inflow of prescribed values over the volume: none for a flow in closed loops."""
    mesh = scales.space.mesh
    entering = (-scales.normal_velocity).clip(0) @ scales.weights
    fresh = np.where(
        scales.space.scheme["facet_is_dirichlet"], entering, np.minimum(entering, alpha)
    )
    inflow = (fresh * scales.areas)[mesh.facets.boundary].sum()
    return ratio(*total(mesh.comm, [inflow, mesh.volumes[: mesh.num_owned].sum()]))


def _distance_to_dirichlet(space: SpatialSystem) -> np.ndarray:
    """Return it for the middles of the local cells, taking each facet for a disc."""
    root, points = space.mesh.root, space.mesh.vertices.mean(axis=1)
    facets = MeshPoints.on_facets(root, space.problem.is_dirichlet, np.eye(root.dim))
    if not len(facets.root_cells) or facets.normals is None:
        return np.full(len(points), np.inf)
    middles = facets.coordinates.mean(axis=1)
    radii = np.linalg.norm(facets.coordinates - middles[:, None], axis=2).max(axis=1)
    near = KDTree(middles).query(points, range(1, min(NEIGHBOURS, len(middles)) + 1))[1]
    offsets = points[:, None] - middles[near]
    across = np.einsum("cka,cka->ck", offsets, facets.normals[near])
    along = np.sqrt(((offsets**2).sum(axis=2) - across**2).clip(0))
    return np.hypot(across, (along - radii[near]).clip(0)).min(axis=1)
