"""Unstructured meshes of [-1, 1]^dim, and rotations that take their walls off the axes."""

from itertools import product

import basix.ufl
import dolfinx
import numpy as np
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

from sdg_dolfinx.mesh.partition import partitioner

JITTER = 0.33  # Of the spacing of the lattice.


def rotation(dim, angle):
    """Return the matrix that turns row vectors, in 3D about a skew axis."""
    axis = np.array([0, 0, 1]) if dim == 2 else np.array([1, 2, 2]) / 3
    return Rotation.from_rotvec(angle * axis).as_matrix()[:dim, :dim].T


def one_cell(comm, corners, degree=1):
    """Return the mesh of one triangle or tetrahedron, which ParMETIS would refuse to share out."""
    x = np.array(corners, dtype=float)
    shape = "tetrahedron" if len(x) == 4 else "triangle"
    element = basix.ufl.element("P", shape, degree, shape=x.shape[1:])
    here = slice(None if comm.rank == 0 else 0)
    cells = np.arange(len(x))[None][here]
    return dolfinx.mesh.create_mesh(comm, cells, element, x[here], partitioner(comm, len(cells)))


def unstructured(comm, dim, n, *, seed=0, angle=0.0, keep=None):
    """Return the Delaunay mesh of a jittered lattice, of the cells whose middles pass `keep`."""
    lattice = np.array(list(product(np.linspace(-1, 1, n + 1), repeat=dim)))
    shifts = np.random.default_rng(seed).uniform(-1, 1, lattice.shape) * JITTER * 2 / n
    points = lattice + shifts * (abs(lattice) < 1)
    cells = Delaunay(points).simplices
    cells = cells[abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-12]
    if keep:
        cells = cells[keep(points[cells].mean(axis=1).T)]
    used, cells = np.unique(cells, return_inverse=True)
    here = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("P", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    turned = points[used] @ rotation(dim, angle)
    return dolfinx.mesh.create_mesh(comm, cells.reshape(-1, dim + 1)[here], element, turned[here])


def wall(dim, angle, axis, position):
    """Return the marker of the wall that had a coordinate before the mesh was turned."""
    return lambda x: np.isclose(rotation(dim, angle)[axis] @ x[:dim], position)
