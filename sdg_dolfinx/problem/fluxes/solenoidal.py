"""The nearest velocity with no divergence: a hybridised mixed method of Brezzi, Douglas and Marini.

Each cell has the polynomials whose divergence is zero. Multipliers on the facets make the normal
component continuous, and give it its values on the boundary of the fluid.
"""

from dataclasses import dataclass
from functools import cache
from math import factorial
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc
from scipy.linalg import null_space
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...fields.algebra import RandomDatum, is_random
from ...linalg.mean.inner_ksp import coarse_options
from ...mesh import simplex
from ...mesh.points import MeshPoints, barycentric_gradients
from ...mesh.root import RootMesh, gather_root
from ...parallel import total
from ...policy.machine import NOISE, RESOLVED
from ..affine import Field
from ..expressions import read_expression
from ..functions import CellPolynomials, Functions

DEGREE = 2  # That of Taylor and Hood's velocity, and of the default solution.
IMBALANCE = 0.1  # Of the flow through the boundary: a greater net flow is no numerical error.


class DivergenceFree(RandomDatum):
    """What `divergence_free` returns. It remembers its last result, as a problem is read twice."""

    operands = ()
    is_random = False

    def __init__(self, velocity: Any) -> None:
        self.velocity = velocity
        self._last: tuple[tuple[np.ndarray, ...], np.ndarray] | None = None

    def field(self, name: str, given: Field, root: RootMesh, comm: MPI.Comm) -> Field:
        """Return the nearest field to the `given` one (collective). Internal."""
        cells = np.arange(len(root.cells))
        points = MeshPoints.in_cells(root, cells, simplex.quadrature(root.dim, 2 * DEGREE + 2)[0])
        projector = simplex.projector(root.dim, DEGREE, 2 * DEGREE + 2)
        velocity = (given(points) @ projector).swapaxes(0, 1)
        key = (root.points, root.cells, velocity)
        if not (self._last and all(map(np.array_equal, key, self._last[0]))):
            self._last = key, _nearest(name, given, velocity, root, comm)
        polynomials = CellPolynomials(root, DEGREE, self._last[1])
        axes = range(root.dim)
        return Field(
            lambda at: np.array([polynomials(at, a) for a in axes]), root.dim, cellwise=True
        )

    def __repr__(self) -> str:
        """Say what it is."""
        return "<a velocity, made free of divergence>"


def divergence_free(velocity: Any) -> RandomDatum:
    """Return the nearest locally conservative velocity, with the same flux through the boundary.

    Its divergence is zero in each cell, and its normal component is continuous. It stays zero in
    the cells where the given one is zero, as in a solid. A random factor may multiply it.

    Args:
        velocity: A deterministic vector datum, such as the Function of a Stokes or Darcy solve. A
            Function or UFL expression may live on a submesh of the problem's mesh.
    """
    if is_random(velocity):
        raise TypeError("velocity must be deterministic; multiply the result by a random datum")
    return DivergenceFree(velocity)


def from_submesh(name: str, velocity: Any, functions: Functions) -> Field | None:
    """Return an expression on another mesh, extended by zero; None for other data (collective)."""
    if not isinstance(velocity, ufl.core.expr.Expr):
        return None
    meshes = list(ufl.domain.extract_domains(velocity))
    if len(meshes) != 1 or meshes[0] == functions.mesh.ufl_domain():
        return None
    part = dolfinx.mesh.Mesh(meshes[0].ufl_cargo(), meshes[0])
    theirs, owned = gather_root(part)
    root = functions.root
    ours, wanted = (r.points[r.cells].reshape(len(r.cells), -1) for r in (root, theirs))
    if theirs.dim != root.dim:
        raise ValueError(f"{name} is on a mesh in {theirs.dim}D, but the problem is in {root.dim}D")
    distances, cells = KDTree(ours).query(wanted)
    if np.max(distances) > NOISE * root.diameter:
        raise ValueError(f"{name} is on a mesh that is neither the problem's nor a submesh of it")
    field = read_expression(name, velocity, Functions(part, theirs, owned), on_boundary=False)
    numbers = np.full(len(root.cells), -1)
    numbers[cells] = np.arange(len(wanted))

    def evaluate(at: MeshPoints) -> np.ndarray:
        return field(MeshPoints(theirs, numbers[at.root_cells], at.corners, at.points))

    return Field(evaluate, field.size).within(numbers >= 0)


