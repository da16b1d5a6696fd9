"""The true errors of a solution on one rank, as `solution.error` defines them.

The package supplies only what gives the coefficients and the norm their meaning: the cells, the
basis, the penalty and averaging weight of each facet, and the weight near a jump of the data.
"""

from collections import Counter

import numpy as np

from sdg_dolfinx import discretise
from sdg_dolfinx.estimators.field_budget import Error
from sdg_dolfinx.galerkin.system import SpatialSystem
from sdg_dolfinx.mesh import simplex
from tests.irregular_meshes import rotation

from .elements import value
from .quadrature import on_edges, on_triangles

GAUSS_POINTS = 4  # On each piece, each way: exact for the square of a cubic.
INWARDS = 1e-9  # Of the way to the centroid: where a cell's own side of a datum is read.
TOUCHING = 1e-6  # Of the weight at the centroid: a vertex with less lies on a jump.


def true_error(problem, solution, truth, mean, angle=0.0):
    """Return the relative errors of a Solution of a problem whose data have the given mean.

    The problem may be turned by an angle against that mean and the truth.
    """
    count = max(GAUSS_POINTS, solution.degree + 1)
    if unknown := {(k,) for k in solution.indices.variables}.difference(truth.indices):
        raise ValueError(f"the true solution has too few terms: it lacks {min(unknown)}")
    lines = [axis.lines for axis in truth.axes]
    cells = _Cells(problem, solution, angle)
    total = Counter(error=truth.tail_energy, norm=truth.tail_energy)
    total.update(_in_cells(cells, truth, mean, on_triangles(cells.vertices, lines, count)))
    total.update(_on_boundary(cells, truth, mean, lines, count))
    total.update(_between_cells(cells, mean, count))
    if total["weight"]:  # The least ‖u − k‖² over the constants k.
        total["norm"] -= total["level"] ** 2 / total["weight"]
    return Error(
        mean=float(np.sqrt(total["mean"] / total["square"])),
        std=float(np.sqrt(total["std"] / total["variance"])),
        energy=float(np.sqrt(total["error"] / total["norm"])),
    )


class _Cells:
    """Evaluates a Solution."""

    def __init__(self, problem, u, angle):
        first = discretise(problem, degree=u.degree).space
        self.space = SpatialSystem(first.problem, u.refined_mesh, first.options)
        self.indices = u.indices.sparse
        self.vertices = u.refined_mesh.vertices @ rotation(2, angle).T
        self.centroids = self.vertices.mean(axis=1)
        self.jumps = u.jumps
        self.weights = self.jumps.weights(self.centroids)
        self._inverses = np.linalg.inv(self.vertices[:, 1:] - self.vertices[:, :1])
        self._coefficients = np.ascontiguousarray(u.coefficients.transpose(1, 2, 0))

    def __call__(self, cell, points):
        """Return the value and both derivatives of each mode, (3, points, indices)."""
        local = np.einsum("nx,nxr->nr", points - self.vertices[cell, 0], self._inverses[cell])
        barycentric = np.column_stack([1 - local.sum(axis=1), local])
        values = simplex.basis(self.space.degree, barycentric)
        slopes = simplex.basis(self.space.degree, barycentric, 1).transpose(1, 0, 2)
        shapes = np.concatenate([values[:, None], self._inverses[cell] @ slopes], axis=1)
        return (shapes @ self._coefficients[cell]).transpose(1, 0, 2)

    def edges(self, which):
        """Return the ends (facets, 2, 2) of some facets."""
        facets = self.space.mesh.facets
        corners = (facets.side[which, None] + [1, 2]) % 3
        return self.vertices[facets.cell[which, None], corners]

    def datum(self, datum, cell, points):
        """Return a datum at points on facets, from the side of `cell`."""
        return value(datum, (points + INWARDS * (self.centroids[cell] - points)).T)

    def energy_weights(self, cell, points):
        """Return the weight of the cell terms.

        The energy of u is infinite in a cell that touches a jump, whatever constant weights it.
        There the weight at the point takes over wherever it is the smaller.
        """
        weights = self.weights[cell]
        corners = self.jumps.weights(self.vertices.reshape(-1, 2)).reshape(-1, 3)
        touches = (corners.min(axis=1) < TOUCHING * self.weights)[cell]
        weights[touches] = np.minimum(weights[touches], self.jumps.weights(points[touches]))
        return weights


