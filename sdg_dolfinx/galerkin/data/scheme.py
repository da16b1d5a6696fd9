"""What selects the scheme on each facet: averaging weights, penalty and upwinding."""

import numpy as np

from ...fields.inputs import Input, KarhunenLoeve
from ...mesh import simplex
from ...parallel import together
from ...policy.machine import NOISE
from ...policy.solvers import SOLVERS
from ...problem.affine import Affine, Field
from ...problem.nonaffine.datum import Datum, NonAffine
from ...problem.nonaffine.typical import WIDENING
from ...problem.tensors import inverses
from ..symbols import FormData
from .projected_data import ProjectedData

# A realisation whose weights and penalty are within this factor takes the shared ones, which the
# margin covers. It then differs from a Galerkin solution by the error of the chaos alone.
ALIKE = 1.25


def facet_scheme(data: ProjectedData, penalty: float | None) -> FormData:
    """Return the named arrays over the facets that all the modes share (collective)."""
    mesh = data.mesh
    scheme = {"facet_is_dirichlet": mesh.inherit(data.problem.is_dirichlet, False).astype(float)}
    with together(mesh.comm):
        scheme |= _interior_penalty(data, data.mean["diffusion"], penalty, _random_contrast(data))
        if "velocity" in data.problem.data:
            scheme |= _upwinding(data)
    return scheme


def own_scheme(
    data: ProjectedData, shared: FormData, realisation: FormData, penalty: float | None
) -> FormData:
    """Return the arrays in which the scheme of one realisation differs from the shared one.

    It is upwinded by its own velocity, and weighted by its own diffusion where that is not `ALIKE`.
    """
    scheme: FormData = {}
    if realisation["diffusion"] is not data.mean["diffusion"]:
        own = _interior_penalty(data, realisation["diffusion"], penalty)
        differs = _differs(own, shared)
        if differs.any():  # An array that stays the same object is not packed again.
            scheme |= {name: np.where(differs, array, shared[name]) for name, array in own.items()}
    if "velocity" in realisation:
        scheme["facet_mean_velocity"] = realisation["facet_velocity"]
        if not shared["facet_keeps_sign"].all():
            scheme["facet_keeps_sign"] = np.ones_like(shared["facet_keeps_sign"])
            scheme["facet_dissipation"] = np.zeros_like(shared["facet_keeps_sign"])
    return scheme


def _differs(own: FormData, shared: FormData) -> np.ndarray:
    """Return on which facets a realisation needs more penalty, or more weight on either side."""
    weight = shared["facet_weight"]
    differs = own["facet_penalty"] > ALIKE * shared["facet_penalty"]
    differs |= own["facet_weight"] > ALIKE * weight
    differs |= 1 - own["facet_weight"] > ALIKE * (1 - weight)
    return differs


def spread_of(datum: Datum) -> list[tuple[Input, Field]]:
    """Return fields whose squares sum to about the variance of a datum, each with its input."""
    return [(source, part) for source, parts in datum.parts.items() for part in parts]


def _random_contrast(data: ProjectedData) -> np.ndarray | float:
    """Return how much realisations of a diffusion that is not affine change in each cell."""
    diffusion = data.problem.nonaffine.get("diffusion")
    if diffusion is None:
        return 1.0
    rule = 2 * data.degree
    sizes = _sizes_of_matrix if data.problem.has_tensor else _sizes_of_scalar
    worst = np.ones((len(data.mesh.root_cells), data.mesh.dim + 1))
    for samples in diffusion.examples(data.quadrature_points("cells", rule)):
        projected = data.polynomials.kept_positive(samples, rule)
        invalid = data.polynomials.least(projected) <= 0
        projected[invalid] = data.mean["diffusion"][invalid]
        worst = np.maximum(worst, sizes(data, projected)[1])
    most_contrast = 30.0  # Of realisations within a cell; more is a mesh that is yet to be refined.
    return worst.clip(max=most_contrast)


def _interior_penalty(
    data: ProjectedData,
    diffusion: np.ndarray,
    penalty: float | None,
    least_contrast: np.ndarray | float = 1.0,
) -> FormData:
    mesh = data.mesh
    facets = data.mesh.facets
    degree = data.degree
    interior = facets.interior
    sizes = _sizes_of_matrix if data.problem.has_tensor else _sizes_of_scalar
    on_facets, contrast = sizes(data, diffusion)
    here = on_facets[facets.cell, facets.side]
    beyond = on_facets[facets.other_cell, facets.other_side]
    weight = np.ones(len(here))
    weight[interior] = beyond / (here[interior] + beyond)
    if penalty is not None:
        return {"facet_weight": weight, "facet_penalty": penalty / mesh.facet_diameters}

    # ‖∇v‖²_E ≤ C ‖∇v‖²_K for degree p, and a cell's energy has to pay for its dim + 1 facets.
    C = degree * (degree + mesh.dim - 1) / mesh.dim * mesh.areas / mesh.volumes[:, None]
    bound = (mesh.dim + 1) * C * np.maximum(contrast, least_contrast)
    needed = weight * bound[facets.cell, facets.side]
    needed_beyond = (1 - weight[interior]) * bound[facets.other_cell, facets.other_side]
    needed[interior] = np.maximum(needed[interior], needed_beyond)
    return {"facet_weight": weight, "facet_penalty": SOLVERS.penalty_margin * needed}


