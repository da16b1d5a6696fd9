"""A function in V_h ⊗ Y^q: what the four steps of the loop pass from one to the next."""

from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np

from ..geometry.grid import Grid
from ..problem.equation import ConvectionDiffusion, read
from ..random.indices import IndexSet
from .discretisation import Discretisation
from .options import PREFIX, Options


@dataclass(frozen=True, eq=False, repr=False)
class Approximation:
    """u(x, ξ) = Σ_ν u_ν(x) Ψ_ν(ξ) on one mesh and index set.

    Attributes:
        space: The mesh, with the problem's matrices on it. Internal.
        indices: The index set.
        coefficients: The u_ν in an orthonormal basis, (indices, owned cells, size). Internal.
        iterations: How many the linear solve took; 0 for a guess.
    """

    space: Discretisation
    indices: IndexSet
    coefficients: np.ndarray
    iterations: int = 0

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The mesh."""
        return self.space.grid.mesh

    @property
    def num_cells(self) -> int:
        """The number of cells on all ranks."""
        return self.space.grid.num_cells

    @property
    def num_dofs(self) -> int:
        """The number of unknowns on all ranks."""
        return self.space.num_dofs * len(self.indices)

    def __repr__(self) -> str:
        """Summarise the approximation."""
        cells, degree = self.num_cells, self.space.degree
        return f"<Approximation: {cells} cells of degree {degree}, {len(self.indices)} indices>"


def discretise(
    problem: ConvectionDiffusion,
    indices: IndexSet | None = None,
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
    options = Options(degree, penalty, petsc_options, petsc_options_prefix, jit_options)
    model = read(problem)
    variables = model.variables
    if indices is None:
        firsts = [variables.of(source)[:1] for source in variables.inputs]
        indices = IndexSet.from_sparse((v,) for first in firsts for v in first)
    elif not isinstance(indices, IndexSet):
        raise TypeError(f"indices must be an IndexSet, not {type(indices).__name__}")
    elif indices.variables and indices.variables[-1] >= len(variables):
        raise ValueError(
            f"indices use {indices.variables[-1] + 1} variables; the problem has {len(variables)}"
        )
    space = Discretisation(model, Grid.first(model.comm, model.domain), options)
    return Approximation(space, indices, np.zeros((len(indices), *space.shape)))
