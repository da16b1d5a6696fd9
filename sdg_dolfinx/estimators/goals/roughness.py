"""What one more degree does not show of a diffusion that varies within the cells.

A solution of degree p follows the part of log a of degree p - 1. It takes the arithmetic mean of
the rest, which conducts too well in proportion to its variance. A rough field has much variance
beyond degree p too, so the richer solution keeps much of the error.
"""

import numpy as np

from ...galerkin.realisations import Draws
from ...galerkin.system import SpatialSystem
from ...mesh import simplex
from ...parallel import together, total
from ...problem.nonaffine.arithmetic import as_formula
from ...ratios import ratio


def unseen_errors(
    space: SpatialSystem, draws: Draws, seen: np.ndarray, norms: np.ndarray
) -> np.ndarray:
    """Return the errors that are left after one more degree has made some changes (collective).

    Args:
        space: The problem on a mesh.
        draws: Some points of the variables.
        seen: The sizes of those changes, (2, goals).
        norms: The sizes of the moments, (2, goals).
    """
    missed, kept = _variances_beyond(space, draws, (space.degree - 1, space.degree))
    # The changes may have other causes, and this one moves the diffusion by no more than `kept`.
    return np.minimum(ratio(kept, missed - kept) * seen, kept * norms)


def _variances_beyond(space: SpatialSystem, draws: Draws, degrees: tuple[int, ...]) -> list[float]:
    """Return the mean square of what polynomials of some degrees miss of log a - E[log a]."""
    mesh = space.mesh
    rule = space.data.rule
    nodes, weights = simplex.quadrature(mesh.dim, rule)
    points = space.data.quadrature_points("cells", rule)
    with together(mesh.comm):
        a = as_formula("diffusion", space.problem.data["diffusion"]).values(
            points, draws.count, draws.values
        )
    traces = a[:, :: mesh.dim + 1, : mesh.num_owned].sum(axis=1)  # (draws, owned cells, points)
    logarithms = np.log(traces.clip(min=np.finfo(float).tiny))
    logarithms -= logarithms.mean(axis=0)
    shares = mesh.volumes[: mesh.num_owned] / mesh.root.measure
    squares = []
    for degree in degrees:
        fit = simplex.projector(mesh.dim, degree, rule) @ simplex.basis(degree, nodes).T
        by_cell = np.average((logarithms - logarithms @ fit) ** 2, axis=-1, weights=weights)
        squares.append(by_cell.mean(axis=0) @ shares)
    return total(mesh.comm, squares).tolist()
