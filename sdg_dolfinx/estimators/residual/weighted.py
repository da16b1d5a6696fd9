"""The paper's residual estimator, with weights that follow the local size of the data.

It bounds the energy error up to a constant. η_q and η_z are the parts of the residual that fall on
indices outside the index set.
"""

from math import nan
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...galerkin.approximation import Approximation
from ...galerkin.symbols import FormData
from ...galerkin.system import SpatialSystem
from ...mesh.points import MeshPoints
from ...parallel import total
from ...ratios import ratio, ratios
from ..budget import Tolerance
from ..energy import EnergyNorm
from ..estimate import FieldEstimate
from ..field_budget import ETAS, FieldBudget
from ..margin import Margin
from ..modes import Modes
from ..scales import Scales
from .residual_forms import parametric, spatial
from .residuals import Residuals


class Parts(NamedTuple):
    """The squares of η_h, η_θ, η_q and η_z, each (owned cells,)."""

    spatial: np.ndarray
    data: np.ndarray
    parametric: np.ndarray
    truncation: np.ndarray


def residual(u: Approximation, tolerance: Tolerance) -> FieldEstimate:
    """Return a bound on the energy error (collective)."""
    norm = EnergyNorm(u.space)
    residuals = Residuals(u, norm.scales, _weights(norm.scales))
    margin = Margin(u, norm.in_cells(u.coefficients))
    (on_active,) = residuals.by_index(u.indices.sparse, spatial)
    (on_candidates,) = residuals.by_index(margin.candidates, parametric)
    weights = margin.weights({})
    parts = Parts(
        spatial=on_active.sum(axis=0),
        data=residuals.of_projection(),
        parametric=weights.parametric @ on_candidates,
        truncation=weights.truncation @ on_candidates,
    )
    return bound(u, tolerance, norm, parts, margin, on_candidates)


def bound(
    u: Approximation,
    tolerance: Tolerance,
    norm: EnergyNorm,
    parts: Parts,
    margin: Margin,
    on_candidates: np.ndarray,
) -> FieldEstimate:
    """Return the estimate with these parts; `on_candidates` is (candidates, owned) (collective)."""
    comm = u.space.mesh.comm
    modes = Modes.of_chaos(u.space, u.indices.sparse, u.coefficients)
    content = norm.contents(u.coefficients) + norm.of_layers(norm.layers.heights(modes))
    size = norm.complete(total(comm, content.sum()), modes)
    by_cell = np.array(parts)
    whole = Parts(*total(comm, by_cell.sum(axis=1)))
    budget = FieldBudget(
        tolerance=tolerance,
        parts={p: np.array([0, 0, s**0.5]) for p, s in zip(ETAS.values(), whole, strict=True)},
        total=np.array([nan, nan, sum(whole) ** 0.5]),
        name="energy",
        norms=np.array([nan, nan, size]),
    )
    of_cells = ratios(parts.spatial + parts.data, whole.spatial + whole.data)
    of_indices = ratios(total(comm, on_candidates.sum(axis=1)), whole.parametric + whole.truncation)
    candidates, of_indices = margin.eligible(of_indices)
    return FieldEstimate(
        approximation=u,
        budget=budget,
        cell_shares=np.outer([0, 0, 1], of_cells),
        candidates=candidates,
        index_shares=np.outer([0, 0, 1], of_indices),
        by_cell=by_cell,
    )


def _weights(scales: Scales) -> FormData:
    space = scales.space
    mesh = scales.space.mesh
    L = scales.length
    a = scales.weakest_diffusion  # So the bound's constant does not grow with the anisotropy.
    b = scales.in_cells("velocity")
    c, alpha = _sinks(scales)
    a_E = scales.on_both_sides(a).max(axis=0)
    speed = scales.on_both_sides(b).max(axis=0)
    absorption = scales.on_both_sides(np.sqrt(a * c)).max(axis=0)  # The energy of a reaction layer.
    rho_E = 1 / (a_E * space.degree / mesh.facet_diameters + absorption + alpha)
    rho_jump = scales.penalty + speed + absorption
    rho_jump[mesh.facets.interior] += (rho_E * speed**2)[mesh.facets.interior]

    # A residual on a missing index has no zero moments, so h is not its length scale. It diffuses
    # to the nearest Dirichlet facet (Hardy: ‖v / distance‖ ≤ 2 ‖∇v‖), is flushed out, or absorbed.
    reach = np.minimum(2 * _distance_to_dirichlet(space) + mesh.diameters, L)
    weakest = a_E if space.problem.has_tensor else scales.facet_diffusion
    diffusing = weakest / scales.on_both_sides(reach).max(axis=0)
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
    data = scales.space.data
    facets = scales.space.mesh.facets
    c = np.zeros(len(scales.space.mesh.root_cells))
    alpha = np.zeros(len(facets.cell))
    if "reaction" in data.mean:
        c = data.polynomials.least(data.mean["reaction"])
    if "robin" in data.mean:
        values = scales.traces(data.mean["robin"], facets.side[facets.boundary])
        alpha[facets.boundary] = values.min(axis=1)
    return c.clip(0), alpha.clip(0)


def _flushing_rate(scales: Scales, alpha: np.ndarray) -> float:
    """Return the inflow of prescribed values over the volume: none for a flow in closed loops."""
    mesh = scales.space.mesh
    entering = (-scales.normal_velocity).clip(0) @ scales.weights
    is_dirichlet = scales.space.scheme["facet_is_dirichlet"]
    fresh = np.where(is_dirichlet, entering, np.minimum(entering, alpha))
    inflow = (fresh * scales.areas)[mesh.facets.boundary].sum()
    volume = mesh.volumes[: mesh.num_owned].sum()
    return ratio(*total(mesh.comm, [inflow, volume]))


def _distance_to_dirichlet(space: SpatialSystem, nearest: int = 8) -> np.ndarray:
    """Return it for the middles of the local cells, taking the `nearest` facets for discs."""
    root = space.mesh.root
    points = space.mesh.vertices.mean(axis=1)
    facets = MeshPoints.on_facets(root, space.problem.is_dirichlet, np.eye(root.dim))
    if not len(facets.root_cells) or facets.normals is None:
        return np.full(len(points), np.inf)
    middles = facets.coordinates.mean(axis=1)
    radii = np.linalg.norm(facets.coordinates - middles[:, None], axis=2).max(axis=1)
    tried = min(nearest, len(middles))
    _, near = KDTree(middles).query(points, range(1, tried + 1))
    offsets = points[:, None] - middles[near]
    across = np.einsum("cka,cka->ck", offsets, facets.normals[near])
    along = np.sqrt(((offsets**2).sum(axis=2) - across**2).clip(0))
    return np.hypot(across, (along - radii[near]).clip(0)).min(axis=1)
