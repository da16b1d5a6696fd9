"""The weight of an integral, as its products with the basis on each cell."""

import warnings
from collections.abc import Callable
from math import factorial
from typing import Any

import dolfinx
import numpy as np
import ufl

from ..fields.inputs import is_random
from ..linalg.kernels.form_cache import precompile
from ..mesh import simplex
from ..mesh.points import MeshPoints
from ..mesh.refined import RefinedMesh
from ..mesh.root import gather_root
from ..parallel import together
from .adaptive_quadrature import (
    FIT,
    Subsimplices,
    Survey,
    may_be_narrow,
    resolve,
    survey,
    weighted_basis,
)
from .affine import Field
from .data import cell_reader, facet_reader
from .functions import Functions

RULE = simplex.MAX_TABULATED_RULE  # High, as the mesh was not refined for the weight.
CELLS = 4096  # Sampled at a time.


def weight_moments(mesh: RefinedMesh, degree: int, weight: Any, where: Any) -> np.ndarray:
    """Return ∫ weight φ_k over the owned cells in a region, (owned cells, size) (collective)."""
    if is_random(weight):
        raise TypeError("weight must be deterministic")
    inside = np.ones(len(mesh.root.cells), dtype=bool)
    if where is not None:
        inside = mesh.root.cell_tags.find(where, "where")
    cells = np.flatnonzero(inside[mesh.root_cells[: mesh.num_owned]]).astype(np.int32)
    moments = np.zeros((mesh.num_owned, simplex.basis_size(mesh.dim, degree)))
    points, _ = simplex.quadrature(mesh.dim, RULE)

    on_solution = _mesh_of(weight) is mesh.dolfinx_mesh.ufl_domain()
    if on_solution and (isinstance(weight, dict) or weight.ufl_shape):
        raise ValueError("weight must be one scalar expression if it is on the solution's mesh")
    if on_solution and (not may_be_narrow(weight) or _holds_geometry(weight)):
        precompile(mesh.comm, (weight, points[:, 1:].copy()))
        expression = dolfinx.fem.Expression(weight, points[:, 1:].copy(), comm=mesh.comm)
        with together(mesh.comm):
            moments[cells] = _plainly(
                mesh, degree, cells, lambda rows: expression.eval(mesh.dolfinx_mesh, cells[rows])
            )
        return moments

    if on_solution:
        root, owned = gather_root(mesh.dolfinx_mesh)
        functions = Functions(mesh.dolfinx_mesh, root, owned)
        mine = MeshPoints.in_cells(root, owned[cells], points)
        region = np.sort(np.concatenate(mesh.comm.allgather(owned[cells])))
    else:
        functions = _on_first_mesh(mesh, weight)
        mine = mesh.cell_points(points)[cells]
        region = np.flatnonzero(inside)
    field = cell_reader("weight", functions).scalar(weight).mean
    with together(mesh.comm):
        moments[cells] = _plainly(mesh, degree, cells, lambda rows: field(mine[rows]))
    if may_be_narrow(weight):
        (found,) = survey(mesh.comm, [field], MeshPoints.in_cells(functions.root, region, points))
        if not found.mass:
            warnings.warn("weight: it is zero wherever it was sampled", UserWarning, stacklevel=1)
        with together(mesh.comm):
            moments[cells] = _adaptively(found, mine, degree, moments[cells])
    return moments


def facet_weight(mesh: RefinedMesh, weight: Any, sides: np.ndarray) -> Field:
    """Read a weight on the sides of the first mesh in a mask (collective)."""
    if is_random(weight):
        raise TypeError("weight must be deterministic")
    return facet_reader("weight", _on_first_mesh(mesh, weight), sides).scalar(weight).mean


def side_moments(mesh: RefinedMesh, degree: int, weight: Field, sides: np.ndarray) -> np.ndarray:
    """Return ∫ weight φ_k over such sides, (owned cells, size) (collective).

    A facet that is there from both its sides counts half from each.
    """
    root = mesh.root
    shares = sides / np.bincount(root.facets[sides], minlength=root.facets.size)[root.facets].clip(
        1
    )
    owned = mesh.by_side(shares, 0.0)[: mesh.num_owned]
    cell, side = np.nonzero(owned)
    points, weights = simplex.quadrature(mesh.dim - 1, RULE)
    with together(mesh.comm):
        (values,) = weight(mesh.side_points(cell, side, points))
    values = values * np.outer(owned[cell, side] * mesh.areas[cell, side], weights)
    moments = np.zeros((mesh.num_owned, simplex.basis_size(mesh.dim, degree)))
    for number, basis in enumerate(simplex.traces(mesh.dim, degree, RULE)):
        moments[cell[side == number]] += values[side == number] @ basis
    return moments


