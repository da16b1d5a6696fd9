"""`solve`: runs the adaptive loop, and looks after progress, checkpoints and the result."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from . import checks
from .adapt import history as histories
from .adapt.marking import REFINEMENTS, check_marking
from .adapt.memory import check_first_step
from .adapt.methods.choice import METHODS, Start, run
from .adapt.reference_error import Reference
from .adapt.refining import fitted_to_interfaces
from .adapt.step import Continued, ConvergenceWarning, Settings, Step, Stopped
from .chaos.indices import IndexSet
from .estimators.budget import Tolerance
from .estimators.goals.definitions import Arrival, Goal, goals_of
from .galerkin.approximation import first_approximation
from .galerkin.assembly import JIT_OPTIONS
from .galerkin.balance.divergence import warn_of_lost_mass
from .galerkin.options import Options
from .galerkin.solver import one_thread
from .galerkin.system import SpatialSystem
from .io.checkpoint import Checkpoint
from .linalg.kernels.form_cache import compiling_ahead
from .linalg.kernels.notice import Notice
from .linalg.petsc_options import PREFIX, PetscOptions
from .parallel import together, total
from .problem.equation import ConvectionDiffusion
from .problem.stages.model import Model, read_model
from .problem.stages.schedules import checked_times
from .progress import reporting
from .results.in_time.frames import frames_of
from .sampling.ensemble import Ensemble
from .solution import Series, Solution, of_frames
from .staged.dispatch import is_staged, staged_steps
from .targets.field_target import ESTIMATORS, FieldTarget
from .targets.goal_target import GoalTarget
from .targets.usual_forms import usual_forms


def solve(
    problem: ConvectionDiffusion,
    *,
    times: Any = None,
    degree: int = 2,
    indices: IndexSet | np.ndarray | None = None,
    rtol: float = 1e-2,
    atol: float = 0,
    target: str | Goal | Sequence[Goal] = "moments",
    method: str = "auto",
    seed: int = 0,
    estimator: str = "hierarchical",
    refinement: str = "auto",
    theta_h: float = 0.5,
    theta_q: float = 0.5,
    penalty: float | None = None,
    max_dofs: int = 10**7,
    checkpoint: str | PathLike[str] | None = None,
    callback: Callable[[Any], Any] | None = None,
    progress: bool | None = None,
    strategy: str = "adaptive",
    reference: bool = False,
    petsc_options: dict[str, Any] | None = None,
    petsc_options_prefix: str = PREFIX,
    jit_options: dict[str, Any] | None = None,
) -> Any:
    """Refine the mesh and enrich the index set until the error is within tolerance (collective).

    Args:
        problem: The problem. Its mesh is the first one, and is not changed.
        times: Those at which the solution is wanted, ascending; None for the steady problem. Each
            error is then relative to the largest value of its norm over them.
        degree: The polynomial degree in space: 1 to 5 in 2D, and 1 to 3 in 3D.
        indices: The index set to start from: an `IndexSet`, or a downward-closed array as
            `chaospy.glexindex` gives. By default, the mean and the first term of each input.
        rtol: An error is within tolerance if it is at most max(atol, rtol × norm).
        atol: See `rtol`. If both are 0, the run goes on up to `max_dofs`.
        target: "moments" for the L² errors of mean and standard deviation, "energy", or a goal or
            a list of goals: `PointValue`, `Integral`, `Flux`, `Probability`.
        method: "galerkin", "sampling", or "auto", which starts with the first and changes to the
            second if that will be quicker, or if a Galerkin solve fails.
        seed: Fixes the points of sampling, and of the check before a Galerkin run converges.
        estimator: "hierarchical", or the paper's "residual" or "printed", which imply "energy".
        refinement: "auto" stretches cells where that pays; "isotropic" never does, and neither do
            the paper's estimators.
        theta_h: The share of the squared spatial error that a step usually refines.
        theta_q: The share of the squared stochastic error that a step adds indices for; more
            if the tolerance needs them on any mesh.
        penalty: σ of the paper's penalty σ/h_E. By default it follows the shape of the cells.
        max_dofs: No step with more unknowns is started.
        checkpoint: A file that is saved after each step, and resumed from if it exists.
        callback: Called on every rank with each step's `Solution`. Returning True ends the run.
        progress: Whether rank 0 prints a line for each step; by default in terminals and notebooks.
            It then also says when the run is compiling.
        strategy: "adaptive", or the paper's "uniform" refinement and enrichment.
        reference: Whether to fill `reference_error` and `effectivity` in the history. That takes
            one more solve, on the last mesh refined uniformly and beyond `max_dofs`.
        petsc_options: For the outer KSP, and with the prefix "mean_" for the mean solver.
        petsc_options_prefix: Of those options in PETSc's database.
        jit_options: For the form compiler, as DOLFINx takes them.

    Returns:
        The last step's `Solution`; with `times`, its `Series`. If it is not `converged`, `reason`
        says why, and so does a `ConvergenceWarning`.

    Raises:
        LinearSolveError: A linear solve failed.
    """
    check_marking(theta_h, theta_q, strategy)
    checks.choice("refinement", refinement, REFINEMENTS)
    goals = goals_of(target)
    tolerance = Tolerance(rtol, atol)
    checks.choice("estimator", estimator, ESTIMATORS)
    served = (
        GoalTarget(goals, tolerance) if goals else FieldTarget(str(target), tolerance, estimator)
    )
    max_dofs = checks.integer("max_dofs", max_dofs, 1)
    seed = checks.integer("seed", seed, 0)
    settings = Settings(served, theta_h, theta_q, strategy, refinement, max_dofs, seed)
    _check_reporting(callback, progress, reference)

    times = None if times is None else checked_times("times", times)
    if times is None and any(isinstance(goal, Arrival) for goal in goals):
        raise ValueError("target holds an Arrival, but there are no times: give `times`")
    options = Options(
        degree, penalty, PetscOptions(petsc_options, petsc_options_prefix), jit_options
    )
    model = read_model(problem, times)
    method = _served_method(method, estimator, strategy, reference, bool(goals), model)

    u = first_approximation(model.last, indices, options)
    if isinstance(served, GoalTarget):
        served.functionals(u.space)  # Refuses goals that are not in the mesh.
    comm = u.space.mesh.comm
    saved = None if checkpoint is None else Checkpoint(checkpoint, u, model)
    start = saved.resume() if saved else None
    if not start:
        check_first_step(u, max_dofs)
        may_cut = (estimator, strategy, refinement) == ("hierarchical", "adaptive", "auto")
        start = Start(fitted_to_interfaces(u, max_dofs) if may_cut else u, histories.empty())
    if is_staged(model, settings, method) and not start.design:
        steps = staged_steps(problem, model, start, settings, method)
        foreseen = []
    else:
        steps = run(start, settings, method)
        foreseen = usual_forms(u.space) if estimator == "hierarchical" else []
    del u, start  # No mesh outlives its step.

    shown = comm.rank == 0 and (_is_interactive() if progress is None else progress)
    earlier = Reference(theta_q) if reference else None
    notice = Notice(is_due=shown)
    with notice.listening(), compiling_ahead(comm, foreseen, JIT_OPTIONS | dict(jit_options or {})):
        last = _follow(steps, _Observers(comm, settings, shown, notice, earlier, saved, callback))
    if earlier:
        last = replace(last, history=histories.compared(last.history, earlier.errors(last)))
    if isinstance(last.outcome, Stopped) and tolerance:
        message = f"the tolerance was not met: {last.outcome.reason}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    solution = one_thread(_result)(last, settings)
    if tolerance and isinstance(solution, Solution) and not model.flows:
        space = last.estimate.approximation.space
        if space.mesh is not solution.refined_mesh:
            space = SpatialSystem(model.last, solution.refined_mesh, options)
        warn_of_lost_mass(space, solution.coefficients[0], tolerance.rtol or 1e-2)
        del space
    del steps, last, earlier, saved, settings, served
    PETSc.garbage_cleanup(comm)  # On several ranks, the last factors would outlive the run.
    return solution


@dataclass(frozen=True)
class _Observers:
    """All that wants to see each step."""

    comm: MPI.Comm
    settings: Settings
    progress: bool
    notice: Notice
    reference: Reference | None
    checkpoint: Checkpoint | None
    callback: Callable[[Any], Any] | None

    def attend(self, step: Step) -> bool:
        """Report and save a step, and return whether the callback asks to stop (collective)."""
        if self.progress:
            print(_progress_line(step), flush=True)
            self.notice.is_due = True
        if self.reference:
            self.reference.record(step)
        if not (self.checkpoint or self.callback):
            return False
        solution = one_thread(_result)(step, self.settings)
        if self.checkpoint:
            u = step.estimate.approximation
            self.checkpoint.save(solution, u.design if isinstance(u, Ensemble) else None)
        if not self.callback:
            return False
        with together(self.comm):
            answer = self.callback(solution)
        return total(self.comm, isinstance(answer, bool | np.bool_) and answer) > 0


def _result(step: Step, settings: Settings) -> Solution | Series:
    return of_frames(frames_of(step, settings))


def _follow(steps: Iterator[Step], observers: _Observers) -> Step:
    """Show each step to the observers, and return the last."""
    while True:
        with reporting(observers.progress):
            step = one_thread(next)(steps)
        stopped = observers.attend(step)
        if not isinstance(step.outcome, Continued):
            return step
        if stopped:
            return replace(step, outcome=Stopped("the callback ended the run"))
        del step  # Frees its mesh before the next is factorised.


def _check_reporting(callback: Any, progress: Any, reference: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of a Solution, not {callback!r}")
    for name, flag in (("progress", progress), ("reference", reference)):
        if not isinstance(flag, bool | np.bool_ | None):
            raise TypeError(f"{name} must be True or False, not {flag!r}")


def _served_method(
    method: str, estimator: str, strategy: str, reference: bool, has_goals: bool, model: Model
) -> str:
    """Return the method, as far as the paper's options leave a choice."""
    checks.choice("method", method, METHODS)
    of_paper = {
        f"estimator={estimator!r}": estimator != "hierarchical",
        f"strategy={strategy!r}": strategy != "adaptive",
        "reference=True": reference,
    }
    given = [option for option, is_given in of_paper.items() if is_given]
    if given and has_goals:
        raise ValueError(f"a goal as target does not go with {given[0]}, which is for whole fields")
    if given and len(model.problems) > 1:
        raise ValueError(f"{given[0]} does not go with `times`, nor with an unsolved flux_field")
    if given and method == "sampling":
        raise ValueError(f"method='sampling' does not go with {given[0]}, which is for polynomials")
    return "galerkin" if given else method


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stdout is not None and sys.stdout.isatty())


def _progress_line(step: Step) -> str:
    row = step.history[-1]
    modes = f"{row.samples:>5,} samples" if row.samples else f"{row.num_indices:>5,} indices"
    sizes = f"{row.cells:>7,} cells  {modes}  {row.dofs:>10,} unknowns"
    errors = step.estimate.budget.describe()
    line = f"step {row.step:>2}  {sizes}  error: {errors}  {row.seconds:.1f} s"
    return f"{line}  ({step.remark})" if step.remark else line
