"""The weight of an integral, as its products with the basis on each cell."""

from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np
import ufl

from ..fields.inputs import is_random
from ..mesh import simplex
from ..mesh.refined import RefinedMesh
from ..mesh.root import gather_root
from ..parallel import together
from .data import cell_reader
from .functions import Functions

RULE = simplex.MAX_TABULATED_RULE  # High, as the mesh was not refined for the weight.
CELLS = 4096  # Sampled at a time.


def weight_moments(mesh: RefinedMesh, degree: int, weight: Any, where: Any) -> np.ndarray:
    """Return ∫ weight φ_k over the owned cells in a region, (owned cells, size) (collective)."""
    if is_random(weight):
        raise TypeError("weight must be deterministic")
    cells = np.arange(mesh.num_owned, dtype=np.int32)
    if where is not None:
        cells = cells[mesh.root.cell_tags.find(where, "where")[mesh.root_cells[cells]]]
    sample = _sampler(mesh, weight)
    projector = simplex.projector(mesh.dim, degree, RULE)
    moments = np.zeros((mesh.num_owned, projector.shape[1]))
    with together(mesh.comm):
        for start in range(0, len(cells), CELLS):
            part = cells[start : start + CELLS]
            moments[part] = mesh.determinants[part, None] * (sample(part) @ projector)
        if not np.isfinite(moments).all():
            raise ValueError("weight is NaN or infinite in the domain")
    return moments


def _sampler(mesh: RefinedMesh, weight: Any) -> Any:
    """Return a function from owned cells to the weight at their quadrature points (collective)."""
    points, _ = simplex.quadrature(mesh.dim, RULE)
    host = _mesh_of(weight)
    functions = Functions(mesh.dolfinx_mesh, mesh.root, np.empty(0, dtype=int))
    if host is mesh.dolfinx_mesh.ufl_domain():
        if isinstance(weight, dict) or weight.ufl_shape:
            raise ValueError("weight must be one scalar expression if it is on the solution's mesh")
        expression = dolfinx.fem.Expression(weight, points[:, 1:].copy(), comm=mesh.comm)
        return lambda cells: expression.eval(mesh.dolfinx_mesh, cells).reshape(len(cells), -1)
    if host is not None:
        first = dolfinx.mesh.Mesh(host.ufl_cargo(), host)
        root, owned = gather_root(first)
        ours = mesh.root
        if not (np.array_equal(root.cells, ours.cells) and (root.points == ours.points).all()):
            raise ValueError("weight is on neither the problem's mesh nor the solution's")
        functions = replace(functions, mesh=first, owned=owned)
    field = cell_reader("weight", functions).scalar(weight).mean
    cell_points = mesh.cell_points(points)
    return lambda cells: field(cell_points[cells])[0]


def _mesh_of(weight: Any) -> ufl.Mesh | None:
    parts = weight.values() if isinstance(weight, dict) else [weight]
    expressions = [part for part in parts if isinstance(part, ufl.core.expr.Expr)]
    meshes = {mesh for part in expressions for mesh in ufl.domain.extract_domains(part)}
    if len(meshes) > 1:
        raise ValueError("weight mixes expressions on different meshes")
    return next(iter(meshes), None)
