"""Solves with the mean matrix K_0 for many modes at once, through an inner KSP."""

import numpy as np
from petsc4py import PETSc

from .blocks import Blocks
from .options import Options

PANEL_VALUES = 2**22  # Values a rank hands over at a time, which bounds the solver's own copies.

DEFAULTS = {
    "mean_ksp_type": "preonly",
    "mean_pc_type": "lu",
    "mean_pc_factor_mat_solver_type": "mumps",
    "mean_mat_mumps_icntl_14": 100,  # Per cent of spare work space, for pivots that are delayed.
    "mean_mat_mumps_icntl_27": 64,  # Right-hand sides in one pass over the factors.
}


class LinearSolveError(RuntimeError):
    """A linear system could not be solved."""


class MeanSolver:
    """K_0⁻¹, factorised once. Making and using one is collective."""

    def __init__(self, mean: Blocks, options: Options) -> None:
        rows, grid, size = mean.to_scipy(), mean.pattern.grid, mean.pattern.size
        self._comm, self._rows = grid.comm, rows.shape
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        matrix = PETSc.Mat().createAIJ((rows.shape, rows.shape), size, csr=csr, comm=grid.comm)
        self._ksp = PETSc.KSP().create(grid.comm)
        self._ksp.setOptionsPrefix(options.petsc_options_prefix + "mean_")
        self._ksp.setOperators(matrix)
        # MUMPS orders the graph of cells, not of unknowns, when it is told their ratio.
        with options.in_petsc(DEFAULTS | {"mean_mat_mumps_icntl_15": -size}):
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

    @property
    def exact(self) -> bool:
        """Whether it is one fixed linear map, as plain GMRES needs of a preconditioner."""
        return self._ksp.getType() == PETSc.KSP.Type.PREONLY

    def solve(self, right: np.ndarray, out: np.ndarray, modes: np.ndarray) -> None:
        """Set out[modes] = K_0⁻¹ right[modes], for arrays (modes, owned cells, size)."""
        width = max(1, PANEL_VALUES * self._comm.size // self._rows[1])
        for panel in np.array_split(modes, -(-len(modes) // width)) if len(modes) else ():
            values = right[panel]
            solution = np.empty(values.shape)
            shape = (self._rows, (PETSc.DECIDE, len(panel)))
            B, X = (
                PETSc.Mat().createDense(shape, array=array.reshape(-1), comm=self._comm)
                for array in (values, solution)
            )
            self._ksp.matSolve(B, X)
            B.destroy()
            X.destroy()
            if (reason := self._ksp.getConvergedReason()) < 0:
                raise LinearSolveError(
                    f"the solve with the mean matrix failed: {reason_name(reason)}"
                )
            out[panel] = solution


def reason_name(reason: int) -> str:
    """Return PETSc's name for why a KSP stopped."""
    return next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
