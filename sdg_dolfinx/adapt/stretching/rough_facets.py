"""Finds the boundary facets whose Dirichlet value even one more degree does not fit.

Two degrees can agree on a step by chance. Isotropic refinement then halves the facet along with
its neighbours, but splits across a layer would leave it whole, and the layer too wide.
"""

import numpy as np

from ...estimators.modes import Split
from ...estimators.scales import Scales
from ...estimators.spatial import SpatialError
from ...galerkin.data.scheme import spread_of
from ...mesh import simplex
from ...parallel import together, total


def rough_edges(in_space: SpatialError, weights: Split[float], marked: np.ndarray) -> np.ndarray:
    """Return a mask (owned cells, edges) of such facets' edges (collective).

    The misfit must have more energy than the error of the average marked cell.
    """
    space = in_space.better.space
    mesh = space.mesh
    edges = simplex.edge_vertices(mesh.dim)
    rough = np.zeros((mesh.num_owned, len(edges)), dtype=bool)
    if "dirichlet" not in space.problem.data:
        return rough

    g = space.problem.data["dirichlet"]
    fields = [(weights.mean, g.mean), *((weights.fluctuation, part) for _, part in spread_of(g))]
    rule = space.data.rule
    nodes, rule_weights = simplex.quadrature(mesh.dim - 1, rule)
    fit = simplex.projector(mesh.dim - 1, space.degree, rule) @ simplex.basis(space.degree, nodes).T
    points = space.data.quadrature_points("boundary", rule)
    misfit = np.zeros(len(points.root_cells))
    with together(mesh.comm):
        for weight, field in fields:
            (values,) = field(points)
            misfit += weight * (values - values @ fit) ** 2 @ rule_weights

    scales = Scales(space)
    outer = mesh.facets.boundary
    cell = mesh.facets.cell[outer]
    stiffness = scales.penalty + np.abs(scales.normal_velocity) @ scales.weights / 2
    energy = misfit * (stiffness * scales.areas)[outer] * scales.singularity_weights[cell]
    errors = np.dot(weights, in_space.energy)[marked]
    held, count = total(mesh.comm, [errors.sum(), len(errors)])
    chosen = energy * count > held
    on_facet = (edges != mesh.facets.side[outer][chosen, None, None]).all(axis=2)
    np.logical_or.at(rough, cell[chosen], on_facet)
    return rough
