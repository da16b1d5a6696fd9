"""Finds the cells that hold given points, in the same way on any number of ranks."""

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

from ..parallel import total
from ..policy.machine import HELD_VALUES
from . import simplex
from .points import barycentric_gradients
from .refined import RefinedMesh
from .root import as_dolfinx_points

ROUND_OFF = 16  # Spacings of the largest coordinate within which a point lies on a facet.
MARGIN = 1e-10  # Of the domain: a point this little outside it was meant to be on the boundary.


@dataclass(frozen=True, eq=False)
class Location:
    """Pairs of a point and an owned cell that holds it; a point on a facet is in several.

    Attributes:
        mesh: The mesh.
        point: The point of each pair, (pairs,).
        cell: Its cell, (pairs,).
        barycentric: Its coordinates there, (pairs, dim + 1).
        counts: The number of cells on all ranks that hold each point, (points,); 0 outside.
    """

    mesh: RefinedMesh
    point: np.ndarray
    cell: np.ndarray
    barycentric: np.ndarray
    counts: np.ndarray

    def values(self, coefficients: np.ndarray, degree: int) -> np.ndarray:
        """Return polynomials (modes, owned cells, size) as (modes, points) (collective).

        Where cells meet, their values are averaged. Outside the mesh they are NaN.
        """
        sums = np.zeros((len(self.counts), len(coefficients)))
        modes, _, size = coefficients.shape
        step = max(1, HELD_VALUES // (modes * size))
        for start in range(0, len(self.cell), step):
            part = slice(start, start + step)
            basis = simplex.basis(degree, self.barycentric[part])
            values = np.einsum("mpk,pk->pm", coefficients[:, self.cell[part]], basis)
            np.add.at(sums, self.point[part], values)
        return total(self.mesh.comm, sums.T) / np.where(self.counts > 0, self.counts, np.nan)


def locate(mesh: RefinedMesh, points: np.ndarray) -> Location:
    """Locate points (n, dim), which are the same on every rank (collective)."""
    round_off = ROUND_OFF * mesh.root.spacing
    margin = max(MARGIN * mesh.root.diameter, round_off)
    point, cell = _candidates(mesh, points, margin + round_off)

    vertices = mesh.vertices[cell]
    gradients = barycentric_gradients(vertices)
    barycentric = np.einsum("pva,pa->pv", gradients, points[point] - vertices[:, 0])
    barycentric[:, 0] += 1
    inverse_heights = np.linalg.norm(gradients, axis=2)
    beyond = (-barycentric / inverse_heights).max(axis=1, initial=0)  # Distance past a facet.

    nearest = np.full(len(points), np.inf)
    np.minimum.at(nearest, point, beyond)
    mesh.comm.Allreduce(MPI.IN_PLACE, nearest, op=MPI.MIN)
    holds = (nearest[point] <= margin) & (beyond <= nearest[point] + round_off)
    counts = total(mesh.comm, np.bincount(point[holds], minlength=len(points)))
    return Location(mesh, point[holds], cell[holds], barycentric[holds], counts)


def _candidates(
    mesh: RefinedMesh, points: np.ndarray, padding: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of a point and an owned cell whose padded box holds it."""
    owned = np.arange(mesh.num_owned, dtype=np.int32)
    tree = dolfinx.geometry.bb_tree(mesh.dolfinx_mesh, mesh.dim, padding=padding, entities=owned)
    if not (len(points) and len(owned)):
        return owned[:0], owned[:0]
    x = np.ascontiguousarray(as_dolfinx_points(points).T)
    found = dolfinx.geometry.compute_collisions_points(tree, x)
    return np.repeat(np.arange(len(points)), np.diff(found.offsets)), found.array.copy()
