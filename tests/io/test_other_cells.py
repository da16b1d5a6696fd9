"""Other cells than simplices fill the same domain, with no inner boundary, and keep their tags."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest

from sdg_dolfinx import read_mesh
from tests.io.geo import measure, read_geo
from tests.io.test_reading import on_first_rank

PLATE = "Rectangle(1) = {0, 0, 0, 2, 1};"
FLAT = PLATE + "Physical Surface(5) = {1}; Physical Curve(6) = {1};"
SOLID = "Physical Volume(5) = {1}; Physical Surface(6) = {2};"  # The side y = 0 of an extrusion.
LAYERS = "Extrude {0, 0, 1} {Surface{1}; Layers{2}; Recombine;}"
BOX = "Box(1) = {0, 0, 0, 2, 1, 1}; Physical Volume(5) = {1}; Physical Surface(6) = {3};"
QUADS = "Recombine Surface{1};"
SOME_QUADS = QUADS + "Mesh.RecombinationAlgorithm = 0;"
CASES = {
    "quad: they are split into triangles": FLAT + SOME_QUADS,
    "quad9": FLAT + QUADS + "Mesh.ElementOrder = 2; Mesh.MshFileVersion = 2.2;",
    "triangle10": FLAT + "Mesh.ElementOrder = 3;",
    "tetra10": BOX + "Mesh.ElementOrder = 2; Mesh.Binary = 1;",
    "wedge: they": PLATE + LAYERS + SOLID,
    "hexahedron, wedge": PLATE + SOME_QUADS + LAYERS + SOLID,
    "hexahedron27": PLATE + QUADS + LAYERS + SOLID + "Mesh.ElementOrder = 2;",
    "hexahedron: they": BOX + "Mesh.SubdivisionAlgorithm = 2;",
    "pyramid": BOX + "Transfinite Curve{:} = 4; Transfinite Surface{3}; Recombine Surface{3};",
    "x becomes x.0. and z x.1.": FLAT + QUADS + "Rotate {{1,0,0}, {0,3,0}, Pi/2} {Surface{1};}",
    "y becomes x.0. and z x.1.": FLAT + "Rotate {{1,1,1}, {0,0,0}, 2*Pi/3} {Surface{1};}",
}


def check_box(mesh, volume, surface):
    dim = mesh.topology.dim
    assert measure(mesh, dim, np.arange(len(mesh.geometry.dofmaps[0]))) == pytest.approx(volume)
    outside = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    assert measure(mesh, dim - 1, outside) == pytest.approx(surface)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:the mesh file")
@pytest.mark.parametrize("notice", CASES)
def test_cells_of_gmsh(shared_path, notice):
    with pytest.warns(UserWarning, match=notice):
        mesh, cell_tags, facet_tags = read_geo(shared_path, CASES[notice])
    dim = mesh.topology.dim
    assert mesh.geometry.dim == dim
    check_box(mesh, 2, 6 if dim == 2 else 10)
    assert measure(mesh, dim, cell_tags.find(5)) == pytest.approx(2)
    assert measure(mesh, dim - 1, facet_tags.find(6)) == pytest.approx(2)


@pytest.mark.filterwarnings("ignore:the mesh file")
def test_twisted_hexahedra_in_any_numbering(shared_path):
    rng = np.random.default_rng(0)
    n = 10
    grid = np.indices((n + 1,) * 3).reshape(3, -1).T
    inner = (grid > 0) & (grid < n)
    points = (grid + inner * rng.uniform(-0.25, 0.25, grid.shape)) / n
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    corners = np.array([(*xy, z) for z in (0, 1) for xy in square])
    cells = (grid[(grid < n).all(axis=1), None] + corners) @ [(n + 1) ** 2, n + 1, 1]
    order = rng.permutation(len(points))
    mesh = meshio.Mesh(points[order], {"hexahedron": np.argsort(order)[cells]})
    on_first_rank(meshio.xdmf.write, shared_path / "cube.xdmf", mesh)
    split = read_mesh(shared_path / "cube.xdmf").mesh
    check_box(split, 1, 6)
    assert split.geometry.index_map().size_global > len(points)  # Some needed their centre.


@pytest.mark.filterwarnings("ignore:the mesh file")
@pytest.mark.parametrize("first", range(4))
def test_a_dart_is_cut_inside(shared_path, first):
    points = np.array([[0, 0], [4, 0], [1, 1], [0, 4.0]])
    mesh = meshio.Mesh(points, {"quad": [np.roll(range(4), first)]})
    on_first_rank(meshio.xdmf.write, shared_path / "dart.xdmf", mesh)
    check_box(read_mesh(shared_path / "dart.xdmf").mesh, 4, 8 + 2 * np.sqrt(10))


@pytest.mark.filterwarnings("ignore:the mesh file")
def test_hexahedra_of_dolfinx(tmp_path):
    cube = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 3, 2, dolfinx.mesh.CellType.hexahedron)
    top = dolfinx.mesh.locate_entities_boundary(cube, 2, lambda x: x[2] == 1)
    with dolfinx.io.XDMFFile(cube.comm, tmp_path / "cube.xdmf", "w") as file:
        file.write_mesh(cube)
    with dolfinx.io.XDMFFile(cube.comm, tmp_path / "top.xdmf", "w") as file:
        file.write_meshtags(dolfinx.mesh.meshtags(cube, 2, top, 3), cube.geometry)
    mesh, _, tags = read_mesh(tmp_path / "cube.xdmf", cube.comm, facets=tmp_path / "top.xdmf")
    check_box(mesh, 1, 6)
    assert measure(mesh, 2, tags.find(3)) == pytest.approx(1)
    assert np.allclose(dolfinx.mesh.compute_midpoints(mesh, 2, tags.indices)[:, 2], 1)
