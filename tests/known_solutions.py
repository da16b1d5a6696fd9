"""Solutions whose every value is known in closed form, for the tests of results."""

import resource
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np

import sdg_dolfinx as sdg
from sdg_dolfinx.galerkin.system import SpatialSystem
from sdg_dolfinx.mesh import simplex
from sdg_dolfinx.mesh.refinement import Subdivision, divisible, halved_pieces
from sdg_dolfinx.mesh.tags import NamedTags

STORED = Path(__file__).parent / "data" / "format-1.h5"
# E[1/a] and E[1/a²] for a uniform on [1, 2]; the mean and the variances of the terms of f.
INVERSE, INVERSE_SQUARED = np.log(2), 0.5
LOAD, LOAD_VARIANCES = 3.0, np.array([0.25, 0.0625])


def square(comm, n=4):
    """The unit square with its left half and its left and right sides tagged and named."""
    mesh = dolfinx.mesh.create_unit_square(comm, n, n)
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    left = mesh.geometry.x[mesh.geometry.dofmaps[0], 0].mean(axis=1) < 0.5
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] * (1 - x[0]) == 0)
    sides = 1 + dolfinx.mesh.compute_midpoints(mesh, 1, facets)[:, 0].astype(np.int32)
    cell_tags = dolfinx.mesh.meshtags(mesh, 2, cells, np.where(left, 7, 8).astype(np.int32))
    return mesh, {
        "cell_tags": NamedTags(cell_tags, {"sand": 7, "clay": 8}),
        "facet_tags": NamedTags(
            dolfinx.mesh.meshtags(mesh, 1, facets, sides), {"left": 1, "right": 2}
        ),
    }


@cache
def rod():
    """-a u'' = f with u = 0 at both ends, so u = f x (1 - x) / 2a: the problem and its solution.

    a = ξ₀ is uniform on [1, 2], and f = 1.5 + ξ₁ + ξ₂ / 2 with ξ normal of mean 1 and deviation ½.
    """
    problem = rod_problem(chaospy.Uniform(1, 2), 4)
    u = sdg.discretise(problem, sdg.IndexSet([(14, 1, 0), (14, 0, 1)]))
    u = sdg.solve_galerkin(refined_at(u, [0, 0], 2), rtol=1e-13)
    return problem, sdg.Solution.of(u)


def stored_rod():
    """The problem in data/format-1.h5: the rod, with `a` from a distribution of the user's own."""
    uniform = chaospy.UserDistribution(
        cdf=lambda x: x - 1, pdf=lambda x: np.ones_like(x), lower=lambda: 1, upper=lambda: 2
    )
    return rod_problem(uniform, 2)


def rod_problem(distribution, n):
    mesh, tags = square(MPI.COMM_WORLD, n)
    a = sdg.parameter(distribution, name="a")
    f = sdg.expansion(1.5, [1.0, 0.5], chaospy.Normal(1, 0.5), name="f")
    return sdg.ConvectionDiffusion(
        mesh, diffusion=a, source=f, bcs=[sdg.Dirichlet(0, [1, 2])], **tags
    )


def rod_value(x, xi):
    return (1.5 + xi[1] + xi[2] / 2) / xi[0] * x * (1 - x) / 2


def refined_at(u, vertex, times):
    """Zero on a mesh that is graded towards a vertex."""
    grid = u.space.mesh
    for _ in range(times):
        touching = (grid.vertices[: grid.num_owned] == vertex).all(axis=2).any(axis=1)
        grid = Subdivision(halved_pieces(grid, touching & divisible(grid))).mesh
    space = SpatialSystem(u.space.problem, grid, u.space.options)
    return replace(u, space=space, coefficients=np.zeros((len(u.indices), *space.shape)))


def modes(x):
    """Three quadratic modes at points (..., dim) of the unit box."""
    return np.array([1 + x[..., 0] * x[..., -1], x[..., 0] ** 2 - 0.3, x[..., 1] - x[..., -1] / 2])


def prescribed(
    comm=MPI.COMM_WORLD, dim=2, n=2, *, size=1.0, origin=0.0, graded=0, distribution=None
):
    """A Solution in one variable with the modes `modes((x - origin) / size)`, without a solve."""
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    mesh = create(comm, *[n] * dim)
    mesh.geometry.x[:, :dim] = origin + size * mesh.geometry.x[:, :dim]
    source = sdg.parameter(chaospy.Uniform(-1, 1) if distribution is None else distribution)
    problem = sdg.ConvectionDiffusion(mesh, diffusion=1, source=source, bcs=[sdg.Dirichlet(0)])
    u = refined_at(sdg.discretise(problem, sdg.IndexSet.total_degree(1, 2)), origin, graded)
    grid = u.space.mesh
    x = simplex.quadrature(dim, 4)[0] @ ((grid.vertices[: grid.num_owned] - origin) / size)
    return sdg.Solution.of(replace(u, coefficients=modes(x) @ simplex.projector(dim, 2, 4)))


def nodes(function):
    """The coordinates (n, dim) of a Function's values, those of ghosts included."""
    space = function.function_space
    return space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]


@contextmanager
def disk_full_after(size):
    """Let the last rank write files up to some bytes only."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@cache
def lognormal_rod(method):
    """-a u'' = f with lognormal a and f, so u = f x (1 - x) / 2a: a, f and the solution.

    log(f / a) is normal, with the mean 1 and the variance 0.4² + 0.3².
    """
    mesh, tags = square(MPI.COMM_WORLD, 2)
    a = sdg.parameter(chaospy.LogNormal(0, 0.4), name="a")
    f = sdg.parameter(chaospy.LogNormal(1, 0.3), name="f")
    bcs = [sdg.Dirichlet(0, [1, 2])]
    problem = sdg.ConvectionDiffusion(mesh, diffusion=a, source=f, bcs=bcs, **tags)
    return a, f, sdg.solve(problem, method=method, rtol=1e-3 if method == "galerkin" else 5e-3)
