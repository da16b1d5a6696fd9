"""SOLVE: the Galerkin solution on one mesh and index set."""

from threadpoolctl import ThreadpoolController

from .. import checks
from ..policy.solvers import SOLVERS
from .approximation import Approximation
from .linear_system import LinearSystem
from .loads import load_on
from .positivity import check_positivity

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
    space.expect(SOLVERS.solves_for(len(indices)))
    system = LinearSystem.of(space, indices, lazy=space.spares_matrices(indices))
    # A weak preconditioner tightens the tolerance, but not so far that round-off would prevail.
    rtol = max(rtol / space.weakness(indices), min(rtol, 1e-10))
    u, iterations = system.solve(load_on(space, indices), rtol, guess.coefficients)
    space.options.petsc.warn_of_unused(space.mesh.comm)
    return Approximation(space, guess.indices, u, iterations)
