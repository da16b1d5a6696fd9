"""Meshes that users bring: tags through refinement, ghosts, communicators, units and shapes."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from scipy.linalg import eigvalsh

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.coupling import MEAN
from sdg_dolfinx.chaos.laws import chaospy
from sdg_dolfinx.mesh import simplex
from sdg_dolfinx.mesh.refined import RefinedMesh
from sdg_dolfinx.mesh.refinement import Subdivision, halved_pieces
from sdg_dolfinx.mesh.root import gather_root
from tests.fixed_mesh import (
    COMM,
    middles,
    modes_at,
    moment_errors,
    sampled,
    side,
    solved,
    square,
    tag,
)

parallel, slow = pytest.mark.parallel, pytest.mark.slow


def unit_box(dim):
    return square(4) if dim == 2 else dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2)


def measures(mesh, tags):
    """The length, area or volume under each tag, from the coordinates that DOLFINx holds."""
    mesh.topology.create_connectivity(tags.dim, mesh.topology.dim)
    owned = tags.indices < mesh.topology.index_map(tags.dim).size_local
    x = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, tags.dim, tags.indices[owned])]
    edges = x[:, 1:] - x[:, :1]
    sizes = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / [1, 1, 2, 6][tags.dim]
    return COMM.allreduce(np.bincount(tags.values[owned], sizes, 4))[1:]


@parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_ten_refinements_keep_tags_polynomials_and_balance(dim):
    mesh = unit_box(dim)
    cell_tags = tag(mesh, dim, lambda x: (x[0] < 0.5) + 2 * (x[0] > 0.5) * (x[1] < 0.5))
    facet_tags = tag(
        mesh, dim - 1, lambda x: side(1, 0)(x) * (1 + (x[0] > 0.5)) + 3 * side(0, 0.5)(x)
    )
    grid = RefinedMesh.first(COMM, gather_root(mesh, cell_tags, facet_tags)[0])
    points = simplex.quadrature(dim, 4)[0]

    def polynomials(grid):
        x = points @ grid.vertices[: grid.num_owned]
        return np.array([1 + x @ np.arange(1, dim + 1), x[..., 0] * x[..., -1]])

    coefficients = polynomials(grid) @ simplex.projector(dim, 2, 4)
    for _ in range(10):  # Towards a point where all the tags meet.
        distance = np.linalg.norm(middles(grid).T - [0.5, 0, 0][:dim], axis=1)
        refinement = Subdivision(
            halved_pieces(grid, distance < 0.7 * grid.diameters[: grid.num_owned])
        )
        grid, coefficients = refinement.mesh, refinement.carry(coefficients, 2)

    assert COMM.allreduce(grid.diameters.min(), op=MPI.MIN) < 1e-3
    assert grid.num_owned < 1.2 * grid.num_cells / COMM.size
    np.testing.assert_allclose(
        measures(grid.dolfinx_mesh, grid.cell_tags()), [0.5, 0.25, 0], rtol=1e-13
    )
    np.testing.assert_allclose(
        measures(grid.dolfinx_mesh, grid.facet_tags()), [0.5, 0.5, 1], rtol=1e-13
    )
    carried = coefficients @ simplex.basis(2, points).T
    np.testing.assert_allclose(carried, polynomials(grid), atol=1e-12)


@parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_refinement_does_not_depend_on_units_or_ranks(dim):
    def cells(comm, length, shift):
        make = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
        mesh = make(comm, *[3] * dim)
        mesh.geometry.x[:, :dim] = shift + length * mesh.geometry.x[:, :dim]
        grid = RefinedMesh.first(comm, gather_root(mesh)[0])
        for radius in (0.51, 0.33, 0.21):
            before, x = grid.dolfinx_mesh.geometry.x.copy(), (middles(grid) - shift) / length
            coarse, grid = (
                grid,
                Subdivision(halved_pieces(grid, np.linalg.norm(x, axis=0) < radius)).mesh,
            )
            np.testing.assert_array_equal(coarse.dolfinx_mesh.geometry.x, before)
        x = (middles(grid) - shift) / length
        return np.sort(np.concatenate(comm.allgather(np.sqrt([2, 3, 5])[:dim] @ x)))

    expected = cells(MPI.COMM_SELF, 1, 0)
    for length, shift in [(1, 0), (1e-3, 0), (0.7, 1e6)]:
        np.testing.assert_allclose(cells(COMM, length, shift), expected, atol=1e-8)


def check_plane(mesh, **options):
    """u = η (1 + x + 2y) on any mesh, with b along its level lines."""

    def plane(x):
        return 1 + x[0] + 2 * x[1]

    eta, a = sdg.parameter(chaospy.Normal(2, 3)), sdg.parameter(chaospy.Uniform(1, 2))
    velocity = a * (2, -1, 1)[: mesh.topology.dim]
    bcs = [sdg.Dirichlet(eta * plane)]
    u = solved(sdg.ConvectionDiffusion(mesh, diffusion=a, velocity=velocity, bcs=bcs), **options)
    assert max(moment_errors(u, lambda x: 2 * plane(x), lambda x: 3 * plane(x))) < 1e-8
    return u


def scrambled(n, seed=0):
    """A square with moved vertices, shuffled numbers and cells of both orientations."""
    rng, mesh = np.random.default_rng(seed), square(n, MPI.COMM_SELF)
    x = mesh.geometry.x[:, :2] + rng.uniform(-0.25, 0.25, ((n + 1) ** 2, 2)) / n
    cells = rng.permuted(rng.permutation(mesh.geometry.dofmaps[0]), axis=1).astype(np.int64)
    here = slice(None if COMM.rank == 0 else 0)
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    return dolfinx.mesh.create_mesh(COMM, cells[here], element, x[here])


def refined_by_dolfinx():
    mesh = square(3)
    mesh.topology.create_entities(1)
    return dolfinx.mesh.refine(mesh, partitioner=None)[0]


def submesh(marker):
    mesh = square(6)
    return dolfinx.mesh.create_submesh(mesh, 2, dolfinx.mesh.locate_entities(mesh, 2, marker))[0]


MESHES = {
    "no ghosts": lambda: square(4, ghost_mode=dolfinx.mesh.GhostMode.none),
    "refined": refined_by_dolfinx,
    "scrambled": lambda: scrambled(5),
    "with a hole": lambda: submesh(lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.1),
    "in two parts": lambda: submesh(lambda x: abs(x[0] - 0.5) > 0.1),
    "two cells": lambda: square(1),
    "one rank each": lambda: square(2 + COMM.rank, MPI.COMM_SELF),
}


@parallel
@pytest.mark.parametrize("name", MESHES)
def test_meshes(name):
    check_plane(MESHES[name](), refine=[lambda x: x[0] < x[1]] * 2)


@parallel
def test_a_communicator_that_is_split_and_freed():
    for key in (COMM.rank, -COMM.rank):
        comm = COMM.Split(COMM.rank // 2, key)
        assert check_plane(square(3 + COMM.rank // 2, comm)).mesh.comm.size == comm.size
        comm.Free()


@parallel
@pytest.mark.parametrize("seed", range(2))
def test_functions_are_copied_exactly_from_any_cell_orientation(seed):
    mesh = scrambled(4, seed)
    b = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("RT", 3)))
    b.interpolate(lambda x: np.array([x[0] * x[1], 1 - x[0] ** 2]))
    problem = sdg.ConvectionDiffusion(mesh, diffusion=1, velocity=b, bcs=[sdg.Dirichlet(0)])
    space = sdg.discretise(problem).space
    sites = Subdivision(halved_pieces(space.mesh, middles(space.mesh)[0] < 0.5)).mesh.cell_points(
        np.eye(3)
    )
    x, y = sites.coordinates.transpose(2, 0, 1)
    np.testing.assert_allclose(
        space.problem.data["velocity"].mean(sites), [x * y, 1 - x**2], atol=1e-12
    )


def in_units(length, shift, covariance, comm=COMM):
    """One problem with lengths multiplied by `length`, and so diffusion by its square."""
    mesh = square(4, comm)
    mesh.geometry.x[:, :2] = shift + length * mesh.geometry.x[:, :2]
    x = (ufl.SpatialCoordinate(mesh) - ufl.as_vector([shift, shift])) / length
    wind = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1, (2,))))
    wind.interpolate(lambda x: np.array([length + x[1] - shift, 0 * x[0]]))
    z = sdg.karhunen_loeve(mesh, covariance(length), mean=1, std=0.1, terms=3)
    turn = sdg.parameter(chaospy.Uniform(-0.3, 0.3))
    return sdg.ConvectionDiffusion(
        mesh,
        diffusion=0.05 * length**2 * z,
        velocity=z * wind + turn * (0, length),
        reaction=z,
        source=ufl.sin(3 * x[0]),
        bcs=[
            sdg.Dirichlet(ufl.conditional(x[1] < 0.4, 1, 0), lambda x: x[0] < shift + length / 99),
            sdg.Robin(length * z, length, lambda x: x[1] < shift + length / 99),
        ],
    )


@parallel
@pytest.mark.parametrize(
    "covariance", [sdg.SeparableExponential, pytest.param(sdg.Gaussian, marks=slow)]
)
def test_units_and_position_do_not_matter(covariance):
    points, results = np.array([[0.1, 0.45], [0.8, 0.1], [0.6, 0.7]]), []
    for length, shift in [(1, 0), (1e3, 0), (1e-3, 0), (1, 1e6)]:
        refine = [lambda x, line=shift + length / 2: x[0] < line]
        u = solved(in_units(length, shift, covariance), refine=refine)
        results.append(modes_at(u, shift + length * points))
        jump = (u.space.problem.jumps.segments - shift) / length
        np.testing.assert_allclose(jump, [[[0, 0.4]] * 2], atol=1e-7)
        np.testing.assert_allclose(results[-1], results[0], atol=1e-7)


@pytest.mark.parametrize("degree", [pytest.param(1, marks=slow), 2, pytest.param(3, marks=slow)])
def test_stretched_cells_are_stable(degree):
    check_plane(dolfinx.mesh.create_unit_square(COMM, 200, 2), degree=degree)
    # The symmetric part of K_0 is positive, and its least eigenvalue is the Laplacian's 2π².
    mesh = dolfinx.mesh.create_unit_square(COMM, 200 // degree, 2)
    problem = sdg.ConvectionDiffusion(mesh, diffusion=1, velocity=(1, 1), bcs=[sdg.Dirichlet(0)])
    space = sdg.discretise(problem, degree=degree).space
    K = space.matrix(MEAN).to_scipy().toarray() / space.mesh.determinants[0]
    assert 1 < eigvalsh(K + K.T, subset_by_index=(0, 0))[0] / (4 * np.pi**2) < 1.2


@slow
@parallel
def test_tetrahedra():
    check_plane(unit_box(3), refine=[lambda x: x.sum(axis=0) < 1] * 2)


@parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_jumps_of_the_dirichlet_value_are_found(dim):
    def jumps(*bcs):
        problem = sdg.ConvectionDiffusion(unit_box(dim), diffusion=1, bcs=bcs)
        return sdg.discretise(problem).space.problem.jumps

    assert not len(jumps(sdg.Dirichlet(lambda x: np.tanh(50 * (x[0] - 0.3)))).segments)
    for line, bcs in [
        (0.3, [sdg.Dirichlet(lambda x: x[0] > 0.3, side(1, 0))]),
        (0.0, [sdg.Dirichlet(1, side(1, 0)), sdg.Dirichlet(0, side(0, 0))]),
    ]:
        found = jumps(*bcs)
        np.testing.assert_allclose(found.segments[..., :2] - [line, 0], 0, atol=1e-7)
        near = np.array([[line, d * found.radius, 0.37][:dim] for d in (0, 0.5, 2)])
        np.testing.assert_allclose(found.weights(near), [0, 0.25, 1], atol=1e-6)


def test_round_off_in_a_dirichlet_value_is_no_jump():
    mesh = square(5)
    bubble = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 2)))
    bubble.interpolate(lambda x: (x[:2] * (1 - x[:2])).prod(axis=0))
    for zero in (bubble, lambda x: np.sin(x[0]) ** 2 + np.cos(x[0]) ** 2 - 1):
        problem = sdg.ConvectionDiffusion(mesh, diffusion=1, bcs=[sdg.Dirichlet(zero)])
        assert not len(sdg.discretise(problem).space.problem.jumps.segments)


def test_a_layer_that_the_mesh_misses_does_not_spoil_the_rest():
    """With b = (1, 0), f = 1 and hardly any diffusion, u = x up to the outflow side."""
    problem = sdg.ConvectionDiffusion(
        square(6), diffusion=1e-9, velocity=(1, 0), source=1, bcs=[sdg.Dirichlet(0)]
    )
    x, _, modes, _ = sampled(solved(problem))
    np.testing.assert_allclose(modes[0], x[0], atol=1e-4)
