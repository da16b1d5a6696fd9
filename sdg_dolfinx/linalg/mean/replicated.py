"""A direct solver whose factors every rank holds whole."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import bsr_array

from ..kernels.cell_lu import CellLU

TRUSTED_ERROR = 1e-6  # Factors that miss a known solution by more need pivoting between cells, ...
TRUSTED_RESIDUAL = 1e-10  # ... unless they leave so little of each cell's equations.


class Replicated:
    """A PETSc preconditioner that holds all the factors on each rank, and shares out the columns.

    Making one is collective.

    Attributes:
        trusted: Whether the factors are as good as those of a solver that pivots.
    """

    def __init__(self, comm: MPI.Comm, rows: bsr_array) -> None:
        shares = comm.allgather(rows) if comm.size > 1 else [rows]
        self._comm = comm
        self._sizes = np.array([share.shape[0] for share in shares])
        matrix = _stacked(shares)
        self._factors = CellLU(matrix)
        self.trusted = comm.allreduce(_is_stable(matrix, self._factors), op=MPI.LAND)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve for a vector (collective)."""
        self._solve(x.array_r[None], y.array_w[None])

    def matApply(self, _: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:  # noqa: N802
        """Solve for the columns of a dense matrix (collective)."""
        self._solve(X.getDenseArray(readonly=True).T, Y.getDenseArray().T)

    def _solve(self, right: np.ndarray, out: np.ndarray) -> None:
        """Solve for arrays (columns, this rank's unknowns)."""
        comm = self._comm
        if comm.size == 1:
            return self._factors.solve([right], [out])
        shares = (len(right) + np.arange(comm.size)) // comm.size
        firsts = shares.cumsum() - shares
        mine = slice(firsts[comm.rank], firsts[comm.rank] + shares[comm.rank])
        is_other = np.arange(comm.size) != comm.rank  # A rank's own part stays where it is.
        held = self._sizes[comm.rank]
        by_rank = (is_other * shares * held, firsts * held)
        by_column = is_other * shares[comm.rank] * self._sizes
        message = np.empty(by_column.sum())
        pieces = np.split(message, by_column.cumsum()[:-1])

        def parts(own: np.ndarray) -> list[np.ndarray]:
            return [
                piece.reshape(shares[comm.rank], size) if other else own[mine]
                for piece, size, other in zip(pieces, self._sizes, is_other, strict=True)
            ]

        comm.Alltoallv((right.reshape(-1), by_rank), (message, by_column))
        self._factors.solve(parts(right), parts(out))
        comm.Alltoallv((message, by_column), (out.reshape(-1), by_rank))


def _stacked(shares: list[bsr_array]) -> bsr_array:
    """Return the square matrix of all the ranks' rows."""
    if len(shares) == 1:
        return shares[0]
    counts = np.concatenate([[0], *(np.diff(share.indptr) for share in shares)])
    blocks = np.concatenate([share.data for share in shares])
    columns = np.concatenate([share.indices for share in shares])
    _, unknowns = shares[0].shape
    return bsr_array((blocks, columns, counts.cumsum()), shape=(unknowns, unknowns))


def _is_stable(matrix: bsr_array, factors: CellLU) -> bool:
    """Return whether the factors recover a known solution, as far as the matrix lets any do so."""
    known = np.random.default_rng(0).random(matrix.shape[1])
    found = np.empty_like(known)
    right = matrix @ known
    factors.solve([right[None]], [found[None]])
    if abs(found - known).max() < TRUSTED_ERROR:
        return True
    by_cell = (-1, matrix.blocksize[0])
    residual = abs(matrix @ found - right).reshape(by_cell).max(axis=1)
    terms = (abs(matrix) @ known).reshape(by_cell).max(axis=1)
    return bool((residual < TRUSTED_RESIDUAL * terms).all())
