"""REFINE: the next mesh and index set, with the last solution as the guess on them."""

from dataclasses import dataclass

import numpy as np

from ..galerkin.approximation import Approximation
from ..galerkin.discretisation import Discretisation
from ..geometry.grid import Grid
from ..geometry.refinement import Refinement
from ..parallel import together, total
from ..random.indices import IndexSet
from .marking import Marking


@dataclass(frozen=True, eq=False)
class Proposal:
    """The next mesh and index set, before anything of their product's size is allocated.

    Attributes:
        grid: The mesh.
        indices: The index set; it begins with the last one.
        refinement: Leads to the mesh, or is None if the mesh stands.
    """

    grid: Grid
    indices: IndexSet
    refinement: Refinement | None

    def carry(self, u: Approximation) -> Approximation:
        """Return the same function on the new mesh and index set (collective)."""
        space, modes = u.space, u.coefficients
        if self.refinement:
            modes = self.refinement.carry(modes, space.degree)
            space = Discretisation(space.model, self.grid, space.options)
        coefficients = np.zeros((len(self.indices), *space.shape))
        coefficients[: len(modes)] = modes
        return Approximation(space, self.indices, coefficients)


def propose(u: Approximation, marking: Marking) -> Proposal:
    """Return the mesh and the index set that a marking asks for (collective)."""
    grid = u.space.grid
    with together(grid.comm):
        if not isinstance(marking, Marking):
            raise TypeError(f"marking must come from `mark`, not be {type(marking).__name__}")
        if np.shape(marking.cells) != (grid.num_owned,):
            raise ValueError(
                f"marking.cells must be a mask of the {grid.num_owned} owned cells of u, "
                f"but has the shape {np.shape(marking.cells)}"
            )
        variables = range(len(u.space.model.variables))
        if unknown := [i for i in marking.indices if not all(v in variables for v in i)]:
            raise ValueError(f"marking.indices: {unknown[0]} holds a variable that does not exist")
    indices = u.indices.enriched(tuple(sorted(index)) for index in marking.indices)
    if not total(grid.comm, np.count_nonzero(marking.cells)):
        return Proposal(grid, indices, None)
    refinement = Refinement(grid, marking.cells)
    return Proposal(refinement.grid, indices, refinement)


def refine(u: Approximation, marking: Marking) -> Approximation:
    """Refine and rebalance the mesh, and enrich the index set, as marked (collective).

    Returns:
        The same function as `u` in the larger space: the guess for `solve_galerkin`.
    """
    if not isinstance(u, Approximation):
        raise TypeError(f"u must come from `solve_galerkin`, not be {type(u).__name__}")
    return propose(u, marking).carry(u)
