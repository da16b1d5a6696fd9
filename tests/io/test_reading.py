"""read_mesh on files written by gmsh, meshio and DOLFINx, checked by the geometry of the tags."""

from mpi4py import MPI

import dolfinx
import gmsh
import meshio
import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.io.meshes.reading import read_mesh

COMM = MPI.COMM_WORLD

# Two triangles, with gaps in the node numbers, an unused node and one name in two dimensions.
SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 5 "côté sud"
2 7 "côté sud"
$EndPhysicalNames
$Nodes
5
1 0 0 3
2 1 0 3
4 1 1 3
6 9 9 9
8 0 1 3
$EndNodes
$Elements
3
1 1 2 5 1 1 2
2 2 2 7 1 1 2 4
3 2 2 0 1 1 4 8
$EndElements
"""


def on_first_rank(function, *args, **kwargs):
    if COMM.rank == 0:
        function(*args, **kwargs)
    COMM.Barrier()


def write_gmsh(path, dim=2, groups=("left", "right", "inlet", "interface"), **options):
    """Mesh (0, 2) x (0, 1)^(dim - 1), halved at x = 1, with the inlet at x = 0."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        add = occ.addRectangle if dim == 2 else occ.addBox
        occ.fragment(*([(dim, add(x, 0, 0, *[1] * dim))] for x in (0, 1)))
        occ.synchronize()
        for name, d, x, tag in [
            ("left", dim, 0.5, 1),
            ("right", dim, 1.5, 2),
            ("inlet", dim - 1, 0, 1),
            ("interface", dim - 1, 1, 12),
            ("again", dim - 1, 0, 13),
        ]:
            at = [e for _, e in occ.getEntities(d) if abs(occ.getCenterOfMass(d, e)[0] - x) < 1e-9]
            if name in groups:
                gmsh.model.addPhysicalGroup(d, at, tag, name)
        for option, value in ({"MeshSizeMax": 0.3} | options).items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def midpoints(mesh, dim):
    """Of all entities on this rank, ghosts included."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    index_map = mesh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    return dolfinx.mesh.compute_midpoints(mesh, dim, entities)


def halves(mesh):
    """The cell and facet tags of `write_gmsh`, from the geometry alone; 0 is no tag."""
    cells, facets = (midpoints(mesh, mesh.topology.dim - k)[:, 0] for k in (0, 1))
    return 1 + (cells > 1), 1 * (abs(facets) < 1e-12) + 12 * (abs(facets - 1) < 1e-12)


def check_halves(tagged, dim):
    mesh = tagged.mesh
    assert mesh.topology.dim == mesh.geometry.dim == dim
    for tags, expected in zip(tagged[1:], halves(mesh), strict=True):
        assert isinstance(tags, dolfinx.mesh.MeshTags)
        np.testing.assert_array_equal(tags.indices, np.flatnonzero(expected))
        np.testing.assert_array_equal(tags.values, expected[expected > 0])
    # With ghosts, every facet that this rank owns on the interface has both of its cells here.
    interface = tagged.facet_tags.find(12)
    interface = interface[interface < mesh.topology.index_map(dim - 1).size_local]
    assert np.all(np.diff(mesh.topology.connectivity(dim - 1, dim).offsets)[interface] == 2)
    assert COMM.allreduce(len(interface)) > 0
    assert (mesh.topology.index_map(dim).num_ghosts > 0) == (COMM.size > 1)
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local], :dim]
    measure = abs(np.linalg.det(x[:, 1:] - x[:, :1])).sum() / (2 if dim == 2 else 6)
    assert COMM.allreduce(measure) == pytest.approx(2)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("binary", [0, pytest.param(1, marks=pytest.mark.parallel)])
@pytest.mark.parametrize(("version", "everything"), [(2.2, 0), (4.1, 0), (4.1, 1)])
def test_gmsh(shared_path, dim, binary, version, everything):
    path = shared_path / "halves.msh"
    on_first_rank(write_gmsh, path, dim, MshFileVersion=version, Binary=binary, SaveAll=everything)
    tagged = read_mesh(path)
    check_halves(tagged, dim)
    assert tagged.cell_tags.names == {"left": 1, "right": 2}
    assert tagged.facet_tags.names == {"inlet": 1, "interface": 12}


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_without_groups(shared_path, version):
    on_first_rank(write_gmsh, shared_path / "bare.msh", groups=(), MshFileVersion=version)
    assert read_mesh(str(shared_path / "bare.msh"), MPI.COMM_SELF)[1:] == (None, None)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "content",
    [
        SQUARE.encode(),
        SQUARE.replace("\n", "\r").encode(),
        SQUARE.replace("2.2 0", "2.200000 0").encode(),
        SQUARE.replace("\n", "\r\n").encode("utf-8-sig"),
        SQUARE.replace("\n", " \n\n").encode("utf-16"),
    ],
    ids=["plain", "mac", "version", "windows", "utf-16"],
)
def test_two_cells(shared_path, content):
    on_first_rank((shared_path / "square.msh").write_bytes, content)
    mesh, cell_tags, facet_tags = read_mesh(shared_path / "square.msh")
    assert (mesh.geometry.dim, mesh.geometry.index_map().size_global) == (2, 4)
    assert (cell_tags.names, facet_tags.names) == ({"côté sud": 7}, {"côté sud": 5})
    for tags, expected in [(cell_tags, [2 / 3, 1 / 3, 0]), (facet_tags, [0.5, 0, 0])]:
        found = np.concatenate(COMM.allgather(midpoints(mesh, tags.dim)[tags.indices]))
        np.testing.assert_allclose(found, [expected])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("storage", ["HDF", "XML", "Binary"])
def test_xdmf_of_meshio(shared_path, dim, storage):
    def write():
        write_gmsh(shared_path / "halves.msh", dim, MshFileVersion=2.2)
        mesh = meshio.gmsh.read(shared_path / "halves.msh")
        meshio.xdmf.write(shared_path / "halves.xdmf", mesh, data_format=storage)

    on_first_rank(write)
    check_halves(read_mesh(shared_path / "halves.xdmf"), dim)


@pytest.mark.parametrize(
    "options",
    [
        {"FirstNodeTag": 700, "Binary": 1, "MshFileVersion": 2.2},
        {"FirstNodeTag": 700, "Binary": 1},
        {"SaveParametric": 1, "MshFileVersion": 2.2},
    ],
)
def test_other_options_of_gmsh(shared_path, monkeypatch, options):
    on_first_rank(write_gmsh, shared_path / "halves.msh", 3, **options)
    monkeypatch.setenv("HOME", str(shared_path))
    check_halves(read_mesh("~/halves.msh"), 3)


@pytest.mark.parallel
def test_groups_lost_under_save_all_are_explained(shared_path):
    on_first_rank(write_gmsh, shared_path / "all.msh", MshFileVersion=2.2, SaveAll=1)
    with pytest.warns(UserWarning, match=r"Mesh\.SaveAll"):
        mesh, _, tags = read_mesh(shared_path / "all.msh")
    with pytest.raises(ValueError, match=r"'inlet' has no facets.*Mesh\.SaveAll"):
        sdg.ConvectionDiffusion(mesh, diffusion=1, bcs=[sdg.Dirichlet(0, "inlet")], facet_tags=tags)


@pytest.mark.filterwarnings("ignore:the mesh file")
@pytest.mark.parametrize("options", [{}, {"ElementOrder": 2}, {"RecombineAll": 1}])
def test_mixed_xdmf_with_points(shared_path, options):
    def write():
        write_gmsh(shared_path / "halves.msh", MshFileVersion=2.2, **options)
        mesh = meshio.gmsh.read(shared_path / "halves.msh")
        cells = [("vertex", np.array([[0], [3]])), *mesh.cells]
        tags = {"region": [np.array([7.0, 7.0]), *map(np.float64, mesh.cell_data["gmsh:physical"])]}
        meshio.xdmf.write(shared_path / "m.xdmf", meshio.Mesh(mesh.points, cells, cell_data=tags))

    on_first_rank(write)
    check_halves(read_mesh(shared_path / "m.xdmf"), 2)


def write_pair(folder, dim, shuffled=False, shift=0):
    """cells.xdmf and facets.xdmf, whose first node is unused."""
    write_gmsh(folder / "halves.msh", dim, MshFileVersion=2.2)
    mesh = meshio.gmsh.read(folder / "halves.msh")
    points = np.vstack([[9, 9, 0], mesh.points])
    kinds = ["line", "triangle", "tetra"]
    for name, kind in [("cells", kinds[dim - 1]), ("facets", kinds[dim - 2])]:
        order = np.arange(len(points))
        at = points[:, :dim]
        if name == "facets" and shuffled:
            order = np.random.default_rng(0).permutation(order)
            at = points[order] + shift
        cells = {kind: np.argsort(order)[mesh.get_cells_type(kind) + 1]}
        tags = {name: [mesh.get_cell_data("gmsh:physical", kind)]}
        meshio.xdmf.write(folder / f"{name}.xdmf", meshio.Mesh(at, cells, cell_data=tags))


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "shuffled"), [(2, False), (2, True), (3, False)])
def test_a_pair_of_xdmf_files(shared_path, dim, shuffled):
    on_first_rank(write_pair, shared_path, dim, shuffled)
    cells = shared_path / "cells.xdmf"
    for tags in [(), ("cells", "facets")]:
        check_halves(read_mesh(cells, facets=shared_path / "facets.xdmf", tags=tags), dim)
    with pytest.warns(UserWarning, match="renumbered.*argument facets"):
        read_mesh(cells)


@pytest.mark.parallel
def test_wrong_files_of_facets(shared_path):
    on_first_rank(write_pair, shared_path, 2, shuffled=True, shift=0.01)
    for path, facets, message in [
        ("cells.xdmf", "facets.xdmf", r"facets\.xdmf: .*the mesh has no node at"),
        ("cells.xdmf", "cells.xdmf", "no tags on elements of dimension 1"),
        ("cells.xdmf", "halves.msh", "facets must end in"),
        ("halves.msh", "facets.xdmf", "only to XDMF"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_mesh(shared_path / path, facets=shared_path / facets)
    with pytest.raises(ValueError, match="goes in the argument facets"):
        read_mesh(shared_path / "facets.xdmf")


def write_dolfinx(path, dim, encoding="HDF5", names=("cells", "facets")):
    if dim == 2:
        mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 1]], [6, 3])
    else:
        mesh = dolfinx.mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [2, 1, 1]], [4, 2, 2])
    cells, facets = halves(mesh)
    with dolfinx.io.XDMFFile(mesh.comm, path, "w", dolfinx.io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(mesh)
        for name in names:
            d, values = (dim, cells) if name == "cells" else (dim - 1, facets)
            entities = np.flatnonzero(values).astype(np.int32)
            tags = dolfinx.mesh.meshtags(mesh, d, entities, values[entities].astype(np.int32))
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("encoding", [pytest.param("HDF5", marks=pytest.mark.parallel), "ASCII"])
def test_xdmf_of_dolfinx(shared_path, dim, encoding):
    on_first_rank(write_dolfinx, shared_path / "halves.xdmf", dim, encoding)
    tagged = read_mesh(shared_path / "halves.xdmf")
    check_halves(tagged, dim)
    assert tagged.cell_tags.names == {}


def test_xdmf_with_several_sets_of_tags(shared_path):
    path = shared_path / "halves.xdmf"
    on_first_rank(write_dolfinx, path, 2, names=("cells", "facets", "more"))
    with pytest.raises(ValueError, match=r"several sets of tags.*'facets', 'more'"):
        read_mesh(path)
    with pytest.raises(ValueError, match=r"tags names \['nope'\].*'cells'"):
        read_mesh(path, tags="nope")
    check_halves(read_mesh(path, tags=["cells", "more"]), 2)
    assert read_mesh(path, tags="cells").facet_tags is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": ["inlet"]}, "no triangles or tetrahedra"),
        ({"groups": ["right", "inlet"]}, "tag 1 is not a facet"),
        ({"MshFileVersion": 1}, "its format is 1:"),
        ({"MshFileVersion": 3}, "its format is 3:"),
        ({"SaveParametric": 1}, ": its nodes have parametric.*SaveParametric"),
        ({"SaveParametric": 1, "Binary": 1}, ": its nodes have parametric.*SaveParametric"),
        ({"SaveParametric": 1, "Binary": 1, "MshFileVersion": 2.2}, ": it has .ParametricNodes"),
        ({"FirstNodeTag": 10**9}, "renumber them"),
        ({"ElementOrder": 3, "SecondOrderIncomplete": 1}, "type 20, which meshio cannot read"),
        ({"MshFileVersion": 4.0}, "save it in format 4.1"),
    ],
)
def test_unsupported_meshes(shared_path, options, message):
    on_first_rank(write_gmsh, shared_path / "bad.msh", **options)
    with pytest.raises(ValueError, match=message):
        read_mesh(shared_path / "bad.msh")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (SQUARE, "", "does not begin with"),
        ("1 4 8\n", "1 4 7\n", "node that does not exist"),
        ("1 4 8\n", "1 4 0\n", "node that does not exist"),
        ("6 9 9 9", "4 9 9 9", "numbers of its nodes repeat"),
        ("1 4 8\n", "1 4 80\n", "damaged"),
        ("1 4 8\n", "1 4\n", "length of .Elements"),
        ("$Elements\n3", "$Elements\n2", "length of .Elements"),
        ("$Nodes\n5", "$Nodes\n5000000000", "length of .Nodes"),
        ("8 0 1 3", "8 0 nan 3", "NaN"),
        ("8 0 1 3", "8 0 1 4", "plane"),
        ("8 0 1 3", "8 2 2 3", "no area"),
        ("8 0 1 3", "8 2 1 3", "overlap"),
    ],
    ids=range(12),
)
def test_damaged_text(shared_path, old, new, message):
    on_first_rank((shared_path / "bad.msh").write_bytes, SQUARE.replace(old, new).encode())
    with pytest.raises(ValueError, match=rf"bad\.msh: .*{message}"):
        read_mesh(shared_path / "bad.msh")


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["cut.msh", "cut.xdmf", "cut.h5"])
def test_truncated_files(shared_path, name):
    on_first_rank(write_gmsh, shared_path / "cut.msh", Binary=1)
    on_first_rank(write_dolfinx, shared_path / "cut.xdmf", 2)
    content = COMM.bcast((shared_path / name).read_bytes())
    COMM.Barrier()
    for tenths in range(10):
        on_first_rank((shared_path / name).write_bytes, content[: len(content) * tenths // 10])
        with pytest.raises(ValueError, match="cannot read the mesh file"):
            read_mesh(shared_path / name.replace(".h5", ".xdmf"))


@pytest.mark.parallel
def test_missing_files(shared_path):
    with pytest.raises(FileNotFoundError, match=r"none\.msh"):
        read_mesh(shared_path / "none.msh")
    on_first_rank(write_dolfinx, shared_path / "mesh.xdmf", 2)
    with pytest.raises(ValueError, match=r"must end in \.msh or \.xdmf"):
        read_mesh(shared_path / "mesh.h5")
    on_first_rank((shared_path / "mesh.h5").unlink)
    with pytest.raises(FileNotFoundError, match=r"mesh\.h5"):
        read_mesh(shared_path / "mesh.xdmf")


@pytest.mark.parametrize(
    ("layout", "lists", "offset"),
    [("XY", ["0 0 3 0 0 2"], 0), ("X_Y", ["0 3 0", "0 0 2"], 0), ("XYZ", ["0 0 0 3 0 0 0 2 0"], 5)],
)
def test_other_layouts_of_xdmf(tmp_path, layout, lists, offset):
    def item(text):
        return f'<DataItem Dimensions="{len(text.split())}">{text}</DataItem>'

    cell = item(f"4 {offset} {offset + 1} {offset + 2}")
    (tmp_path / "m.xdmf").write_text(
        f'<Xdmf><Domain><Grid><Topology TopologyType="Mixed" BaseOffset="{offset}">{cell}'
        f'</Topology><Geometry GeometryType="{layout}">{"".join(map(item, lists))}</Geometry>'
        "</Grid></Domain></Xdmf>"
    )
    mesh, _, _ = read_mesh(tmp_path / "m.xdmf", comm=MPI.COMM_SELF)
    np.testing.assert_allclose(midpoints(mesh, 2), [[1, 2 / 3, 0]])
