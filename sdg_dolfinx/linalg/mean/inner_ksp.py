"""A KSP with the factors of K_0 or the user's options, for many modes at once."""

from math import ceil
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import bsr_array

from ...parallel import total
from ...policy.machine import CACHED_VALUES, HELD_VALUES
from ..blocks import Blocks
from ..failures import LinearSolveError, plain_errors, reason_name
from ..kernels.cell_lu import PANEL
from ..petsc_options import PetscOptions
from .replicated import Replicated

# Up to so many unknowns, by dimension, every rank holds all the factors (300 MB at most).
REPLICATED_SIZE = {2: 2**17, 3: 2**14}
SERIAL_SIZE = {2: 2**20, 3: 2**14}  # The same on one rank; beyond it MUMPS's BLAS is quicker.
INNER_RTOL = 1e-10  # Of an iterative solver, as the estimator takes the difference of solutions.

DIRECT = ("lu", "cholesky", "qr", "svd", "redundant")  # Preconditioners that need no iteration.
PACKAGES = ("mumps", "superlu_dist")  # Of distributed factors, the best first.
MUMPS = {
    "mean_mat_mumps_icntl_14": 100,  # Per cent of spare work space, for pivots that are delayed.
    "mean_mat_mumps_icntl_27": 64,  # Right-hand sides in one pass over the factors.
}


