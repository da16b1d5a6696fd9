"""SOLVE: the Galerkin solution on one mesh and index set."""

from threadpoolctl import ThreadpoolController

from .. import checks
from ..linalg.failures import LinearSolveError, reason_name
from ..linalg.gmres import gmres
from ..linalg.preconditioner import SWEEPS
from .approximation import Approximation
from .loads import load_on
from .positivity import check_positivity

FINEST = 1e-10  # A weak preconditioner tightens a tolerance no further: round-off would prevail.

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
    space = guess.space
    indices = guess.indices.sparse
    check_positivity(space, guess.indices)
    u = guess.coefficients.copy()
    operator = space.operator(indices, lazy=space.spares_matrices(indices))
    with space.options.petsc.in_petsc({"pc_sweep": SWEEPS[0]}) as database:
        sweep = checks.choice("petsc_options['pc_sweep']", database["pc_sweep"], SWEEPS)
    preconditioner = space.preconditioner(operator, indices, sweep)
    load = load_on(space, indices)
    rtol = max(rtol / space.weakness(indices), min(rtol, FINEST))
    reason, iterations = gmres(operator, preconditioner, load, u, rtol, space.options.petsc)
    space.options.petsc.warn_of_unused(space.mesh.comm)
    if reason < 0:
        raise LinearSolveError(
            f"the linear solve failed with {reason_name(reason)} after {iterations} iterations; "
            "the data may be too uncertain for the mean to precondition them, the penalty too "
            "small, or petsc_options too strict"
        )
    return Approximation(space, guess.indices, u, iterations)
