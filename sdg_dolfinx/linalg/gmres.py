"""GMRES, or the Krylov method that the user chooses, on a PETSc shell matrix."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..parallel import total
from .failures import plain_errors
from .kronecker import KroneckerSum
from .petsc_options import PetscOptions
from .preconditioner import Preconditioner
from .schur import Schur

MAX_ITERATIONS = 2000  # Velocities that change direction take hundreds; more means divergence.
BASIS_VALUES = 2**27  # A rank's GMRES basis grows to 1 GB before it restarts, ...
RESTART = (10, 300)  # ... within these bounds on its length.
METHOD_OPTIONS = {"ksp_type", "ksp_pc_side", "ksp_norm_type", "pc_type"}
# A sweep may raise the residual of data that span decades many times, which is no divergence.
FROM_GUESS = {"ksp_initial_guess_nonzero": True, "ksp_divtol": 1e300}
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
    settled = 0.25  # Of a solution: if a sweep would change no more, its size is about right.
    if not step <= settled * size:  # The sweep diverges, and so gives no scale.
        whole.u[:] = guess
        return whole.converge()
    del guess

    change[:] = 0
    reduced = _System(schur, by_mean, residual, change, whole.rtol, whole.options, size)
    reason, iterations = reduced.converge()
    if iterations:
        schur.complete(even + change, whole.load)
    return reason, 1 + iterations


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

    def converge(self) -> tuple[int, int]:
        """Run GMRES with the preconditioner on the left."""
        norm = self.norm(self.u)  # The guess gives the scale, which saves PETSc a sweep.
        defaults: dict[str, float] = {"ksp_atol": self.rtol * max(norm, self.size)}
        if norm:
            defaults["ksp_initial_guess_nonzero"] = True
            defaults["ksp_converged_use_initial_residual_norm"] = True
        with self._ksp(defaults) as ksp:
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
        safety = 0.5  # A correction aims at this much of the error that is allowed.
        round_off = 1e-6  # A relative error below this that a correction does not reduce is noise.
        with self._ksp(FROM_GUESS if from_sweep else {}) as ksp:
            database = PETSc.Options(self.options.prefix)  # Not every method reads these.
            rtol = database.getReal("ksp_rtol")
            atol = database.getReal("ksp_atol")
            limit = database.getInt("ksp_max_it")
            if limit < 0:  # "unlimited"
                limit = np.iinfo(np.int32).max
            while True:
                residual = self.operator.add_to(self.load.copy(), u, -1.0)
                self.preconditioner(residual, step)
                error = self.norm(step)
                size = self.norm(u + step)
                allowed = max(rtol * size, atol)
                if error <= allowed:
                    return Reason.CONVERGED_RTOL, iterations
                if last <= error <= round_off * size:
                    return Reason.CONVERGED_STEP_LENGTH, iterations
                if iterations >= limit:
                    return Reason.DIVERGED_MAX_IT, iterations
                last = error

                imbalance = self.norm(residual)
                ksp.getOperators()[0].getPythonContext().scale = error / imbalance
                if ksp.getPC().getType() == PETSc.PC.Type.PYTHON:
                    ksp.getPC().getPythonContext().scale = imbalance / error
                reduction = safety * allowed / error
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
    def _ksp(self, defaults: dict) -> Iterator[PETSc.KSP]:
        """Make the outer KSP, and free it without a collective, which Ctrl-C would leave alone."""
        comm = self.operator.mesh.comm
        sizes = (self.u.size, self.global_size)
        restart = int(np.clip(BASIS_VALUES * comm.size // self.global_size, *RESTART))
        usual = {
            "ksp_type": "gmres" if self.preconditioner.mean.exact else "fgmres",
            "ksp_gmres_restart": restart,
            "ksp_max_it": MAX_ITERATIONS,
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
