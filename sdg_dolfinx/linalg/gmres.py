"""GMRES on a PETSc shell matrix."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..parallel import total
from .kronecker import KroneckerSum
from .mean_solver import LinearSolveError
from .petsc_options import PetscOptions
from .preconditioner import Preconditioner

MAX_ITERATIONS = 2000  # Velocities that change direction take hundreds; more means divergence.
BASIS_VALUES = 2**27  # A rank's GMRES basis grows to 1 GB before it restarts, ...
RESTART = (10, 300)  # ... within these bounds on its length.
SHORT_CYCLE = 4  # PETSc allocates ten vectors at a time, but most solves need only these, ...
LARGE_VECTOR = 2**19  # ... which is worth trying first from so many values on a rank.
UNFINISHED = PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT


@dataclass(frozen=True)
class _Shell:
    """Lets PETSc call a function (x, out) of arrays as a matrix or as a preconditioner."""

    function: Callable[[np.ndarray, np.ndarray], None]
    shape: tuple[int, ...]
    failures: list[BaseException]

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            self.function(x.array_r.reshape(self.shape), y.array_w.reshape(self.shape))
        except BaseException as error:  # PETSc would bury it, so stop the iteration and keep it.
            self.failures.append(error)
            y.set(np.nan)

    apply = mult


def gmres(
    operator: KroneckerSum,
    preconditioner: Preconditioner,
    load: np.ndarray,
    u: np.ndarray,
    rtol: float,
    options: PetscOptions,
) -> tuple[int, int]:
    """Improve `u` in place; return PETSc's reason for stopping and the iterations (collective)."""
    reason = UNFINISHED
    first = 0
    if _global_size(operator, u) > LARGE_VECTOR * operator.mesh.comm.size:
        with options.in_petsc({}) as database:
            bounded = "ksp_max_it" in database or "ksp_gmres_restart" in database
        if not bounded:
            reason, first = _iterate(operator, preconditioner, load, u, rtol, options, SHORT_CYCLE)
    if reason != UNFINISHED:
        return reason, first
    reason, rest = _iterate(operator, preconditioner, load, u, rtol, options, MAX_ITERATIONS)
    return reason, first + rest


def _iterate(
    operator: KroneckerSum,
    preconditioner: Preconditioner,
    load: np.ndarray,
    u: np.ndarray,
    rtol: float,
    options: PetscOptions,
    limit: int,
) -> tuple[int, int]:
    """Run one KSP for at most `limit` iterations."""
    comm = operator.mesh.comm
    global_size = _global_size(operator, u)
    sizes = (u.size, global_size)
    failures: list[BaseException] = []

    def multiply(x: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0
        operator.add_to(out, x)

    matrix = PETSc.Mat().createPython((sizes, sizes), _Shell(multiply, u.shape, failures), comm)
    right = PETSc.Vec().createWithArray(load.reshape(-1), sizes, comm=comm)
    solution = PETSc.Vec().createWithArray(u.reshape(-1), sizes, comm=comm)
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix(options.prefix)
    ksp.setOperators(matrix)
    ksp.getPC().setType(PETSc.PC.Type.PYTHON)
    ksp.getPC().setPythonContext(_Shell(preconditioner, u.shape, failures))
    restart = int(np.clip(BASIS_VALUES * comm.size // global_size, *RESTART))
    defaults = {
        "ksp_type": "gmres" if preconditioner.mean.exact else "fgmres",
        "ksp_gmres_restart": min(restart, limit),
        "ksp_max_it": limit,
        "ksp_rtol": rtol,
        "ksp_atol": 0.0,
    }
    norm = np.sqrt(total(comm, np.vdot(u, u)))
    if norm:
        defaults["ksp_initial_guess_nonzero"] = True
        if preconditioner.mean.exact:  # The guess gives the scale, which saves PETSc a sweep.
            defaults |= {"ksp_converged_use_initial_residual_norm": True, "ksp_atol": rtol * norm}
    try:
        with options.in_petsc(defaults):
            ksp.setFromOptions()
            ksp.solve(right, solution)
        reason = ksp.getConvergedReason()
        iterations = ksp.getIterationNumber()
    except PETSc.Error as error:
        raise LinearSolveError(f"petsc_options: the linear solve could not run\n{error}") from None
    finally:
        for made in (ksp, matrix, right, solution):
            made.destroy()
        PETSc.garbage_cleanup(comm)
    if failures:
        raise failures[0]
    return reason, iterations


def _global_size(operator: KroneckerSum, u: np.ndarray) -> int:
    modes, _, size = u.shape
    return modes * operator.mesh.num_cells * size
