"""Direct solvers for one assembled matrix."""

from petsc4py import PETSc

DIRECT_SOLVERS = {"mumps": "MUMPS", "petsc": "PETSc's LU"}


def to_petsc(matrix):
    """Return a PETSc matrix that shares its values with one of SciPy."""
    indices = (array.astype(PETSc.IntType) for array in (matrix.indptr, matrix.indices))
    return PETSc.Mat().createAIJWithArrays(matrix.shape, (*indices, matrix.data))


def direct_solver(matrix, name):
    ksp = PETSc.KSP().create()
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.setErrorIfNotConverged(True)
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType(name)
    return ksp