def _sizes_of_scalar(data: ProjectedData, diffusion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of a on each facet of each cell, and that over the least a in the cell."""
    dim = data.mesh.dim
    _, weights = simplex.quadrature(dim - 1, data.degree)
    averages = weights @ simplex.traces(dim, data.degree, data.degree)
    on_facets = diffusion @ averages.T
    return on_facets, on_facets / data.polynomials.least(diffusion)[:, None]


def _sizes_of_matrix(data: ProjectedData, diffusion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of n·a·n on each facet of each cell, and how much a changes in the cell.

    By Cauchy-Schwarz, (an·∇v)² ≤ (an·A⁻¹an) (∇v·A∇v) for the value A at any point of the cell. The
    change is the greatest an·A⁻¹an over n·a·n, which is 1 for a constant a of any anisotropy.
    """
    dim = data.mesh.dim
    rule = 2 * data.degree
    _, weights = simplex.quadrature(dim - 1, rule)
    normals = data.mesh.cell_normals
    cells, size, _ = diffusion.shape
    rows = diffusion.reshape(cells, size * dim, dim)
    conormals = (normals @ rows.swapaxes(1, 2)).reshape(cells, dim + 1, size, dim)
    an = simplex.traces(dim, data.degree, rule) @ conormals  # (cells, sides, points, dim)
    weighted = weights[:, None] * an
    on_facets = np.einsum("cspa,csa->cs", weighted, normals)
    squares = (weighted.swapaxes(2, 3) @ an).reshape(cells, dim + 1, dim**2)
    resistances = inverses(data.polynomials.on_lattice(diffusion))
    entries = resistances.reshape(*resistances.shape[:2], dim**2)
    worst = (entries @ squares.swapaxes(1, 2)).max(axis=1)
    return on_facets, worst / on_facets


def _reach(source: Input) -> tuple[float, float]:
    """Return the least and the greatest value that an input is taken to have, standardised."""
    field_reach = 3.0  # Standard deviations that a KL field is taken to reach; its worst case is ∞.
    if isinstance(source, KarhunenLoeve):
        return -field_reach, field_reach
    return source.law.reach


def _normal(data: ProjectedData, field: Field) -> np.ndarray:
    return next(data.normal_velocities(lambda points: [field(points)], 2 * data.degree))


def _affine_range(
    data: ProjectedData, velocity: Affine, mean: np.ndarray, speed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the least and the greatest b·n and its variance, each (facets, points)."""
    low = mean.copy()
    high = mean.copy()
    variance = np.zeros(mean.shape)
    for source, part in spread_of(velocity):
        bn = _normal(data, part)
        moves = np.abs(bn) > NOISE * speed
        ends = np.outer(_reach(source), bn[moves])
        low[moves] += ends.min(axis=0)
        high[moves] += ends.max(axis=0)
        variance += bn**2
    return low, high, variance


def _upwinding(data: ProjectedData) -> FormData:
    """Find the facets at each of whose points b·n keeps its sign, and its size on the others."""
    velocity = data.problem.data["velocity"]
    rule = 2 * data.degree
    mean = _normal(data, velocity.mean)
    speed = np.linalg.norm(velocity.mean(data.quadrature_points("facets", rule)), axis=0)
    if isinstance(velocity, NonAffine):
        examples = np.array([mean, *data.normal_velocities(velocity.examples, rule)])
        low = examples.min(axis=0)
        high = examples.max(axis=0)
        variance = examples.var(axis=0) / WIDENING**2
    else:
        low, high, variance = _affine_range(data, velocity, mean, speed)
    keeps_sign = ((low >= -NOISE * speed) | (high <= NOISE * speed)).all(axis=1)
    size = np.sqrt(mean**2 + variance).max(axis=1)
    data.mean["facet_dissipation"] = np.where(keeps_sign, 0.0, size)
    return {
        "facet_mean_velocity": data.mean["facet_velocity"],
        "facet_keeps_sign": keeps_sign.astype(float),
        "facet_speed": size,
        "facet_velocity_variance": variance.mean(axis=1),
    }