def _squares(modes):
    return np.einsum("...k,...k->...", modes, modes)


def _upwind(mean, ends, edge, points):
    """Return ½ |b·n|."""
    along = ends[:, 1] - ends[:, 0]
    tangent = (along / np.linalg.norm(along, axis=1)[:, None])[edge]
    b1, b2 = (value(b, points.T) for b in mean.velocity)
    return np.abs(b1 * tangent[:, 1] - b2 * tangent[:, 0]) / 2


def _in_cells(cells, truth, mean, rule):
    cell, points, dx = rule
    weighted = dx * cells.energy_weights(cell, points)
    a, c = value(mean.diffusion, points.T), np.maximum(value(mean.reaction, points.T), 0)
    energy = np.array([c * weighted, a * weighted, a * weighted])
    total = Counter()
    for rows, exact, rest in truth.sample(points, cells.indices):
        found, missed = cells(cell[rows], points[rows]), _squares(rest)
        variance = _squares(exact[0, :, 1:]) + missed[0]
        total.update(
            error=(energy[:, rows] * (_squares(exact - found) + missed)).sum(),
            norm=(energy[:, rows] * (_squares(exact) + missed)).sum(),
            level=energy[0, rows] @ exact[0, :, 0],
            weight=energy[0, rows].sum(),
            mean=dx[rows] @ (exact[0, :, 0] - found[0, :, 0]) ** 2,
            square=dx[rows] @ (exact[0, :, 0] ** 2 + variance),
            std=dx[rows] @ (np.sqrt(variance) - np.sqrt(_squares(found[0, :, 1:]))) ** 2,
            variance=dx[rows] @ variance,
        )
    return total


def _on_boundary(cells, truth, mean, lines, count):
    facets, scheme = cells.space.mesh.facets, cells.space.scheme
    ends = cells.edges(facets.boundary)
    edge, points, ds = on_edges(ends, lines, count)
    facet = facets.boundary.start + edge
    cell, fixed = facets.cell[facet], scheme["facet_is_dirichlet"][facet]
    ds = ds * cells.weights[cell]
    natural = ds * (_upwind(mean, ends, edge, points) + (1 - fixed) * value(mean.robin, points.T))
    penalty = fixed * scheme["facet_penalty"][facet] * cells.datum(mean.diffusion, cell, points)
    total = Counter()
    for rows, exact, rest in truth.sample(points, cells.indices):
        error = _squares(exact[0] - cells(cell[rows], points[rows])[0]) + _squares(rest[0])
        total.update(
            error=(natural[rows] + ds[rows] * penalty[rows]) @ error,
            norm=natural[rows] @ (_squares(exact[0]) + _squares(rest[0])),
            level=natural[rows] @ exact[0, :, 0],
            weight=natural[rows].sum(),
        )
    return total


def _between_cells(cells, mean, count):
    """The true solution is continuous, so the jumps of the error are those of u_h."""
    facets, scheme = cells.space.mesh.facets, cells.space.scheme
    ends = cells.edges(facets.interior)
    facet, points, ds = on_edges(ends, [np.empty(0)] * 2, count)
    sides = facets.cell[facet], facets.other_cell[facet]
    here, beyond = (cells.datum(mean.diffusion, cell, points) for cell in sides)
    omega = scheme["facet_weight"][facet]
    size = scheme["facet_penalty"][facet] * (omega * here + (1 - omega) * beyond)
    size += _upwind(mean, ends, facet, points)
    jumps = _squares(cells(sides[0], points)[0] - cells(sides[1], points)[0])
    return Counter(error=(ds * size * sum(cells.weights[cell] for cell in sides) / 2) @ jumps)
