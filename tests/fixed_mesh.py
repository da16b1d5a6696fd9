"""Solving on a given mesh and index set, and reading values off the result."""

from mpi4py import MPI

import dolfinx
import numpy as np

import sdg_dolfinx as sdg
from sdg_dolfinx.galerkin.approximation import Approximation
from sdg_dolfinx.galerkin.system import SpatialSystem
from sdg_dolfinx.mesh import simplex
from sdg_dolfinx.mesh.points import barycentric_gradients
from sdg_dolfinx.mesh.refinement import Subdivision, halved_pieces

COMM = MPI.COMM_WORLD


def square(n, comm=COMM, **options):
    return dolfinx.mesh.create_unit_square(comm, n, n, **options)


def side(axis, value):
    return lambda x: np.isclose(x[axis], value)


def tag(mesh, dim, rule):
    """Tag the entities by `rule(midpoints)`, where 0 is no tag."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    index_map = mesh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = rule(dolfinx.mesh.compute_midpoints(mesh, dim, entities).T).astype(np.int32)
    return dolfinx.mesh.meshtags(mesh, dim, entities[values != 0], values[values != 0])


def middles(grid):
    """Of the owned cells, (dim, cells)."""
    return grid.vertices[: grid.num_owned].mean(axis=1).T


def solved(problem, indices=None, *, refine=(), **options):
    """The Galerkin solution after refining, for each marker in turn, the cells that it marks."""
    u = sdg.discretise(problem, indices, **options)
    grid = u.space.mesh
    for marker in refine:
        grid = Subdivision(halved_pieces(grid, marker(middles(grid)))).mesh
    if refine:
        space = SpatialSystem(u.space.problem, grid, u.space.options)
        u = Approximation(space, u.indices, np.zeros((len(u.indices), *space.shape)))
    return sdg.solve_galerkin(u, rtol=1e-12)


def sampled(u):
    """Quadrature points (dim, n) and weights, and there the chaos modes and their gradients."""
    grid, degree = u.space.mesh, u.space.degree
    points, weights = simplex.quadrature(grid.dim, 2 * degree + 4)
    vertices = grid.vertices[: grid.num_owned]
    values = u.coefficients @ simplex.basis(degree, points).T
    slopes = np.einsum(
        "mck,rpk,cra->macp",
        u.coefficients,
        simplex.basis(degree, points, 1),
        barycentric_gradients(vertices)[:, 1:],
        optimize=True,
    )
    n = len(vertices) * len(points)
    return (
        (points @ vertices).reshape(n, grid.dim).T,
        np.outer(grid.volumes[: grid.num_owned], weights).ravel(),
        values.reshape(len(values), n),
        slopes.reshape(len(values), grid.dim, n),
    )


def moments(modes):
    """The mean and the standard deviation."""
    return np.array([modes[0], np.linalg.norm(modes[1:], axis=0)])


def moment_errors(u, mean, std):
    """The relative L² errors of the two moments against functions of x."""
    x, weights, modes, _ = sampled(u)
    exact = np.array([mean(x), std(x)])
    squares = np.array([(moments(modes) - exact) ** 2, exact**2]) @ weights
    return np.sqrt(np.divide(*u.space.mesh.comm.allreduce(squares)))


def modes_at(u, points):
    """The chaos modes (indices, points), averaged over the cells that meet at a point."""
    grid = u.space.mesh
    vertices = grid.vertices[: grid.num_owned]
    gradients = barycentric_gradients(vertices)
    sums, counts = np.zeros((len(u.indices), len(points))), np.zeros(len(points))
    for k, point in enumerate(np.asarray(points, dtype=float)):
        at = np.einsum("cva,ca->cv", gradients, point - vertices[:, 0]) + np.eye(grid.dim + 1)[0]
        for cell in np.flatnonzero(at.min(axis=1) > -1e-9):
            sums[:, k] += u.coefficients[:, cell] @ simplex.basis(u.space.degree, at[[cell]])[0]
            counts[k] += 1
    return grid.comm.allreduce(sums) / grid.comm.allreduce(counts)
