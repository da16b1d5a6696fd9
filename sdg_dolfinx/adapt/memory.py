"""Foresees whether a step fits in memory and in `max_dofs`, so that a run can end well."""

from collections import Counter

from ..chaos.indices import IndexSet
from ..galerkin.approximation import Approximation
from ..galerkin.system import SpatialSystem
from ..linalg.free_memory import BYTES_PER_VALUE, shortage
from ..linalg.mean.mean_solver import factor_values, is_iterated, starts_iterating
from ..mesh.simplex import basis_size
from ..policy.solvers import SOLVERS
from .step import Stopped


def check_first_step(u: Approximation, max_dofs: int) -> None:
    """Refuse a first step that is too large, as there is no solution to end with (collective)."""
    mesh = u.space.mesh
    if u.num_dofs > max_dofs:
        raise ValueError(f"max_dofs is {max_dofs:,}, but the first step has {u.num_dofs:,}")
    if lacking := shortage(mesh.comm, needed(u.space, mesh.num_cells, u.indices)):
        raise MemoryError(f"the first step needs {lacking}; start from a coarser mesh")


def over_budget(dofs: int, max_dofs: int) -> Stopped | None:
    """Return the end of a run whose next step has too many unknowns."""
    if dofs <= max_dofs:
        return None
    return Stopped(f"the next step has {dofs:,} unknowns, more than max_dofs={max_dofs:,}")


def over_memory(
    space: SpatialSystem, held: IndexSet, cells: int, indices: IndexSet, enriched: bool = True
) -> Stopped | None:
    """Return the end of a run whose next step does not fit in memory (collective).

    The present step, on the `held` indices, still holds about half of what it needed, and frees it.
    """
    freed = needed(space, space.mesh.num_cells, held, enriched) / 2
    lacking = shortage(space.mesh.comm, needed(space, cells, indices, enriched) - freed)
    return Stopped(f"the next step needs {lacking}") if lacking else None


def needed(space: SpatialSystem, cells: int, indices: IndexSet, enriched: bool = True) -> float:
    """Return roughly the bytes of a step on all ranks, with or without a solve at degree p + 1."""
    dim = space.mesh.dim
    variables = len(indices.variables)
    n = basis_size(dim, space.degree)
    m = basis_size(dim, space.degree + 1) * enriched
    uses = Counter(variable for index in indices.sparse for variable in set(index))
    assembled = variables
    if is_iterated(dim, cells * n, space.options.petsc):
        assembled = sum(2 * count >= n for count in uses.values())  # The others stay matrix-free.
    fine_assembled = sum(2 * count >= m for count in uses.values())
    if not space.problem.is_affine:
        variables = assembled = fine_assembled = max(variables, 4 * len(indices))  # About.

    # Values for each cell.
    vectors = len(indices) * (16 * n + 6 * m)  # GMRES and the estimator hold so many.
    blocks = dim + 2  # In a row of a matrix: the cell and its neighbours.
    matrices = blocks * (n**2 * assembled + m**2 * fine_assembled)
    data = variables * (2 * dim + 1) * (2 * n + m)  # As projected, with the KL window.
    solves = SOLVERS.solves_for(len(indices))
    solvers = _mean_solver(space, cells, n, solves) + _mean_solver(space, cells, m, solves)
    return BYTES_PER_VALUE * (cells * (vectors + matrices + data) + solvers)


def _mean_solver(space: SpatialSystem, cells: int, size: int, solves: int) -> float:
    """Return roughly the values that a mean matrix and its solver take, for blocks of a size.

    It is copied four times on its way through PETSc to an iteration, and eight to a direct solver.
    """
    dim = space.mesh.dim
    petsc = space.options.petsc
    matrix = cells * (dim + 2) * size**2
    if starts_iterating(dim, cells, size, petsc, solves):  # Factors take over only if they fit.
        return 4 * matrix
    is_direct = "lu" in str((petsc.given or {}).get("mean_pc_type", "lu")).split()
    return 8 * matrix + factor_values(dim, cells, size) * is_direct
