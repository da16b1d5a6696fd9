"""Where degree p errs, as a solution of degree p + 1 shows it. Everything is collective.

Let ũ be the part of u of the highest degree, and ε(u) = |ũ · K ũ| on a cell, summed over the times.
A goal with the adjoint z has the error ũ · K z̃, of which a cell holds at most about √(ε(u) ε(z)).
"""

import numpy as np

from ..galerkin.symbols import FormData
from ..galerkin.system import SpatialSystem
from ..mesh import simplex
from ..parallel import total
from ..problem.stages.model import Model
from ..problem.stages.schedules import ALWAYS
from ..ratios import ratios
from .krylov import Pencil, evolve

ADJOINT_RTOL = 0.02  # The adjoints only say where the error is made.


def roughness(pencil: Pencil, space: SpatialSystem, functions: np.ndarray) -> np.ndarray:
    """Return ε (owned cells,) of functions (times, ..., owned cells, size)."""
    found = np.zeros(space.shape[0])
    for top in _tops(space, functions):
        image = pencil.stiffness(top.reshape(1, -1)).reshape(top.shape)
        found += np.abs((top * image).sum(axis=-1).sum(axis=tuple(range(top.ndim - 2))))
    return found


def missed_layers(
    space: SpatialSystem, data: FormData, u: np.ndarray, g: np.ndarray, *, in_energy: bool = False
) -> np.ndarray:
    """Return the squared L² norms (..., owned cells) of outflow layers that every degree misses.

    The scheme leaves u (..., owned cells, size) off the Dirichlet value g (..., boundary facets,
    size). The layer that closes that gap has the width δ = a / b·n, and holds ∫ (u − g)² δ / 2 ds.
    In energy it holds ∫ (u − g)² b·n / 2 ds, however thin it is.
    """
    mesh = space.mesh
    found = np.zeros(u.shape[:-1])
    if "facet_velocity" not in data:
        return found
    on_boundary = mesh.facets.boundary
    cell, side = mesh.facets.cell[on_boundary], mesh.facets.side[on_boundary]
    _, weights = simplex.quadrature(mesh.dim - 1, 2 * space.degree)
    traces = simplex.traces(mesh.dim, space.degree, 2 * space.degree)[side]
    a = space.data.across(data["diffusion"], mesh.facets.cell)[on_boundary]
    a, bn, gap = (
        np.einsum("fpk,...fk->...fp", traces, coefficients)
        for coefficients in (a, data["facet_velocity"][on_boundary], u[..., cell, :] - g)
    )
    widths = np.minimum(ratios(a.clip(0), bn), mesh.heights[cell, side, None])
    widths = bn.clip(0) if in_energy else widths
    areas = space.scheme["facet_is_dirichlet"][on_boundary] * mesh.areas[cell, side]
    np.add.at(found.T, cell, (areas * (gap**2 * widths @ weights) / 2).T)
    return found


def error_shares(
    model: Model,
    space: SpatialSystem,
    pencil: Pencil,
    adjoint: Pencil,
    course: np.ndarray,
    loads: np.ndarray,
) -> np.ndarray:
    """Return the share of each owned cell in the error of each goal, or else in that of the field.

    For a field, half goes by where the error is made, and half by where it ends up in L².

    Args:
        model: The problem.
        space: Of degree p + 1.
        pencil: The system there.
        adjoint: Its transpose.
        course: The solution at some times, (times, ..., owned cells, size).
        loads: Of the goals' adjoints, (goals, ..., owned cells, size).
    """
    comm = space.mesh.comm

    def normalised(by_cell: np.ndarray) -> np.ndarray:
        return ratios(by_cell, total(comm, by_cell.sum()))

    made = roughness(pencil, space, course)
    if not len(loads):
        squares = space.squared_norms(_tops(space, course))
        found = squares.sum(axis=tuple(range(squares.ndim - 1)))
        return (normalised(made) + normalised(found))[None] / 2
    shares = []
    for load in loads:
        z = _adjoints(model, adjoint, load.reshape(1, -1))
        felt = roughness(pencil, space, z.reshape(len(z), *load.shape))
        shares.append(normalised(np.sqrt(made * felt)))
    return np.array(shares)


def _adjoints(model: Model, adjoint: Pencil, load: np.ndarray, count: int = 16) -> np.ndarray:
    """Return the steady adjoint, or its changes over `count` equal spans of time."""
    if not model.evolution:
        return adjoint.solve(load, 0)
    times = np.linspace(0, model.evolution.times[-1] or 1, count + 1)[1:]
    found = evolve(adjoint, [load], [ALWAYS], times, ADJOINT_RTOL)
    return np.diff((found.at(times) @ found.basis)[0], axis=0, prepend=0)


def _tops(space: SpatialSystem, functions: np.ndarray) -> np.ndarray:
    tops = functions.copy()
    tops[..., : simplex.basis_size(space.mesh.dim, space.degree - 1)] = 0
    return tops
