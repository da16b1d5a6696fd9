"""A failed solve is reported in PETSc's own words."""

from mpi4py import MPI

import pytest
from petsc4py import PETSc

from sdg_dolfinx.linalg.failures import reason_name


# petsc4py has names of its own for -3 and -11.
@pytest.mark.parametrize("reason", [-2, -4, -5, -6, -7, -8, -9, -10, -12])
def test_a_reason_has_the_name_that_petsc_prints(reason, tmp_path):
    report = tmp_path / "reason.txt"
    matrix = PETSc.Mat().createDense(1, array=[1.0], comm=MPI.COMM_SELF)
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setOperators(matrix)
    ksp.setConvergenceTest(lambda *_: reason)
    ksp.setOptionsPrefix("reasons_")
    options = PETSc.Options("reasons_")
    options["ksp_converged_reason"] = f"ascii:{report}"
    ksp.setFromOptions()
    del options["ksp_converged_reason"]
    x, b = matrix.createVecs()
    b.set(1.0)
    ksp.solve(b, x)
    ksp.destroy()
    assert f"due to {reason_name(reason)} iterations" in report.read_text()