@dataclass(frozen=True, eq=False)
class _Fluid:
    """The cells in which something moves, with their facets numbered anew, (cells, dim + 1)."""

    root: RootMesh
    cells: np.ndarray
    facets: np.ndarray

    def bodies(self) -> np.ndarray:
        """Return the connected part that each facet belongs to."""
        links = (self.facets[:, :1].repeat(self.root.dim + 1), self.facets.ravel())
        graph = coo_array((np.ones(self.facets.size), links), (self.facets.max() + 1,) * 2)
        return connected_components(graph, directed=False)[1]

    def boundary_moments(self, name: str, given: Field, least: float) -> np.ndarray:
        """Return those of b·n on the facets, (facets, tests), with no net flow out of any part.

        A net flow below the `least` is never refused.
        """
        root = self.root
        sides = np.zeros_like(root.outer)
        sides[self.cells] = root.outer[self.cells]
        nodes, _ = simplex.quadrature(root.dim - 1, 2 * DEGREE)
        velocity = given(MeshPoints.on_facets(root, sides, nodes))
        bn = np.einsum("afp,fa->fp", velocity, _scaled_normals(root.points[root.cells])[sides])
        moments = np.zeros((self.facets.max() + 1, _tests(root.dim).shape[1]))
        moments[self.facets[sides[self.cells]]] = bn @ _tests(root.dim)

        bodies = self.bodies()
        flows = moments[:, 0] / simplex.constant_value(root.dim - 1)
        net, gross = np.bincount(bodies, flows), np.bincount(bodies, np.abs(flows))
        if (refused := np.abs(net) > IMBALANCE * gross / 2 + least).any():
            worst = refused.argmax()
            raise ValueError(
                f"{name} cannot be free of divergence: {(gross - net)[worst] / 2:.3g} enters "
                f"through the boundary and {(gross + net)[worst] / 2:.3g} leaves. If it has "
                "sources or sinks, take it as it is, or take a `flux_field`"
            )
        excess = (net / np.where(gross > 0, gross, 1))[bodies]
        return moments * (1 - excess * np.sign(flows))[:, None]


def _nearest(
    name: str, given: Field, velocity: np.ndarray, root: RootMesh, comm: MPI.Comm
) -> np.ndarray:
    """Return the coefficients (cells, dim, size) of the nearest field to such ones (collective)."""
    dim = root.dim
    speeds = np.linalg.norm(velocity, axis=(1, 2))
    cells = np.flatnonzero(speeds > NOISE * speeds.max())
    result = np.zeros(velocity.shape)
    if not len(cells):
        return result
    _, facets = np.unique(root.facets[cells], return_inverse=True)
    fluid = _Fluid(root, cells, facets.reshape(len(cells), dim + 1))
    least = RESOLVED * speeds.max() * root.measure / root.diameter
    wanted = fluid.boundary_moments(name, given, least)

    mine = np.array_split(np.arange(len(cells)), comm.size)[comm.rank]
    vertices = root.points[root.cells[cells[mine]]]
    basis, fluxes, norms = _cell_fields(vertices)
    nearest = norms[:, None] * np.einsum("cznk,cnk->cz", basis, velocity[cells[mine]])
    unknowns = np.arange(wanted.size).reshape(wanted.shape)
    rows = unknowns[fluid.facets[mine]].reshape(fluxes.shape[:2])
    pinned = unknowns[np.unique(fluid.bodies(), return_index=True)[1], 0]

    solver = _Multipliers(comm, fluxes @ fluxes.swapaxes(1, 2), rows, wanted.size, pinned)
    for _ in range(2):  # The second time removes the round-off of the first.
        found = np.bincount(rows.ravel(), (fluxes @ nearest[..., None]).ravel(), wanted.size)
        multipliers = solver(total(comm, found) - wanted.ravel())
        nearest -= np.einsum("crz,cr->cz", fluxes, multipliers[rows])
    solver.destroy()
    result[cells[mine]] = np.einsum("cz,cznk->cnk", nearest, basis)
    return total(comm, result)


