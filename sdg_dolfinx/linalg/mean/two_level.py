"""A preconditioner for one spatial matrix, whose cost is in proportion to the cells.

It solves in the continuous linear functions, and then smooths by each rank's block ILU(0).
"""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import bsr_array, csr_array, vstack

from ...mesh import simplex
from ...mesh.refined import RefinedMesh
from ...parallel import together, total
from ..blocks import Blocks
from ..failures import LinearSolveError, plain_errors
from ..kernels.discarded_fill import least_fill_order
from ..petsc_options import PetscOptions
from .inner_ksp import coarse_options

PREFIX = "sdg_two_level_"


class TwoLevel:
    """A PETSc preconditioner for a matrix divided by `unit`. Making and using one is collective.

    Raises:
        LinearSolveError: A level is singular.
    """

    def __init__(self, matrix: Blocks, unit: float) -> None:
        mesh = matrix.pattern.mesh
        comm = mesh.comm
        with together(comm):
            self._smoother = _Smoother(matrix, unit)
        vertices = mesh.dolfinx_mesh.geometry.index_map().size_local
        owned_hats = _hats(mesh, mesh.num_owned, matrix.pattern.size)
        self._hats = _distributed(comm, owned_hats, vertices)
        self._images = _distributed(comm, _images(matrix, unit), vertices)
        coarse = _upwinded(comm, self._hats.transposeMatMult(self._images))
        has_small_fronts = mesh.dim == 2 and comm.size == 1  # PETSc's own LU then solves quicker.
        options = {"pc_type": "lu"} if has_small_fronts else coarse_options(comm)
        self._coarse = _factors(coarse, options)
        self._at_vertices, self._coarse_load = coarse.createVecs()
        self._residual = self._images.createVecLeft()

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Write the approximate solution for x into y."""
        self._hats.multTranspose(x, self._coarse_load)
        self._coarse.apply(self._coarse_load, self._at_vertices)
        self._images.mult(self._at_vertices, self._residual)
        self._residual.aypx(-1.0, x)
        self._smoother.solve(self._residual.array_r, y.array_w)
        self._hats.multAdd(self._at_vertices, y, y)


class _Smoother:
    """The block ILU(0) of what couples a rank's own cells, in the order of least discarded fill."""

    def __init__(self, matrix: Blocks, unit: float) -> None:
        pattern = matrix.pattern
        owned = pattern.mesh.num_owned
        self._shape = (owned, pattern.size)
        if not owned:
            return
        self._order = least_fill_order(pattern.neighbours, _strengths(matrix))
        self._place = np.argsort(self._order).astype(PETSc.IntType)
        is_owned = pattern.neighbours < owned
        columns = np.full(is_owned.shape, -1, PETSc.IntType)  # PETSc ignores negative ones.
        columns[is_owned] = self._place[pattern.neighbours[is_owned]]
        counts = is_owned.sum(axis=1, dtype=PETSc.IntType)[self._order]
        unknowns = owned * pattern.size
        ordered = PETSc.Mat().createBAIJ(unknowns, pattern.size, nnz=counts, comm=PETSc.COMM_SELF)
        for cells, blocks in matrix.pieces():
            rows = blocks.transpose(0, 2, 1, 3).reshape(len(blocks), -1) / unit
            ordered.setValuesBlockedRCV(self._place[cells, None], columns[cells], rows)
        ordered.assemble()
        self._x, self._b = ordered.createVecs()
        # The factors alone are kept, which frees the copy. PETSc's ILU in place crashes on blocks.
        self._factors = _factors(ordered, {"pc_type": "ilu"}).getFactorMatrix()

    def solve(self, right: np.ndarray, out: np.ndarray) -> None:
        if not len(right):
            return
        right = right.reshape(self._shape)
        out = out.reshape(self._shape)
        # With another mode, `take` makes a second copy.
        right.take(self._order, axis=0, out=self._b.array_w.reshape(self._shape), mode="wrap")
        self._factors.solve(self._b, self._x)
        self._x.array_r.reshape(self._shape).take(self._place, axis=0, out=out, mode="wrap")


