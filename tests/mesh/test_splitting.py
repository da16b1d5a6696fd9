"""Edges split at any fractions, and the cuts along walls that are made of such splits."""

from math import factorial

from mpi4py import MPI

import numpy as np
import pytest

from sdg_dolfinx.mesh import simplex
from sdg_dolfinx.mesh.cutting.grading import Walls, graded
from sdg_dolfinx.mesh.cutting.splitting import Pieces
from sdg_dolfinx.mesh.location import locate
from sdg_dolfinx.mesh.refined import RefinedMesh
from sdg_dolfinx.mesh.refinement import Subdivision, halved_pieces
from sdg_dolfinx.mesh.root import gather_root
from tests.fixed_mesh import COMM, middles, tag
from tests.irregular_meshes import rotation, unstructured
from tests.mesh.test_geometry import measures

pytestmark = pytest.mark.parallel
ANGLE = 0.5


def boundary_measure(mesh):
    """That of the facets with one cell, which a hanging node or a mismatched face adds to."""
    outer = mesh.facets.boundary
    return mesh.comm.allreduce(mesh.areas[mesh.facets.cell[outer], mesh.facets.side[outer]].sum())


def volume(mesh):
    edges = mesh.vertices[: mesh.num_owned, 1:] - mesh.vertices[: mesh.num_owned, :1]
    return mesh.comm.allreduce(abs(np.linalg.det(edges)).sum()) / factorial(mesh.dim)


def signature(mesh):
    """A number for each cell of all ranks, sorted."""
    here = np.sqrt([2, 3, 5])[: mesh.dim] @ middles(mesh)
    return np.sort(np.concatenate(mesh.comm.allgather(here)))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(6))
def test_random_splits_keep_volume_conformity_tags_and_polynomials(dim, seed):
    given = unstructured(COMM, dim, 1 + seed % (5 - dim), seed=seed, angle=seed)
    cell_tags = tag(given, dim, lambda x: 1 + (x[0] > 0.1))
    facet_tags = tag(given, dim - 1, lambda x: np.floor(37 * x[0] + 0.123) % 4)
    mesh = RefinedMesh.first(COMM, gather_root(given, cell_tags, facet_tags)[0])
    degree = 1 + seed % (9 - 2 * dim)
    points = simplex.quadrature(dim, 2 * degree)[0]

    def polynomials(mesh):
        x = points @ mesh.vertices[: mesh.num_owned]
        in_each_root = np.cos(mesh.root_cells[: mesh.num_owned, None])
        return np.array([(x.sum(axis=2) / 2) ** degree, in_each_root * x[..., 0]])

    coefficients = polynomials(mesh) @ simplex.projector(dim, degree, 2 * degree)
    rng = np.random.default_rng([seed, COMM.rank])
    for splits in (2, 1):  # The cells round an edge disagree, on one rank and on several.
        pieces = Pieces.whole(mesh)
        for _ in range(splits):
            shape = (len(pieces.parents), len(simplex.edge_vertices(dim)))
            pieces = pieces.split(rng.uniform(0.02, 0.98, shape) * (rng.random(shape) < 0.5 / dim))
        finer = Subdivision(pieces)
        coefficients = finer.carry(coefficients, degree)
        mesh = finer.mesh

    assert mesh.num_cells > len(mesh.root.cells)
    assert volume(mesh) == pytest.approx(2**dim, rel=1e-12)
    assert boundary_measure(mesh) == pytest.approx(dim * 2**dim, rel=1e-9)
    for ours, theirs in [(mesh.cell_tags(), cell_tags), (mesh.facet_tags(), facet_tags)]:
        np.testing.assert_allclose(measures(mesh.dolfinx_mesh, ours), measures(given, theirs), 1e-8)
    carried = coefficients @ simplex.basis(degree, points).T
    np.testing.assert_allclose(carried, polynomials(mesh), atol=1e-11)
    np.testing.assert_allclose(
        mesh.cell_points(np.eye(dim + 1)).coordinates, mesh.vertices, 0, 1e-14
    )


def cut_along_all_walls(given, width):
    mesh = RefinedMesh.first(given.comm, gather_root(given)[0])
    cell = mesh.facets.cell[mesh.facets.boundary]
    side = mesh.facets.side[mesh.facets.boundary]
    each = np.ones(len(cell))
    walls = Walls(cell, side, width * each, 8 * width * each)
    return Subdivision(graded(Pieces.whole(mesh), walls)).mesh


def outside_the_hole(x):
    return np.linalg.norm(x, axis=0) > 0.45


@pytest.mark.parametrize(
    ("dim", "n", "keep"), [(2, 1, None), (2, 6, outside_the_hole), (3, 2, None)]
)
def test_cuts_leave_only_thin_cells_at_turned_walls_corners_and_holes(dim, n, keep):
    width = 1e-7
    given = unstructured(COMM, dim, n, angle=ANGLE, keep=keep)
    first = RefinedMesh.first(COMM, gather_root(given)[0])
    mesh = cut_along_all_walls(given, width)
    outer = mesh.facets.boundary
    heights = mesh.heights[mesh.facets.cell[outer], mesh.facets.side[outer]]
    assert COMM.allreduce(heights.max(initial=0), op=MPI.MAX) < 8 * width
    assert volume(mesh) == pytest.approx(volume(first), rel=1e-12)
    assert boundary_measure(mesh) == pytest.approx(boundary_measure(first), rel=1e-7)

    alone = cut_along_all_walls(unstructured(MPI.COMM_SELF, dim, n, angle=ANGLE, keep=keep), width)
    np.testing.assert_allclose(signature(mesh), signature(alone), atol=1e-12)


@pytest.mark.parametrize("dim", [2, 3])
def test_data_are_sampled_exactly_on_a_wall_after_cuts(dim):
    mesh = cut_along_all_walls(unstructured(COMM, dim, 2), 1e-3)
    pieces = Pieces.whole(mesh)
    edges = len(simplex.edge_vertices(dim))
    mesh = Subdivision(pieces.split(np.tile(np.eye(edges)[0] / np.e, (mesh.num_owned, 1)))).mesh
    points = mesh.facet_points(simplex.quadrature(dim - 1, 3)[0])[mesh.facets.boundary]
    assert (abs(points.coordinates).max(axis=2) == 1).all()


@pytest.mark.parametrize("dim", [2, 3])
def test_stretched_cells_can_be_refined_by_dolfinx_and_searched(dim):
    width = 1e-7
    mesh = cut_along_all_walls(unstructured(COMM, dim, 2, angle=ANGLE), width)
    mesh = Subdivision(halved_pieces(mesh, middles(mesh)[0] > 0.9)).mesh
    assert boundary_measure(mesh) == pytest.approx(dim * 2**dim, rel=1e-7)

    def depth(x):  # In widths, below one wall.
        return (1 - x @ rotation(dim, ANGLE)[0]) / width

    nodes = simplex.quadrature(dim, 2)[0] @ mesh.vertices[: mesh.num_owned]
    coefficients = depth(nodes)[None] @ simplex.projector(dim, 1, 2)
    depths = np.array([0, 0.3, 1, 2.5, 20])
    points = np.column_stack([1 - width * depths, np.full((5, dim - 1), 0.37)])
    location = locate(mesh, points @ rotation(dim, ANGLE))
    np.testing.assert_allclose(location.values(coefficients, 1)[0], depths, atol=1e-5)
    assert location.barycentric.min(initial=0) > -1e-6