class InnerKsp:
    """The factors of K_0, or the solver that the user chooses. Every method is collective.

    A matrix of moderate size is factorised by each rank, which then solves for its share of the
    modes. One of `PACKAGES`, if PETSc has any, distributes a larger one. Any option `mean_pc_*` or
    `mean_mat_*` selects the second way, and changes it.
    """

    def __init__(self, mean: Blocks, options: PetscOptions) -> None:
        mesh = mean.pattern.mesh
        comm = mesh.comm
        PETSc.garbage_cleanup(comm)  # On several ranks, solvers that were dropped live until this.
        rows = mean.by_cell()
        _, unknowns = rows.shape
        self._options = options
        self._comm = comm
        self._rows = rows.shape
        chosen = {key: value for key, value in options.chosen().items() if key.startswith("mean_")}
        self._unit = unit_of(mean) if chosen else 1.0
        limit = (SERIAL_SIZE if comm.size == 1 else REPLICATED_SIZE)[mesh.dim]
        self._factors = None
        if not options.chooses_mean_pc and (unknowns <= limit or not _package()):
            self._factors = Replicated(comm, rows / self._unit if chosen else rows)

        defaults: dict[str, Any] = {"mean_ksp_rtol": INNER_RTOL} if chosen else {}
        if self._factors and self._factors.trusted:
            self._width = PANEL * comm.size * ceil(CACHED_VALUES / (PANEL * unknowns))
        else:
            self._factors = None
            self._unit = unit_of(mean)
            self._width = max(PANEL, HELD_VALUES * comm.size // unknowns)
            defaults |= _defaults(str(chosen.get("mean_pc_type", "lu")), mean.pattern.size)
        if chosen or not self._factors:
            matrix = _to_petsc(comm, rows / self._unit)
        else:  # Nothing multiplies by it, so spare the copy.
            matrix = PETSc.Mat().createPython((rows.shape, rows.shape), comm=comm)
        self._ksp = PETSc.KSP().create(comm)
        try:
            self._set_up(matrix, defaults)
        except BaseException:
            self._ksp.destroy()
            raise
        finally:
            matrix.destroy()
        if not self.exact:
            self._width = 1  # PETSc would report the fate of the last column only.

    def _set_up(self, matrix: PETSc.Mat, defaults: dict[str, Any]) -> None:
        ksp = self._ksp
        pc = ksp.getPC()
        ksp.setOptionsPrefix(self._options.prefix + "mean_")
        ksp.setType(PETSc.KSP.Type.PREONLY)
        ksp.setOperators(matrix)
        if self._factors:
            pc.setType(PETSc.PC.Type.PYTHON)
            pc.setPythonContext(self._factors)
        failure = "petsc_options: cannot set up the mean solver"
        with self._options.in_petsc(defaults), plain_errors(failure):
            ksp.setFromOptions()
            if pc.getType() == PETSc.PC.Type.LU and self._comm.size > 1 and not _package():
                pc.setType(PETSc.PC.Type.REDUNDANT)  # PETSc's own LU is serial.
            ksp.setUp()
            ksp.setUpOnBlocks()
        if total(self._comm, bool(pc.getFailedReason())):
            raise LinearSolveError(
                "the mean matrix is singular, or its factors do not fit in memory"
            )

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
            if self._unit != 1:
                values /= self._unit
            if self.exact:
                self._solve_columns(values, solution)
            else:  # An iteration has absolute thresholds, so it gets a right-hand side of size 1.
                norm = total(self._comm, np.vdot(values, values)) ** 0.5 or 1.0
                self._solve_columns(values / norm, solution)
                solution *= norm
            out[panel] = solution

    def _solve_columns(self, right: np.ndarray, out: np.ndarray) -> None:
        shape = (self._rows, (PETSc.DECIDE, len(right)))
        B = PETSc.Mat().createDense(shape, array=right.reshape(-1), comm=self._comm)
        X = PETSc.Mat().createDense(shape, array=out.reshape(-1), comm=self._comm)
        try:
            with plain_errors("petsc_options: the solve with the mean matrix could not run"):
                self._ksp.matSolve(B, X)
        finally:
            B.destroy()
            X.destroy()
        reason = self._ksp.getConvergedReason()
        if reason < 0:
            raise LinearSolveError(f"the solve with the mean matrix failed: {reason_name(reason)}")


def _package() -> str | None:
    """Return the best package for distributed factors that this PETSc was built with."""
    return next(filter(PETSc.Sys.hasExternalPackage, PACKAGES), None)


def coarse_options(comm: MPI.Comm) -> dict[str, Any]:
    """Return PETSc's options for the direct solver of a coarse level."""
    if package := _package():
        spare = {key.removeprefix("mean_"): value for key, value in MUMPS.items()}
        chosen = {"pc_type": "lu", "pc_factor_mat_solver_type": package}
        return chosen | spare
    return {"pc_type": "redundant" if comm.size > 1 else "lu"}


def _defaults(preconditioner: str, size: int) -> dict[str, Any]:
    """Return the options that go with one of PETSc's preconditioners, for blocks of a size."""
    if preconditioner not in DIRECT:
        return {"mean_ksp_type": "gmres"}
    if preconditioner != "lu":
        return {}
    package = _package()
    defaults: dict[str, Any] = {"mean_pc_type": "lu"}
    if package:
        defaults["mean_pc_factor_mat_solver_type"] = package
    if package == "mumps":  # It orders the graph of cells, not of unknowns, if told their ratio.
        defaults |= MUMPS | {"mean_mat_mumps_icntl_15": -size}
    return defaults


def unit_of(matrix: Blocks) -> float:
    """Return a power of 2 amid the sizes of the cells' entries (collective).

    PETSc gets the matrix in this unit, since its test for a zero pivot is absolute.
    """
    mesh = matrix.pattern.mesh
    comm = mesh.comm
    # In two steps, as NumPy is slow to reduce to so short a row as that of the lanes.
    largest = np.maximum(matrix.values.max(axis=1), -matrix.values.min(axis=1)).max(axis=1)
    _, exponents = np.frexp(largest.ravel()[: mesh.num_owned])
    extremes = comm.allgather([exponents.min(), exponents.max()] if len(exponents) else [])
    known = np.concatenate(extremes)
    return 2.0 ** ((known.min() + known.max()) // 2)


def _to_petsc(comm: MPI.Comm, rows: bsr_array) -> PETSc.Mat:
    """Return the distributed matrix of each rank's rows."""
    stored = rows.tocsr()
    csr = (stored.indptr.astype(PETSc.IntType), stored.indices.astype(PETSc.IntType), stored.data)
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), rows.blocksize[0], csr=csr, comm=comm)
