"""The paper's estimator with its formulas as they are printed, for comparison.

Its weights hold L² norms of a, which shrink with the cells, and its η_q keeps the variance of all
the other variables. So it does not fall with the error; docs/paper.md shows by how much.
"""

import numpy as np

from ...chaos.indices import Index
from ...fields.inputs import KarhunenLoeve
from ...galerkin.approximation import Approximation
from ...galerkin.symbols import FormData
from ...mesh import simplex
from ...parallel import together
from ...problem.checked import CheckedProblem
from ...problem.roles import BOUNDARY_DATA, CELL_DATA
from ..budget import Tolerance
from ..energy import EnergyNorm
from ..estimate import FieldEstimate
from ..margin import Margin
from ..scales import Scales
from .residual_forms import parametric, spatial
from .residuals import Residuals
from .weighted import Parts, bound


def printed(u: Approximation, tolerance: Tolerance) -> FieldEstimate:
    """Return η_T as the paper prints it (collective). Indices are marked by their own parts."""
    if names := list(u.space.problem.nonaffine):
        raise ValueError(
            f"estimator 'printed' has the paper's formulas for affine data, but {names[0]} is not "
            "affine; use 'residual' or 'hierarchical'"
        )
    norm = EnergyNorm(u.space)
    active = set(u.indices.variables)
    residuals = Residuals(u, norm.scales, _weights(norm.scales))
    margin = Margin(u, norm.in_cells(u.coefficients))
    indices = [*u.indices.sparse, *margin.candidates]
    in_space, in_chaos = residuals.by_index(indices, spatial, parametric)

    weights = margin.weights({})
    once = np.ones(len(u.indices))

    # The expectation runs over all polynomials in the N active variables.
    within = np.array([active.issuperset(index) for index in indices])
    counts = within * np.r_[once, weights.parametric]
    removed = np.zeros(len(indices))
    removed[: len(u.indices)] = [_removed(index, len(active)) for index in u.indices.sparse]
    eta_q = (counts - removed) @ in_chaos

    fields = _fields_in_cells(u.space.problem)
    lacks_lambda = [_has_other_input(u.space.problem, index, fields) for index in indices]
    shares = np.r_[once, weights.parametric + weights.truncation]
    eta_z = (shares * (~within & lacks_lambda)) @ in_chaos  # The paper has no Λ for these inputs.
    bare = {"facet_norm_scale": np.ones(len(norm.scales.areas))}  # η_z holds Λ, not its norm on E.
    eta_z += sum(residuals.of_change(_truncation(u, field), bare) for field in fields)

    parts = Parts(
        spatial=counts @ in_space,
        data=residuals.of_projection(),
        parametric=eta_q,
        truncation=eta_z,
    )
    return bound(u, tolerance, norm, parts, margin, in_chaos[len(u.indices) :])


def _removed(index: Index, num_variables: int) -> float:
    """Return the share of the N projections Π_{q_n} that remove an active index.

    Each removes the mean and the powers of its own variable.
    """
    if not index:
        return 1.0
    return 1 / num_variables if len(set(index)) == 1 else 0.0


def _has_other_input(problem: CheckedProblem, index: Index, fields: list[KarhunenLoeve]) -> bool:
    """Return whether an index holds a variable of none of the fields."""
    located = map(problem.variables.locate, index)
    return any(source not in fields for source, _ in located)


def _weights(scales: Scales) -> FormData:
    """Return the paper's ρ for the mean data; its 1/N is part of the sum over the projections."""
    mesh = scales.space.mesh
    sqrt_area = np.sqrt(scales.areas)
    a_K = scales.in_cells("diffusion") * np.sqrt(mesh.volumes)
    a_E = scales.facet_diffusion * sqrt_area
    b_E = scales.on_both_sides(scales.in_cells("velocity")).mean(axis=0) * sqrt_area
    rho_E = mesh.facet_diameters / a_E
    rho_jump = scales.penalty * sqrt_area + b_E
    rho_jump[mesh.facets.interior] += (rho_E * b_E**2)[mesh.facets.interior]
    return {
        "rho_h": mesh.diameters**2 / a_K,
        "facet_rho_h": rho_E,
        "facet_rho_jump": rho_jump,
        "rho_q_flux": 1 / a_K,
        "rho_q": 1 / a_K,
        "facet_rho_q": 1 / a_E,
        "facet_norm_scale": sqrt_area,
    }


def _fields_in_cells(problem: CheckedProblem) -> list[KarhunenLoeve]:
    """Return the KL fields that no boundary condition holds."""
    on_boundary = [problem.data[name].parts for name in BOUNDARY_DATA if name in problem.data]
    return [
        source
        for source in problem.variables.inputs
        if isinstance(source, KarhunenLoeve) and not any(source in parts for parts in on_boundary)
    ]


def _truncation(u: Approximation, field: KarhunenLoeve) -> FormData:
    """Return the Λ of the data that hold a field, each scaled as the field is in that datum."""
    problem = u.space.problem
    fine = u.space.enriched.data
    terms = field.terms or _covering(field)
    numbers = problem.variables.of(field)[:terms]
    inactive = np.isin(numbers, u.indices.variables, invert=True)
    size = np.sqrt(field.eigenvalues(terms)[inactive].sum())
    projector = simplex.projector(problem.root.dim, fine.degree, fine.rule)
    with together(problem.comm):
        factors = {
            name: problem.data[name].parts[field][0](fine.quadrature_points("cells", fine.rule))
            for name in CELL_DATA
            if name in problem.data and field in problem.data[name].parts
        }
    return {name: np.moveaxis(size * v @ projector, 0, -1) for name, v in factors.items()}


def _covering(field: KarhunenLoeve, covered: float = 0.97) -> int:
    """Return the paper's N_∞: the fewest terms that hold a share of the trace."""
    count = 1
    left = (1 - covered) * field.spectrum.trace
    while count < field.num_terms and field.trace_beyond(count) > left:
        count = min(2 * count, field.num_terms)
    beyond = field.spectrum.trace - np.cumsum(field.eigenvalues(count))
    return min(count, int((beyond > left).sum()) + 1)
