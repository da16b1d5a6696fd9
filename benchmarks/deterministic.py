"""Deterministic solves for many values of the variables, as a careful user would write them.

The matrices of the modes are assembled once, by the package's own quick assembly. A sample's matrix
is their linear combination, formed for a batch of samples at a time. The pattern never changes, and
all samples share the factors of the mean matrix.
"""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from sdg_dolfinx.chaos.coupling import MEAN
from sdg_dolfinx.galerkin.loads import load_on

DIRECT_SOLVERS = {"mumps": "MUMPS", "petsc": "PETSc's LU"}
BATCH = 32  # Samples whose matrices one matrix product forms.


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


class Sampler:
    """Solves at values in [-1, 1] of some variables; the others are zero.

    Args:
        space: The discretisation.
        variables: The variables.
        rtol: The tolerance of GMRES, which is preconditioned by the factors of the mean matrix.
    """

    def __init__(self, space, variables, rtol):
        space.modes((v,) for v in variables)
        mean = space.matrix(MEAN)
        numbers = np.arange(mean.values.size, dtype=float).reshape(mean.values.shape)
        self._csr = replace(mean, values=numbers).to_scipy()
        self._order = self._csr.data.astype(np.intp)
        self._mean = mean.values.ravel()
        self._modes = np.empty((len(variables), self._mean.size))
        for row, variable in zip(self._modes, variables, strict=True):
            np.multiply(3**0.5, space.matrix((variable,)).values.ravel(), out=row)  # ψ_1 = √3 ξ.
        self._csr.data[:] = self._mean[self._order]
        self._matrix = to_petsc(self._csr)
        self._x, self._b = self._matrix.createVecs()
        self._b.array[:] = load_on(space, [()]).ravel()
        self._ksp = direct_solver(self._matrix, "petsc")
        self._shape = space.shape
        self._ksp.solve(self._b, self._x)
        self._guess = self._x.copy()
        self._ksp.setType("gmres")
        self._ksp.setTolerances(rtol=rtol)
        self._ksp.setInitialGuessNonzero(True)
        self._ksp.getPC().setReusePreconditioner(True)

    def __call__(self, points):
        """Yield the solution (cells, size) at each row of an array."""
        for start in range(0, points.shape[0], BATCH):
            for values in points[start : start + BATCH] @ self._modes:
                values += self._mean
                values.take(self._order, out=self._csr.data, mode="wrap")
                self._matrix.assemble()
                self._guess.copy(self._x)
                self._ksp.solve(self._b, self._x)
                yield self._x.array_r.reshape(self._shape).copy()
