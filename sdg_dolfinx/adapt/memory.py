"""Foresees whether a step fits in memory, so that a run can end with its last solution."""

from collections import Counter

from ..chaos.indices import IndexSet
from ..galerkin.system import SpatialSystem
from ..linalg.free_memory import BYTES_PER_VALUE
from ..linalg.mean.mean_solver import factor_values, is_iterated
from ..mesh.simplex import basis_size

VECTORS = 16  # Arrays of the solution's size that GMRES and the estimator hold, at degree p.
FINE_VECTORS = 6  # And at degree p + 1.
TERMS_PER_INDEX = 4  # About so many matrices for each index, if the data are not affine.
MEAN_COPIES = 8  # Of a mean matrix, on its way through PETSc to the direct solver.
ITERATED_COPIES = 4  # The same, if the package iterates with it.
KEPT = 0.5  # Of a step's needs: what is still held when it ends, and is freed for the next.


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
    if space.problem.nonaffine:
        variables = assembled = fine_assembled = max(variables, TERMS_PER_INDEX * len(indices))

    # Values for each cell.
    vectors = len(indices) * (VECTORS * n + FINE_VECTORS * m)
    blocks = dim + 2  # In a row of a matrix: the cell and its neighbours.
    matrices = blocks * (n**2 * assembled + m**2 * fine_assembled)
    data = variables * (2 * dim + 1) * (2 * n + m)  # As projected, with the KL window.
    solvers = _mean_solver(space, cells, n) + _mean_solver(space, cells, m)
    return BYTES_PER_VALUE * (cells * (vectors + matrices + data) + solvers)


def _mean_solver(space: SpatialSystem, cells: int, size: int) -> float:
    """Return roughly the values that a mean matrix and its solver take, for blocks of a size."""
    dim = space.mesh.dim
    petsc = space.options.petsc
    matrix = cells * (dim + 2) * size**2
    if is_iterated(dim, cells * size, petsc):  # Factors then take over only if they fit.
        return ITERATED_COPIES * matrix
    is_direct = "lu" in str((petsc.given or {}).get("mean_pc_type", "lu")).split()
    return MEAN_COPIES * matrix + factor_values(dim, cells, size) * is_direct