def _plainly(
    mesh: RefinedMesh, degree: int, cells: np.ndarray, sample: Callable[[slice], np.ndarray]
) -> np.ndarray:
    """Return the moments (cells, size) by `RULE`; `sample` gives the values in some cells."""
    projector = simplex.projector(mesh.dim, degree, RULE)
    moments = np.empty((len(cells), projector.shape[1]))
    for start in range(0, len(cells), CELLS):
        rows = slice(start, start + CELLS)
        moments[rows] = sample(rows).reshape(-1, len(projector)) @ projector
    if not np.isfinite(moments).all():
        raise ValueError("weight is NaN or infinite in the domain")
    return mesh.determinants[cells, None] * moments


def _adaptively(found: Survey, cells: MeshPoints, degree: int, plain: np.ndarray) -> np.ndarray:
    """Return the moments (cells, size), keeping the `plain` ones where they can be trusted."""
    uncut = Subsimplices.of(cells)
    checked = np.empty(plain.shape)
    check_rule = 12  # A cell in which this degree agrees with `RULE` is not cut.
    projector = simplex.projector(uncut.dim, degree, check_rule)
    determinants = uncut.volumes * factorial(uncut.dim)
    for rows, points in uncut.batches(simplex.quadrature(uncut.dim, check_rule)[0]):
        checked[rows] = determinants[rows, None] * (found.field(points)[0] @ projector)
    size = simplex.constant_value(uncut.dim)
    # Of ∫|weight|, for each piece: 100,000 of them along a jump stay within 0.1 %.
    tolerance = 2e-6
    differs = np.abs(checked - plain).max(axis=1) > tolerance * found.mass * size
    close, _ = found.near(uncut)
    pieces = resolve(uncut[differs | close], [found], tolerance)
    pieces = pieces[pieces.volumes < uncut.volumes[pieces.owner]]
    moments = _over(pieces, found.field, degree, degree + FIT + 1)
    was_cut = np.bincount(pieces.owner, minlength=len(uncut)) > 0
    return np.where(was_cut[:, None], moments, plain)


def _over(pieces: Subsimplices, field: Field, degree: int, rule: int) -> np.ndarray:
    """Return the moments of a field over some pieces, summed by their cells, (cells, size)."""
    moments = np.zeros((len(pieces.whole.root_cells), simplex.basis_size(pieces.dim, degree)))
    for rows, points in pieces.batches(simplex.quadrature(pieces.dim, rule)[0]):
        basis = weighted_basis(pieces[rows], degree, rule)
        np.add.at(moments, pieces.owner[rows], np.einsum("np,npk->nk", field(points)[0], basis))
    return moments


def _on_first_mesh(mesh: RefinedMesh, weight: Any) -> Functions:
    """Return the reader of the Functions in a weight, if it has any (collective)."""
    host = _mesh_of(weight)
    if host is None:
        return Functions(mesh.dolfinx_mesh, mesh.root, np.empty(0, dtype=int))
    first = dolfinx.mesh.Mesh(host.ufl_cargo(), host)
    root, owned = gather_root(first)
    ours = mesh.root
    if not (np.array_equal(root.cells, ours.cells) and (root.points == ours.points).all()):
        raise ValueError("weight is on neither the problem's mesh nor the solution's")
    return Functions(first, ours, owned)


def _holds_geometry(weight: Any) -> bool:
    """Return whether an expression holds a quantity of the cells, which only DOLFINx evaluates."""
    quantities = ufl.algorithms.extract_type(weight, ufl.classes.GeometricQuantity)
    return not all(isinstance(quantity, ufl.SpatialCoordinate) for quantity in quantities)


def _mesh_of(weight: Any) -> ufl.Mesh | None:
    parts = weight.values() if isinstance(weight, dict) else [weight]
    expressions = [part for part in parts if isinstance(part, ufl.core.expr.Expr)]
    meshes = {mesh for part in expressions for mesh in ufl.domain.extract_domains(part)}
    if len(meshes) > 1:
        raise ValueError("weight mixes expressions on different meshes")
    return next(iter(meshes), None)
