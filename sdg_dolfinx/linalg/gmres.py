"""GMRES, or the Krylov method that the user chooses, on a PETSc shell matrix."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..parallel import total
from .failures import plain_errors
from .kernels.mode_sums import squared_distances
from .kronecker import KroneckerSum
from .petsc_options import PetscOptions
from .preconditioner import Preconditioner
from .schur import Schur

MAX_ITERATIONS = 2000  # Velocities that change direction take hundreds; more means divergence.
BASIS_VALUES = 2**27  # A rank's GMRES basis grows to 1 GB before it restarts, ...
RESTART = (10, 300)  # ... within these bounds on its length.
SHORT_CYCLE = 4  # PETSc allocates ten vectors at a time, but most solves need only these, ...
LARGE_VECTOR = 2**19  # ... which is worth trying first from so many values on a rank.
SAFETY = 0.5  # A correction aims at this much of the error that is allowed.
SETTLED = 0.25  # Of a solution: if a sweep would change no more, its size is about right.
ROUND_OFF = 1e-6  # A relative error below this that a correction does not reduce is noise.
METHOD_OPTIONS = {"ksp_type", "ksp_pc_side", "ksp_norm_type", "pc_type"}
# A sweep may raise the residual of wide data many times, which is no divergence.
FROM_GUESS = {"ksp_initial_guess_nonzero": True, "ksp_divtol": "unlimited"}
Reason = PETSc.KSP.ConvergedReason


@dataclass
class _Shell:
    """Lets PETSc call a function (x, out) of arrays, times `scale`, as matrix or preconditioner."""

    function: Callable[[np.ndarray, np.ndarray], None]
    shape: tuple[int, ...]
    scale: float = 1.0

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.function(x.array_r.reshape(self.shape), y.array_w.reshape(self.shape))
        if self.scale != 1:
            y.scale(self.scale)

    apply = mult


def gmres(
    operator: KroneckerSum,
    preconditioner: Preconditioner,
    load: np.ndarray,
    u: np.ndarray,
    rtol: float,
    options: PetscOptions,
) -> tuple[int, int]:
    """Improve `u` in place; return PETSc's reason for stopping and the iterations (collective).

    Whatever the method, the preconditioned residual decides: it has the units of the solution.
    """
    system = _System(operator, preconditioner, load, u, rtol, options)
    if options.chosen().keys() & METHOD_OPTIONS:
        return system.correct(from_sweep=False)
    if not preconditioner.mean.exact:
        return system.correct(from_sweep=True)
    is_odd = preconditioner.eliminable
    if is_odd is None:
        return system.converge()
    return _on_even_modes(system, Schur(operator, preconditioner.mean, is_odd, u), is_odd)


def _on_even_modes(whole: "_System", schur: Schur, is_odd: np.ndarray) -> tuple[int, int]:
    """Sweep once, which is often enough for a guess from the last step; then correct the evens."""
    guess = whole.u.copy()
    by_mean = whole.preconditioner.on_one_colour(int(np.count_nonzero(~is_odd)))
    even = schur.residual(whole.load)
    by_mean(even, even)
    even += guess[~is_odd]
    schur.complete(even, whole.load)

    size = whole.norm(whole.u)
    residual = schur.residual(whole.load)
    change = np.empty(even.shape)
    by_mean(residual, change)
    step = whole.norm(change)
    if not step <= SETTLED * size:  # The sweep diverges, and so gives no scale.
        whole.u[:] = guess
        return whole.converge()
    gain = _gain(whole, guess, is_odd, step)
    del guess
    if step * gain < (1 - gain) * whole.rtol * size and not whole.is_steered:
        whole.u[~is_odd] += change
        return Reason.CONVERGED_RTOL, 1
    change[:] = 0
    reduced = _System(schur, by_mean, residual, change, whole.rtol, whole.options, size)
    reason, iterations = reduced.converge()
    if iterations:
        schur.complete(even + change, whole.load)
    return reason, 1 + iterations


def _gain(whole: "_System", guess: np.ndarray, is_odd: np.ndarray, step: float) -> float:
    """Return about the share of a change that a half-sweep passes on, or 1 if that is unknown.

    It is the greater of two signs: the `step` of the even modes over that of the odd ones before
    it, and the size of the odd modes over that of the even ones.
    """
    u = whole.u

    def distance(other: np.ndarray, modes: np.ndarray) -> float:
        squares = squared_distances(u, other, np.flatnonzero(modes), np.ones(u.shape[1]))
        return total(whole.operator.mesh.comm, squares.sum()) ** 0.5

    signs = [(step, distance(guess, is_odd)), (distance(u[:0], is_odd), distance(u[:0], ~is_odd))]
    return max(after / before if after < before else 1.0 for after, before in signs)


@dataclass(frozen=True, eq=False)
class _System:
    """The arguments of `gmres`, and the `size` of a solution if `u` only corrects one.

    Every method is collective.
    """

    operator: KroneckerSum | Schur
    preconditioner: Preconditioner
    load: np.ndarray
    u: np.ndarray
    rtol: float
    options: PetscOptions
    size: float = 0.0

    @property
    def global_size(self) -> int:
        modes, _, size = self.u.shape
        return modes * self.operator.mesh.num_cells * size

    @property
    def is_steered(self) -> bool:
        """Whether the user has options for the outer KSP, which must then run."""
        return any(key.startswith("ksp_") for key in self.options.chosen())

    def converge(self) -> tuple[int, int]:
        """Run GMRES to the tolerance; on long vectors, a short cycle first."""
        first = 0
        is_large = self.global_size > LARGE_VECTOR * self.operator.mesh.comm.size
        if is_large and not self.options.chosen().keys() & {"ksp_max_it", "ksp_gmres_restart"}:
            reason, first = self.iterate(SHORT_CYCLE)
            if reason != Reason.DIVERGED_MAX_IT:
                return reason, first
        reason, rest = self.iterate(MAX_ITERATIONS)
        return reason, first + rest

    def iterate(self, limit: int) -> tuple[int, int]:
        """Run GMRES with the preconditioner on the left, for at most `limit` iterations."""
        norm = self.norm(self.u)  # The guess gives the scale, which saves PETSc a sweep.
        defaults: dict[str, float] = {"ksp_atol": self.rtol * max(norm, self.size)}
        if norm:
            defaults["ksp_initial_guess_nonzero"] = True
            defaults["ksp_converged_use_initial_residual_norm"] = True
        with self._ksp(limit, defaults) as ksp:
            self._solve(ksp, self.load, self.u)
            return ksp.getConvergedReason(), ksp.getIterationNumber()

    def correct(self, *, from_sweep: bool) -> tuple[int, int]:
        """Add corrections by any method until the preconditioned residual is small.

        The method may test another norm, and has thresholds of its own. So it only gets to reduce
        a residual by a factor, in units in which that and the correction are both of size 1.

        Args:
            from_sweep: Whether the method starts from that preconditioned residual, which saves it
                an iteration. Not every method takes a guess.
        """
        u = self.u
        step = np.empty(u.shape)
        iterations = 0
        last = np.inf
        with self._ksp(MAX_ITERATIONS, FROM_GUESS if from_sweep else {}) as ksp:
            database = PETSc.Options(self.options.prefix)  # Not every method reads these.
            rtol = database.getReal("ksp_rtol")
            atol = database.getReal("ksp_atol")
            limit = database.getInt("ksp_max_it")
            while True:
                residual = self.operator.add_to(self.load.copy(), u, -1.0)
                self.preconditioner(residual, step)
                error = self.norm(step)
                size = self.norm(u + step)
                allowed = max(rtol * size, atol)
                if error <= allowed:
                    return Reason.CONVERGED_RTOL, iterations
                if last <= error <= ROUND_OFF * size:
                    return Reason.CONVERGED_STEP_LENGTH, iterations
                if iterations >= limit:
                    return Reason.DIVERGED_MAX_IT, iterations
                last = error

                imbalance = self.norm(residual)
                ksp.getOperators()[0].getPythonContext().scale = error / imbalance
                if ksp.getPC().getType() == PETSc.PC.Type.PYTHON:
                    ksp.getPC().getPythonContext().scale = imbalance / error
                reduction = SAFETY * allowed / error
                ksp.setTolerances(rtol=reduction, atol=0.0, max_it=limit - iterations)
                residual /= imbalance
                if from_sweep:
                    step /= error
                else:
                    step[:] = 0
                self._solve(ksp, residual, step)
                iterations += max(ksp.getIterationNumber() + from_sweep, 1)
                if ksp.getConvergedReason() < 0:
                    return ksp.getConvergedReason(), iterations
                u += error * step

    @contextmanager
    def _ksp(self, limit: int, defaults: dict) -> Iterator[PETSc.KSP]:
        """Make the outer KSP, and free it without a collective, which Ctrl-C would leave alone."""
        comm = self.operator.mesh.comm
        sizes = (self.u.size, self.global_size)
        restart = int(np.clip(BASIS_VALUES * comm.size // self.global_size, *RESTART))
        usual = {
            "ksp_type": "gmres" if self.preconditioner.mean.exact else "fgmres",
            "ksp_gmres_restart": min(restart, limit),
            "ksp_max_it": limit,
            "ksp_rtol": self.rtol,
            "ksp_atol": 0.0,
        }
        with ExitStack() as stack:
            stack.enter_context(plain_errors("petsc_options: the linear solve could not run"))
            stack.enter_context(self.options.in_petsc(usual | defaults))
            product = _Shell(self._multiply, self.u.shape)
            sweep = _Shell(self.preconditioner, self.u.shape)
            for shell in (product, sweep):  # A traceback can keep PETSc from letting go of them.
                stack.callback(delattr, shell, "function")
            matrix = PETSc.Mat().createPython((sizes, sizes), product, comm)
            stack.callback(matrix.destroy)
            ksp = PETSc.KSP().create(comm)
            stack.callback(ksp.destroy)
            ksp.setOptionsPrefix(self.options.prefix)
            ksp.setOperators(matrix)
            ksp.getPC().setType(PETSc.PC.Type.PYTHON)
            ksp.getPC().setPythonContext(sweep)
            ksp.setFromOptions()
            yield ksp

    def _solve(self, ksp: PETSc.KSP, right: np.ndarray, out: np.ndarray) -> None:
        comm = self.operator.mesh.comm
        sizes = (out.size, self.global_size)
        b = PETSc.Vec().createWithArray(right.reshape(-1), sizes, comm=comm)
        x = PETSc.Vec().createWithArray(out.reshape(-1), sizes, comm=comm)
        try:
            ksp.solve(b, x)
        finally:
            b.destroy()
            x.destroy()
        PETSc.garbage_cleanup(comm)

    def _multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0
        self.operator.add_to(out, x)

    def norm(self, modes: np.ndarray) -> float:
        """Return that of the coefficients on all ranks."""
        return total(self.operator.mesh.comm, np.vdot(modes, modes)) ** 0.5