def _strengths(matrix: Blocks) -> np.ndarray:
    """Return each block's squared norm after division by the diagonal one, (owned cells, slots)."""
    neighbours = matrix.pattern.neighbours
    is_diagonal = neighbours == np.arange(len(neighbours))[:, None]
    strengths = np.empty(neighbours.shape)
    for cells, blocks in matrix.pieces():
        try:
            scaled = np.linalg.inv(blocks[is_diagonal[cells]])[:, None] @ blocks
        except np.linalg.LinAlgError as error:
            raise LinearSolveError("the block of a cell is singular") from error
        strengths[cells] = np.einsum("csij,csij->cs", scaled, scaled)
    return strengths


def _factors(matrix: PETSc.Mat, options: dict[str, Any]) -> PETSc.PC:
    """Return PETSc's factors of some kind (collective over the matrix's ranks)."""
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(PREFIX)
    pc.setOperators(matrix)
    with PetscOptions(prefix=PREFIX).in_petsc(options), plain_errors("a level has no factors"):
        pc.setFromOptions()
        pc.setUp()
    if total(matrix.comm.tompi4py(), bool(pc.getFailedReason())):
        raise LinearSolveError("a level is singular")
    return pc


def _hats(mesh: RefinedMesh, cells: int, size: int) -> csr_array:
    """Return the map from values at the vertices to `size` coefficients of the first cells."""
    geometry = mesh.dolfinx_mesh.geometry
    numbering = geometry.index_map()
    linear = mesh.dim + 1
    points, _ = simplex.quadrature(mesh.dim, 2)
    coefficients = simplex.projector(mesh.dim, 1, 2).T @ points  # (basis function, vertex)
    vertices = numbering.local_to_global(geometry.dofmaps[0][:cells].ravel())
    row = size * np.arange(cells)[:, None, None] + np.arange(linear)[:, None]
    entries = np.broadcast_arrays(coefficients, row, vertices.reshape(cells, 1, linear))
    values, *places = (array.ravel() for array in entries)
    return csr_array((values, tuple(places)), (cells * size, numbering.size_global))


def _images(matrix: Blocks, unit: float) -> csr_array:
    """Return this rank's rows of the product of the matrix with the hat functions."""
    pattern = matrix.pattern
    mesh = pattern.mesh
    linear = mesh.dim + 1
    local = len(mesh.root_cells)
    hats = _hats(mesh, local, linear)
    pieces = [hats[:0]]
    for cells, blocks in matrix.pieces():
        neighbours = pattern.neighbours[cells]
        filled = neighbours < local
        starts = np.r_[0, filled.sum(axis=1).cumsum()]
        stored = (blocks[..., :linear][filled] / unit, neighbours[filled], starts)
        rows = bsr_array(stored, (len(blocks) * pattern.size, local * linear))
        pieces.append(rows.tocsr() @ hats)
    return vstack(pieces, "csr")


def _upwinded(comm: MPI.Comm, coarse: PETSc.Mat) -> PETSc.Mat:
    """Add diffusion along the edges where convection rules: continuous functions have no upwind."""
    (owned, count), _ = coarse.getSizes()
    first, _ = coarse.getOwnershipRange()
    forward, backward = (
        csr_array(matrix.getValuesCSR()[::-1], (owned, count))
        for matrix in (coarse, coarse.copy().transpose())
    )
    # Of the full amount: enough to be stable, while more would smear closed loops.
    upwinding = 0.05
    excess = upwinding * (abs(forward - backward) - abs(forward + backward)).maximum(0) / 2
    rows = np.arange(owned)
    diagonal = csr_array((excess.sum(axis=1), (rows, first + rows)), (owned, count))
    return _distributed(comm, forward + diagonal - excess, owned)


def _distributed(comm: MPI.Comm, rows: csr_array, owned_columns: int) -> PETSc.Mat:
    rows.sort_indices()
    owned, columns = rows.shape
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    sizes = ((owned, PETSc.DECIDE), (owned_columns, columns))
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
