"""GMRES with the two-level preconditioner, for one spatial matrix."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ...parallel import total
from ..blocks import Blocks
from ..failures import LinearSolveError, plain_errors
from ..kronecker import KroneckerSum
from ..petsc_options import PetscOptions
from .inner_ksp import INNER_RTOL, unit_of
from .two_level import TwoLevel

ROUGH_RTOL = 1e-2  # Where two digits of a correction suffice.


class InnerIteration:
    """Iterates with one matrix; options `mean_ksp_*` apply. Making and using one is collective.

    Args:
        matrix: The matrix.
        options: The user's options.
        limit: The iterations after which a solve has failed.
        is_rough: Whether any solve is to stop short of `INNER_RTOL`. A trial then finds how early.

    Attributes:
        iterations: Their number in all the solves so far.

    Raises:
        LinearSolveError: The matrix has no such preconditioner, or a trial solve failed.
    """

    def __init__(
        self, matrix: Blocks, options: PetscOptions, limit: int, *, is_rough: bool = True
    ) -> None:
        mesh = matrix.pattern.mesh
        size = matrix.pattern.size
        PETSc.garbage_cleanup(mesh.comm)
        self.iterations = 0
        self._comm = mesh.comm
        self._unit = unit_of(matrix)
        self._rtol_is_ours = "mean_ksp_rtol" not in options.chosen()
        preconditioner = TwoLevel(matrix, self._unit)
        sizes = (mesh.num_owned * size, mesh.num_cells * size)
        shell = PETSc.Mat().createPython((sizes, sizes), _Product(matrix, self._unit), mesh.comm)
        self._x, self._b = shell.createVecs()
        self._ksp = PETSc.KSP().create(mesh.comm)
        self._ksp.setOptionsPrefix(options.prefix + "mean_")
        self._ksp.setOperators(shell)
        self._ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        self._ksp.getPC().setPythonContext(preconditioner)
        restart = 150  # Closed loops need a long basis; PETSc allocates only what is used.
        defaults = {
            "mean_ksp_type": "gmres",
            "mean_ksp_gmres_restart": restart,
            "mean_ksp_max_it": limit,
        }
        failure = "petsc_options: cannot set up the mean solver"
        with options.in_petsc(defaults), plain_errors(failure):
            self._ksp.setFromOptions()
            self._ksp.setUp()
        self._amplification = 1.0
        if self._rtol_is_ours and is_rough:
            source = np.zeros((mesh.num_owned, size))
            source[:, 0] = mesh.volumes[: mesh.num_owned]
            self._amplification = max(self._rough_error(source) / ROUGH_RTOL, 1.0)

    def solve(self, right: np.ndarray, out: np.ndarray, rtol: float) -> bool:
        """Solve for an array (owned cells, size); leave `out` alone and return False on failure."""
        ksp = self._ksp
        # PETSc has absolute thresholds, so it gets a right-hand side of size 1.
        norm = self._norm(right) or 1.0
        self._b.array_w[:] = right.ravel() / norm
        if self._rtol_is_ours:
            ksp.setTolerances(rtol=max(rtol / self._amplification, min(rtol, INNER_RTOL)))
        with plain_errors("the iteration with the mean matrix could not run"):
            ksp.solve(self._b, self._x)
        self.iterations += ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0:
            return False
        out[:] = norm / self._unit * self._x.array_r.reshape(out.shape)
        return True

    def _rough_error(self, right: np.ndarray) -> float:
        """Return the true relative error of a rough solve.

        It is about the residual that GMRES tests, but in closed loops can be a hundred times that.
        """
        rough, fine = np.empty((2, *right.shape))
        # So small a residual brings out the errors that the preconditioner hides.
        trial_rtol = 1e-7
        if not (self.solve(right, rough, ROUGH_RTOL) and self.solve(right, fine, trial_rtol)):
            raise LinearSolveError("a trial solve did not converge")
        return self._norm(rough - fine) / self._norm(fine)

    def _norm(self, values: np.ndarray) -> float:
        return total(self._comm, np.vdot(values, values)) ** 0.5


class _Product:
    """The matrix divided by a unit, as PETSc calls it: that spares a copy."""

    def __init__(self, matrix: Blocks, unit: float) -> None:
        mesh = matrix.pattern.mesh
        self._operator = KroneckerSum(mesh, [(csr_array([[1 / unit]]), matrix)])
        self._shape = (1, mesh.num_owned, matrix.pattern.size)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self._operator.add_to(y.array_w.reshape(self._shape), x.array_r.reshape(self._shape))
