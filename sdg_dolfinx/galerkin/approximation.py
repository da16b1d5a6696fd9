"""A function in V_h ⊗ Y^q: what the four steps of the loop pass from one to the next."""

from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np

from ..chaos.indices import IndexSet
from ..fields.variables import Variables
from ..linalg.petsc_options import PREFIX, PetscOptions
from ..mesh.refined import RefinedMesh
from ..problem.checked import CheckedProblem
from ..problem.equation import ConvectionDiffusion, read
from .options import MAX_DEGREE_3D, Options
from .system import SpatialSystem


@dataclass(frozen=True, eq=False, repr=False)
class Approximation:
    """u(x, ξ) = Σ_ν u_ν(x) Ψ_ν(ξ) on one mesh and index set.

    Attributes:
        space: The mesh, with the problem's matrices on it. Internal.
        indices: The index set.
        coefficients: The u_ν in an orthonormal basis, (indices, owned cells, size). Internal.
        iterations: How many the linear solve took; 0 for a guess.
    """

    space: SpatialSystem
    indices: IndexSet
    coefficients: np.ndarray
    iterations: int = 0

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The mesh."""
        return self.space.mesh.dolfinx_mesh

    @property
    def num_cells(self) -> int:
        """The number of cells on all ranks."""
        return self.space.mesh.num_cells

    @property
    def num_dofs(self) -> int:
        """The number of unknowns on all ranks."""
        return self.space.num_dofs * len(self.indices)

    def __repr__(self) -> str:
        """Summarise the approximation."""
        cells = self.num_cells
        degree = self.space.degree
        return f"<Approximation: {cells} cells of degree {degree}, {len(self.indices)} indices>"


def discretise(
    problem: ConvectionDiffusion,
    indices: IndexSet | np.ndarray | None = None,
    *,
    degree: int = 2,
    penalty: float | None = None,
    petsc_options: dict[str, Any] | None = None,
    petsc_options_prefix: str = PREFIX,
    jit_options: dict[str, Any] | None = None,
) -> Approximation:
    """Return zero on the problem's mesh and an index set: the start of a loop (collective).

    The default index set holds the mean and the first term of each random input, as the paper's
    does. The other arguments are those of `solve`.
    """
    petsc = PetscOptions(petsc_options, petsc_options_prefix)
    options = Options(degree, penalty, petsc, jit_options)
    return first_approximation(read(problem), indices, options)


def first_approximation(
    checked: CheckedProblem,
    indices: IndexSet | np.ndarray | None,
    options: Options,
    mesh: RefinedMesh | None = None,
) -> Approximation:
    """Return the same for a problem that has been read, by default on its first mesh."""
    if checked.root.dim == 3 and options.degree > MAX_DEGREE_3D:
        raise ValueError(f"degree must be at most {MAX_DEGREE_3D} in 3D, not {options.degree}")
    first = _first_indices(checked.variables, indices)
    mesh = mesh or RefinedMesh.first(checked.comm, checked.root)
    space = SpatialSystem(checked, mesh, options)
    return Approximation(space, first, np.zeros((len(first), *space.shape)))


def _first_indices(variables: Variables, given: IndexSet | np.ndarray | None) -> IndexSet:
    if given is None:
        leading = [variables.of(source)[0] for source in variables.inputs if source.num_terms]
        return IndexSet.total_degree(len(leading), 1).renumbered(leading)
    indices = given if isinstance(given, IndexSet) else IndexSet.from_closed("indices", given)
    used = max(indices.variables, default=-1) + 1
    if used > len(variables):
        raise ValueError(f"indices use {used} variables; the problem has {len(variables)}")
    return indices