def _cell_fields(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return orthonormal fields with no divergence on some cells, their fluxes, and |det J|.

    The fields are (cells, fields, dim, size). The fluxes are their moments of b·n on each side in
    turn, (cells, moments, fields).
    """
    count, _, dim = vertices.shape
    edges = vertices[:, 1:] - vertices[:, :1]
    determinants = np.abs(np.linalg.det(edges))
    reference = _reference_fields(dim)
    fields, _, size = reference.shape
    mapped = np.einsum("zrk,cra->cakz", reference, edges).reshape(count, dim * size, fields)
    basis = np.linalg.qr(mapped).Q.swapaxes(1, 2) / np.sqrt(determinants)[:, None, None]
    basis = basis.reshape(count, fields, dim, size)
    moments = simplex.traces(dim, DEGREE, 2 * DEGREE).swapaxes(1, 2) @ _tests(dim)
    fluxes = np.einsum(
        "czak,csa,skt->cstz", basis, _scaled_normals(vertices), moments, optimize=True
    )
    return basis, fluxes.reshape(count, (dim + 1) * moments.shape[2], fields), determinants


def _scaled_normals(vertices: np.ndarray) -> np.ndarray:
    """Return the outward normals times the areas, (cells, dim + 1, dim)."""
    determinants = np.abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1]))
    scale = determinants / factorial(vertices.shape[2] - 1)
    return -scale[:, None, None] * barycentric_gradients(vertices)


@cache
def _tests(dim: int) -> np.ndarray:
    """Return the basis of a facet times the quadrature weights, (points, tests)."""
    nodes, weights = simplex.quadrature(dim - 1, 2 * DEGREE)
    return weights[:, None] * simplex.basis(DEGREE, nodes)


@cache
def _reference_fields(dim: int) -> np.ndarray:
    """Return a basis of those with no divergence on the reference cell, (fields, dim, size)."""
    nodes, _ = simplex.quadrature(dim, 2 * DEGREE)
    divergences = np.hstack(list(simplex.basis(DEGREE, nodes, derivatives=1)))
    return null_space(divergences, rcond=NOISE).T.reshape(-1, dim, divergences.shape[1] // dim)


class _Multipliers:
    """Solves with the sum of the ranks' cell matrices; the `pinned` unknowns fix its constants."""

    def __init__(
        self, comm: MPI.Comm, matrices: np.ndarray, rows: np.ndarray, size: int, pinned: np.ndarray
    ) -> None:
        self._comm = comm
        diagonal = np.bincount(rows.ravel(), np.einsum("crr->cr", matrices).ravel(), size)
        self._scales = total(comm, diagonal) ** -0.5  # PETSc's test for a zero pivot is absolute.
        values = matrices * self._scales[rows][:, None] * self._scales[rows][..., None]
        pinned = pinned[: 0 if comm.rank else None]
        places = np.broadcast_arrays(rows[..., None], rows[:, None])
        self._matrix = PETSc.Mat().create(comm)
        self._matrix.setSizes((size, size))
        self._matrix.setType(PETSc.Mat.Type.AIJ)
        self._matrix.setPreallocationCOO(
            *(np.r_[p.ravel(), pinned].astype(PETSc.IntType) for p in places)
        )
        self._matrix.setValuesCOO(np.r_[values.ravel(), np.ones(len(pinned))])
        options = coarse_options(comm)
        self._solver = PETSc.KSP().create(comm)
        self._solver.setOperators(self._matrix)
        self._solver.setType("preonly")
        self._solver.setErrorIfNotConverged(True)
        self._solver.getPC().setType(options["pc_type"])
        if package := options.get("pc_factor_mat_solver_type"):
            self._solver.getPC().setFactorSolverType(package)

    def __call__(self, load: np.ndarray) -> np.ndarray:
        """Return the whole solution for the whole load (collective)."""
        solution, right = self._matrix.createVecs()
        right.array[:] = (self._scales * load)[slice(*right.getOwnershipRange())]
        self._solver.solve(right, solution)
        return self._scales * np.concatenate(self._comm.allgather(solution.array))

    def destroy(self) -> None:
        """Free the factors (collective)."""
        self._solver.destroy()
        self._matrix.destroy()
