"""Solves with the mean matrix K_0 for many modes at once, through an inner KSP."""

from functools import cached_property
from math import ceil

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import bsr_array

from .blocks import Blocks
from .kernels.cell_lu import PANEL, CellLU
from .petsc_options import PetscOptions

# Up to so many unknowns, by dimension, every rank holds all the factors (300 MB at most).
REPLICATED_SIZE = {2: 2**17, 3: 2**14}
SERIAL_SIZE = {2: 2**19, 3: 2**14}  # The same on one rank; beyond it MUMPS's BLAS is quicker.
TRUSTED_ERROR = 1e-6  # Factors that miss a known solution by more need pivoting between cells.
CACHED_VALUES = 2**18  # Values a rank hands over at a time: what stays in its cache, ...
BOUNDED_VALUES = 2**22  # ... or for another solver, what bounds that solver's own copies.

MUMPS = {
    "mean_pc_type": "lu",
    "mean_pc_factor_mat_solver_type": "mumps",
    "mean_mat_mumps_icntl_14": 100,  # Per cent of spare work space, for pivots that are delayed.
    "mean_mat_mumps_icntl_27": 64,  # Right-hand sides in one pass over the factors.
}


class LinearSolveError(RuntimeError):
    """A linear system could not be solved."""


class MeanSolver:
    """K_0⁻¹, factorised once. Making and using one is collective.

    A matrix of moderate size is factorised by each rank, which then solves for its share of the
    modes. MUMPS distributes a larger one. Any option `mean_pc_*` or `mean_mat_*` selects the
    second way, and changes it.
    """

    def __init__(self, mean: Blocks, options: PetscOptions) -> None:
        rows = mean.by_cell()
        mesh = mean.pattern.mesh
        size = mean.pattern.size
        self._mean = mean
        self._options = options
        self._comm = mesh.comm
        self._rows = rows.shape
        _, unknowns = rows.shape
        self._ksp = PETSc.KSP().create(mesh.comm)
        self._ksp.setOptionsPrefix(options.prefix + "mean_")
        self._ksp.setType(PETSc.KSP.Type.PREONLY)
        with options.in_petsc({}) as database:
            chosen = any(key.startswith(("mean_pc_", "mean_mat_")) for key in database.getAll())
            direct = database.getString("mean_pc_type", "lu") == "lu"
        limit = (SERIAL_SIZE if mesh.comm.size == 1 else REPLICATED_SIZE)[mesh.dim]
        factors = None if chosen or unknowns > limit else _Replicated(mesh.comm, rows)
        if factors and factors.trusted:
            self._ksp.setOperators(_to_petsc(mesh.comm, rows, PETSc.Mat.Type.BAIJ))
            self._ksp.getPC().setType(PETSc.PC.Type.PYTHON)
            self._ksp.getPC().setPythonContext(factors)
            panels = ceil(CACHED_VALUES / (PANEL * unknowns))
            self._width = PANEL * mesh.comm.size * panels
            defaults = {}
        else:
            self._ksp.setOperators(_to_petsc(mesh.comm, rows, PETSc.Mat.Type.AIJ))
            self._width = max(PANEL, BOUNDED_VALUES * mesh.comm.size // unknowns)
            # MUMPS orders the graph of cells, not of unknowns, when it is told their ratio.
            defaults = MUMPS | {"mean_mat_mumps_icntl_15": -size} if direct else {}
        with options.in_petsc(defaults):
            try:
                self._ksp.setFromOptions()
                self._ksp.setUp()
                self._ksp.setUpOnBlocks()
            except PETSc.Error as error:
                raise LinearSolveError(
                    f"petsc_options: cannot set up the mean solver\n{error}"
                ) from None
        if self._ksp.getPC().getFailedReason():
            raise LinearSolveError(
                "the mean matrix is singular, or its factors do not fit in memory"
            )
        if not self.exact:
            self._width = 1  # PETSc would report the fate of the last column only.

    @cached_property
    def transposed(self) -> "MeanSolver":
        """K_0⁻ᵀ, with factors of its own (collective)."""
        return MeanSolver(self._mean.transposed, self._options)

    @property
    def exact(self) -> bool:
        """Whether it is one fixed linear map, as plain GMRES needs of a preconditioner."""
        return self._ksp.getType() == PETSc.KSP.Type.PREONLY

    def solve(self, right: np.ndarray, out: np.ndarray, modes: np.ndarray) -> None:
        """Set out[modes] = K_0⁻¹ right[modes], for arrays (modes, owned cells, size)."""
        buffers = np.empty((2, min(len(modes), self._width), *right.shape[1:]))
        for start in range(0, len(modes), self._width):
            panel = modes[start : start + self._width]
            values, solution = buffers[:, : len(panel)]
            right.take(panel, axis=0, out=values, mode="wrap")  # Other modes make a second copy.
            shape = (self._rows, (PETSc.DECIDE, len(panel)))
            B = PETSc.Mat().createDense(shape, array=values.reshape(-1), comm=self._comm)
            X = PETSc.Mat().createDense(shape, array=solution.reshape(-1), comm=self._comm)
            self._ksp.matSolve(B, X)
            B.destroy()
            X.destroy()
            reason = self._ksp.getConvergedReason()
            if reason < 0:
                raise LinearSolveError(
                    f"the solve with the mean matrix failed: {reason_name(reason)}"
                )
            out[panel] = solution


class _Replicated:
    """A PETSc preconditioner that holds all the factors on each rank, and shares out the columns.

    Attributes:
        trusted: Whether the factors recover a known solution.
    """

    def __init__(self, comm: MPI.Comm, rows: bsr_array) -> None:
        shares = comm.allgather(rows) if comm.size > 1 else [rows]
        self._comm = comm
        self._sizes = np.array([share.shape[0] for share in shares])
        counts = np.concatenate([[0], *(np.diff(share.indptr) for share in shares)])
        blocks = np.concatenate([share.data for share in shares])
        columns = np.concatenate([share.indices for share in shares])
        matrix = bsr_array((blocks, columns, counts.cumsum()), shape=(rows.shape[1],) * 2)
        self._factors = CellLU(matrix)
        known, found = np.random.default_rng(0).random((2, 1, rows.shape[1]))
        self._factors.solve((matrix @ known[0])[None], found)
        self.trusted = comm.allreduce(abs(found - known).max() < TRUSTED_ERROR, op=MPI.LAND)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._solve(x.array_r[None], y.array_w[None])

    def matApply(self, _: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:  # noqa: N802
        self._solve(X.getDenseArray(readonly=True).T, Y.getDenseArray().T)

    def _solve(self, right: np.ndarray, out: np.ndarray) -> None:
        """Solve for arrays (columns, this rank's unknowns)."""
        comm = self._comm
        sizes = self._sizes
        if comm.size == 1:
            return self._factors.solve(right, out)
        shares = (len(right) + np.arange(comm.size)) // comm.size
        width = shares[comm.rank]
        ends = sizes.cumsum()[:-1]
        by_rank = shares * sizes[comm.rank]
        by_column = width * sizes
        message = np.empty(by_column.sum())
        whole = np.empty((width, sizes.sum()))
        pieces = np.split(message, width * ends)
        parts = [piece.reshape(width, n) for piece, n in zip(pieces, sizes, strict=True)]
        comm.Alltoallv((right.reshape(-1), by_rank), (message, by_column))
        np.concatenate(parts, axis=1, out=whole)
        self._factors.solve(whole, whole)
        for part, solved in zip(parts, np.split(whole, ends, axis=1), strict=True):
            part[:] = solved
        comm.Alltoallv((message, by_column), (out.reshape(-1), by_rank))


def _to_petsc(comm: MPI.Comm, rows: bsr_array, kind: str) -> PETSc.Mat:
    """Return the distributed matrix of each rank's rows, of type AIJ or BAIJ."""
    size = rows.blocksize[0]
    blocked = kind == PETSc.Mat.Type.BAIJ
    stored = rows if blocked else rows.tocsr()
    starts = stored.indptr.astype(PETSc.IntType)
    columns = stored.indices.astype(PETSc.IntType)
    csr = (starts, columns, stored.data.ravel())
    create = PETSc.Mat().createBAIJ if blocked else PETSc.Mat().createAIJ
    return create((rows.shape, rows.shape), size, csr=csr, comm=comm)


def reason_name(reason: int) -> str:
    """Return PETSc's name for why a KSP stopped."""
    return next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
