"""The paper's estimator with its formulas as they are printed, for comparison.

Its weights hold L² norms of a, which shrink with the cells, and its η_q keeps the variance of all
the other variables. So it does not fall with the error; docs/paper.md shows by how much.
"""

import numpy as np

from ...fields.inputs import KarhunenLoeve
from ...galerkin.approximation import Approximation
from ...galerkin.symbols import FormData
from ...mesh import simplex
from ...parallel import together
from ...problem.checked import BOUNDARY_DATA, CELL_DATA, CheckedProblem
from ..energy import EnergyNorm
from ..estimate import Estimate, Target
from ..margin import Margin
from ..scales import Scales
from .residual_forms import parametric, spatial
from .residuals import Residuals
from .weighted import bound

COVERED = 0.97  # The paper's N_∞ terms hold this share of the trace.


def printed(u: Approximation, _: Target) -> Estimate:
    """Return η_T as the paper prints it (collective). Indices are marked by their own parts."""
    norm, numbering, active = (
        EnergyNorm(u.space),
        u.space.problem.variables,
        set(u.indices.variables),
    )
    residuals = Residuals(u, norm.scales, _weights(norm.scales))
    margin = Margin(u, norm.in_cells(u.coefficients))
    indices = [*u.indices.sparse, *margin.leaders]
    in_space, in_chaos = residuals.by_index(indices, spatial, parametric)

    # The expectation runs over all polynomials in the N active variables.
    within = np.array([active.issuperset(index) for index in indices])
    counts = within * np.r_[np.ones(len(u.indices)), margin.weights({})[0]]
    # Each of the N projections Π_{q_n} removes the mean and the active powers of its variable.
    removed = [not index or (len(set(index)) == 1) / len(active) for index in u.indices.sparse]
    eta_q = (counts - np.r_[removed, np.zeros(len(margin.leaders))]) @ in_chaos

    fields = _fields_in_cells(u.space.problem)
    is_listed = [any(numbering.locate(v)[0] not in fields for v in i) for i in indices]
    shares = np.r_[np.ones(len(u.indices)), margin.weights({}).sum(axis=0)]
    eta_z = (shares * (~within & is_listed)) @ in_chaos  # Inputs for which the paper has no Λ.
    bare = {"facet_norm_scale": np.ones(len(norm.scales.areas))}  # η_z holds Λ, not its norm on E.
    eta_z += sum(residuals.of_change(_truncation(u, field), bare) for field in fields)

    by_cell = np.array([counts @ in_space, residuals.of_projection(), eta_q, eta_z])
    return bound(u, norm, by_cell, margin, in_chaos[len(u.indices) :])


def _weights(scales: Scales) -> FormData:
    """Return the paper's ρ for the mean data; its 1/N is part of the sum over the projections."""
    mesh, root = scales.space.mesh, np.sqrt(scales.areas)
    a_K, a_E = scales.in_cells("diffusion") * np.sqrt(mesh.volumes), scales.facet_diffusion * root
    b_E = scales.on_both_sides(scales.in_cells("velocity")).mean(axis=0) * root
    rho_E = mesh.facet_diameters / a_E
    rho_jump = scales.penalty * root + b_E
    rho_jump[mesh.facets.interior] += (rho_E * b_E**2)[mesh.facets.interior]
    return {
        "rho_h": mesh.diameters**2 / a_K,
        "facet_rho_h": rho_E,
        "facet_rho_jump": rho_jump,
        "rho_q_flux": 1 / a_K,
        "rho_q": 1 / a_K,
        "facet_rho_q": 1 / a_E,
        "facet_norm_scale": root,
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
    problem, fine = u.space.problem, u.space.enriched.data
    terms = field.terms or _covering(field)
    numbers = problem.variables.of(field)[:terms]
    inactive = np.isin(numbers, u.indices.variables, invert=True)
    size = np.sqrt(field.eigenvalues(terms)[inactive].sum())
    projector = simplex.projector(problem.root.dim, fine.degree, fine.rule)
    with together(problem.comm):
        factors = {
            name: problem.data[name].parts[field][0](fine.sites("cells", fine.rule))
            for name in CELL_DATA
            if name in problem.data and field in problem.data[name].parts
        }
    return {name: np.moveaxis(size * v @ projector, 0, -1) for name, v in factors.items()}


def _covering(field: KarhunenLoeve) -> int:
    """Return N_∞."""
    count, left = 1, (1 - COVERED) * field.spectrum.trace
    while count < field.num_terms and field.trace_beyond(count) > left:
        count = min(2 * count, field.num_terms)
    beyond = field.spectrum.trace - np.cumsum(field.eigenvalues(count))
    return min(count, int((beyond > left).sum()) + 1)
