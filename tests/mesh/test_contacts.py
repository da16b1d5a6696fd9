"""Bodies that touch but are not joined get a warning; slits, gaps and joined bodies do not."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.mesh.partition import partitioner
from tests.io.geo import read_geo

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error:mesh has parts")]

SQUARE = "Rectangle(1) = {0, 0, 0, 1, 1};"
CUBE = "Box(1) = {0, 0, 0, 1, 1, 1};"
FINER = "MeshSize {PointsOf {Surface{2};}} = 0.13;"
UNFUSED = {
    "matching": SQUARE + "Rectangle(2) = {0, 1, 0, 1, 1};",
    "not matching": SQUARE + "Rectangle(2) = {1, 0.3, 0, 1, 1};" + FINER,
    "inside": SQUARE + "Disk(2) = {0.5, 0.5, 0, 0.05};",
    "corners": SQUARE + "Rectangle(2) = {0.95, 0.95, 0, 1, 1};",
    "plug": SQUARE
    + "Disk(3) = {0.5, 0.5, 0, 0.3}; BooleanDifference {Surface{1}; Delete;} {Surface{3}; Delete;}"
    + "Disk(2) = {0.5, 0.5, 0, 0.3}; Rotate {{0, 0, 1}, {0.5, 0.5, 0}, 0.3} {Surface{2};}",
    "boxes": CUBE + "Box(2) = {1, 0, 0, 1, 1, 1};",
    "small box": CUBE + "Box(2) = {0.4, 0.3, 1, 0.1, 0.1, 0.1};",
    "ball": CUBE + "Sphere(2) = {0.5, 0.5, 0.9, 0.3};",
}


def state(mesh):
    sdg.ConvectionDiffusion(mesh, diffusion=1, reaction=1)


def from_arrays(points, cells):
    comm = MPI.COMM_WORLD
    here = slice(None) if comm.rank == 0 else slice(0)
    points = np.array(points, dtype=float)[here]
    cells = np.array(cells)[here]
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return dolfinx.mesh.create_mesh(comm, cells, element, points, partitioner(comm, len(cells)))


@pytest.mark.parametrize("name", UNFUSED)
def test_the_warning_ends_with_fragment(shared_path, name):
    with pytest.warns(UserWarning, match="touch or overlap.*fragment"):
        state(read_geo(shared_path, UNFUSED[name]).mesh)
    state(read_geo(shared_path, UNFUSED[name] + "Coherence;").mesh)


@pytest.mark.parametrize(
    "other", ["Rectangle(2) = {1.0001, 0, 0, 1, 1};", "Rectangle(2) = {1, 1, 0, 1, 1};"]
)
def test_a_narrow_gap_or_a_common_corner_is_no_contact(shared_path, other):
    state(read_geo(shared_path, SQUARE + other).mesh)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), ((1e3, 1e-2), 5e6)])
def test_a_slit_is_silent_but_a_hanging_node_is_not(scale, shift):
    # A fan round the origin, whose first and last edges lie on the positive x axis.
    points = np.array([(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1), (1, 0), (0.5, 0)]) * scale + shift
    fan = [(0, 1, 2), (0, 2, 3), (0, 3, 4)]
    state(from_arrays(points[:-1], [*fan, (0, 4, 5)]))
    with pytest.warns(UserWarning, match="fragment"):
        state(from_arrays(points, [*fan, (0, 4, 6), (6, 4, 5)]))
