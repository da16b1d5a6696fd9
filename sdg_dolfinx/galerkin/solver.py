"""SOLVE: GMRES on a PETSc shell matrix, preconditioned by the mean."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from .. import checks
from ..parallel import total
from .approximation import Approximation
from .discretisation import Discretisation
from .mean_solver import LinearSolveError, reason_name
from .operator import KroneckerSum
from .positivity import check_positivity
from .preconditioner import SWEEPS, Preconditioner, colours

MAX_ITERATIONS = 2000  # Velocities that change direction take hundreds; more means divergence.
BASIS_VALUES = 2**27  # A rank's GMRES basis grows to 1 GB before it restarts, ...
RESTART = (10, 300)  # ... within these bounds on its length.
SHORT_CYCLE = 4  # PETSc allocates ten vectors at a time, but most solves need only these, ...
LARGE_VECTOR = 2**19  # ... which is worth trying first from so many values on a rank.
UNFINISHED = PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT

# Ranks are the parallelism; threads would fight them for the cores.
one_thread = ThreadpoolController().wrap(limits=1)


@one_thread
def solve_galerkin(guess: Approximation, *, rtol: float = 1e-10) -> Approximation:
    """Return the Galerkin solution on the mesh and index set of `guess` (collective).

    Args:
        guess: Where the iteration starts.
        rtol: The error to allow, relative to the solution, as the preconditioned residual shows it.

    Raises:
        LinearSolveError: The iteration failed.
        ValueError: The diffusion is not positive on this index set.
    """
    if not isinstance(guess, Approximation):
        raise TypeError(
            f"guess must come from `discretise` or `refine`, not be {type(guess).__name__}"
        )
    checks.number("rtol", rtol, 0, 1, strict=True)
    space, indices = guess.space, guess.indices.sparse
    check_positivity(space, guess.indices)
    u = guess.coefficients.copy()
    operator = space.operator(indices)
    with space.options.in_petsc({"pc_sweep": SWEEPS[0]}) as database:
        sweep = checks.choice("petsc_options['pc_sweep']", database["pc_sweep"], SWEEPS)
    preconditioner = Preconditioner(operator, space.mean_solver, colours(indices, sweep))
    reason, iterations = gmres(space, operator, preconditioner, space.load(indices), u, rtol)
    if reason < 0:
        raise LinearSolveError(
            f"the linear solve failed with {reason_name(reason)} after {iterations} iterations; "
            "the data may be too uncertain for the mean to precondition them, the penalty too "
            "small, or petsc_options too strict"
        )
    return Approximation(space, guess.indices, u, iterations)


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
    space: Discretisation,
    operator: KroneckerSum,
    preconditioner: Preconditioner,
    load: np.ndarray,
    u: np.ndarray,
    rtol: float,
) -> tuple[int, int]:
    """Improve `u` in place; return PETSc's reason for stopping and the iterations (collective)."""
    reason, first = UNFINISHED, 0
    if len(u) * space.num_dofs > LARGE_VECTOR * space.grid.comm.size:
        with space.options.in_petsc({}) as database:
            bounded = "ksp_max_it" in database or "ksp_gmres_restart" in database
        if not bounded:
            reason, first = _iterate(space, operator, preconditioner, load, u, rtol, SHORT_CYCLE)
    if reason != UNFINISHED:
        return reason, first
    reason, rest = _iterate(space, operator, preconditioner, load, u, rtol, MAX_ITERATIONS)
    return reason, first + rest


def _iterate(
    space: Discretisation,
    operator: KroneckerSum,
    preconditioner: Preconditioner,
    load: np.ndarray,
    u: np.ndarray,
    rtol: float,
    limit: int,
) -> tuple[int, int]:
    """Run one KSP for at most `limit` iterations."""
    comm = space.grid.comm
    sizes = (u.size, len(u) * space.num_dofs)
    failures: list[BaseException] = []

    def multiply(x: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0
        operator.add_to(out, x)

    matrix = PETSc.Mat().createPython((sizes, sizes), _Shell(multiply, u.shape, failures), comm)
    right, solution = (
        PETSc.Vec().createWithArray(a.reshape(-1), sizes, comm=comm) for a in (load, u)
    )
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix(space.options.petsc_options_prefix)
    ksp.setOperators(matrix)
    ksp.getPC().setType(PETSc.PC.Type.PYTHON)
    ksp.getPC().setPythonContext(_Shell(preconditioner, u.shape, failures))
    restart = int(np.clip(BASIS_VALUES * comm.size // sizes[1], *RESTART))
    defaults = {
        "ksp_type": "gmres" if preconditioner.mean.exact else "fgmres",
        "ksp_gmres_restart": min(restart, limit),
        "ksp_max_it": limit,
        "ksp_rtol": rtol,
        "ksp_atol": 0.0,
    }
    if size := np.sqrt(total(comm, np.vdot(u, u))):
        defaults["ksp_initial_guess_nonzero"] = True
        if preconditioner.mean.exact:  # The guess gives the scale, which saves PETSc a sweep.
            defaults |= {"ksp_converged_use_initial_residual_norm": True, "ksp_atol": rtol * size}
    try:
        with space.options.in_petsc(defaults):
            ksp.setFromOptions()
            ksp.solve(right, solution)
        reason, iterations = ksp.getConvergedReason(), ksp.getIterationNumber()
    except PETSc.Error as error:
        raise LinearSolveError(f"petsc_options: the linear solve could not run\n{error}") from None
    finally:
        for made in (ksp, matrix, right, solution):
            made.destroy()
        PETSc.garbage_cleanup(comm)
    if failures:
        raise failures[0]
    return reason, iterations
