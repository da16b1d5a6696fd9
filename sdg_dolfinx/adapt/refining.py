"""REFINE: the next mesh and index set, with the last solution as the guess on them."""

from dataclasses import dataclass

import numpy as np

from ..chaos.indices import IndexSet
from ..estimators.budget import Part
from ..estimators.estimate import Estimate, check_approximation
from ..galerkin.approximation import Approximation
from ..galerkin.system import SpatialSystem
from ..linalg.kernels.copies import padded
from ..mesh.cutting.singular import graded_towards, room_for_rings, singular_in
from ..mesh.cutting.splitting import Pieces
from ..mesh.refined import RefinedMesh
from ..mesh.refinement import Subdivision, halved_pieces, smallest_size
from ..parallel import together, total
from ..problem.features.interfaces import cut_at_jumps, halved_where_rough
from .marking import Marking
from .stretching.stretch import stretched


@dataclass(frozen=True, eq=False)
class Enlargement:
    """The next mesh and index set, before anything of their product's size is allocated.

    Attributes:
        mesh: The mesh.
        indices: The index set; it begins with the last one.
        refinement: Leads to the mesh, or is None if the mesh stands.
    """

    mesh: RefinedMesh
    indices: IndexSet
    refinement: Subdivision | None

    def carry(self, u: Approximation) -> Approximation:
        """Return the same function on the new mesh and index set (collective)."""
        space = u.space
        modes = u.coefficients
        if self.refinement:
            modes = self.refinement.carry(modes, space.degree)
            space = SpatialSystem(space.problem, self.mesh, space.options)
        return Approximation(space, self.indices, padded(modes, (len(self.indices), *space.shape)))


def enlarged(u: Approximation, marking: Marking, stretching: Estimate | None = None) -> Enlargement:
    """Return the mesh and the index set that a marking asks for (collective).

    Cells are stretched only where the estimate that is given for `stretching` speaks for it.
    """
    mesh = u.space.mesh
    with together(mesh.comm):
        if not isinstance(marking, Marking):
            raise TypeError(f"marking must come from `mark`, not be {type(marking).__name__}")
        if np.shape(marking.cells) != (mesh.num_owned,):
            raise ValueError(
                f"marking.cells must be a mask of the {mesh.num_owned} owned cells of u, "
                f"but has the shape {np.shape(marking.cells)}"
            )
        variables = range(len(u.space.problem.variables))
        for index in marking.indices:
            if not all(variable in variables for variable in index):
                raise ValueError(f"marking.indices: {index} holds a variable that does not exist")
    indices = u.indices.enriched(tuple(sorted(index)) for index in marking.indices)
    if not total(mesh.comm, np.count_nonzero(marking.cells)):
        return Enlargement(mesh, indices, None)
    refinement = refinement_of(u.space, marking.cells, stretching)
    return Enlargement(refinement.mesh, indices, refinement)


def refinement_of(
    space: SpatialSystem, cells: np.ndarray, stretching: Estimate | None
) -> Subdivision:
    """Return the refinement of the marked owned cells; by default isotropic (collective)."""
    mesh = space.mesh
    if not stretching:
        return Subdivision(halved_pieces(mesh, cells))
    pieces = stretched(space, cells, stretching) if stretching.in_space else None
    pieces = pieces or halved_pieces(mesh, cells)
    budget = stretching.budget
    if budget.of(Part.SINGULAR).any():  # The error there falls too slowly by halving.
        singular = singular_in(mesh, space.problem.singular_points, cells)
        rings = room_for_rings(mesh, singular, smallest_size(mesh))
        pieces = graded_towards(pieces, singular, min(rings, 1))
    coefficients = space.problem.rough_coefficients
    pieces = cut_at_jumps(pieces, coefficients)
    if budget.share(Part.DATA) > 1:
        pieces = cut_at_jumps(halved_where_rough(pieces, coefficients, cells), coefficients)
    return Subdivision(pieces)


def fitted_to_interfaces(u: Approximation, max_dofs: int) -> Approximation:
    """Return the same function on the mesh that is cut where a coefficient jumps (collective)."""
    whole = Pieces.whole(u.space.mesh)
    pieces = cut_at_jumps(whole, u.space.problem.rough_coefficients)
    cells = total(u.space.mesh.comm, len(pieces.parents))
    if pieces is whole or cells * u.num_dofs > max_dofs * u.num_cells:
        return u
    refinement = Subdivision(pieces)
    return Enlargement(refinement.mesh, u.indices, refinement).carry(u)


def refine(u: Approximation, marking: Marking) -> Approximation:
    """Refine and rebalance the mesh, and enrich the index set, as marked (collective).

    Returns:
        The same function as `u` in the larger space: the guess for `solve_galerkin`.
    """
    check_approximation(u)
    return enlarged(u, marking).carry(u)
