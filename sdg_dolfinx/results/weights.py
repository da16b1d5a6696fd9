"""The weight of an integral, as its products with the basis on each cell."""

from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np
import ufl

from ..geometry import reference
from ..geometry.domain import gather_domain
from ..geometry.grid import Grid
from ..parallel import together
from ..problem.data import cell_reader
from ..problem.functions import Functions
from ..random.fields import is_random

RULE = 15  # The mesh was not refined for the weight, so take the highest tabulated quadrature.
CELLS = 4096  # Sampled at a time.


def weight_moments(grid: Grid, degree: int, weight: Any, where: Any) -> np.ndarray:
    """Return ∫ weight φ_k over the owned cells in a region, (owned cells, size) (collective)."""
    if is_random(weight):
        raise TypeError("weight must be deterministic")
    cells = np.arange(grid.num_owned, dtype=np.int32)
    if where is not None:
        cells = cells[grid.domain.cell_tags.find(where, "where")[grid.root[cells]]]
    sample = _sampler(grid, weight)
    projector = reference.projector(grid.dim, degree, RULE)
    moments = np.zeros((grid.num_owned, projector.shape[1]))
    with together(grid.comm):
        for start in range(0, len(cells), CELLS):
            part = cells[start : start + CELLS]
            moments[part] = grid.determinants[part, None] * (sample(part) @ projector)
        if not np.isfinite(moments).all():
            raise ValueError("weight is NaN or infinite in the domain")
    return moments


def _sampler(grid: Grid, weight: Any) -> Any:
    """Return a function from owned cells to the weight at their quadrature points (collective)."""
    points, _ = reference.quadrature(grid.dim, RULE)
    mesh = _mesh_of(weight)
    functions = Functions(grid.mesh, grid.domain, np.empty(0, dtype=int))
    if mesh is grid.mesh.ufl_domain():
        if isinstance(weight, dict) or weight.ufl_shape:
            raise ValueError("weight must be one scalar expression if it is on the solution's mesh")
        expression = dolfinx.fem.Expression(weight, points[:, 1:].copy(), comm=grid.comm)
        return lambda cells: expression.eval(grid.mesh, cells).reshape(len(cells), -1)
    if mesh is not None:
        first = dolfinx.mesh.Mesh(mesh.ufl_cargo(), mesh)
        domain, owned = gather_domain(first)
        ours = grid.domain
        if not (np.array_equal(domain.cells, ours.cells) and (domain.points == ours.points).all()):
            raise ValueError("weight is on neither the problem's mesh nor the solution's")
        functions = replace(functions, mesh=first, owned=owned)
    field, sites = cell_reader("weight", functions).scalar(weight).mean, grid.cell_sites(points)
    return lambda cells: field(sites[cells])[0]


def _mesh_of(weight: Any) -> ufl.Mesh | None:
    parts = weight.values() if isinstance(weight, dict) else [weight]
    expressions = [part for part in parts if isinstance(part, ufl.core.expr.Expr)]
    meshes = {mesh for part in expressions for mesh in ufl.domain.extract_domains(part)}
    if len(meshes) > 1:
        raise ValueError("weight mixes expressions on different meshes")
    return next(iter(meshes), None)
