"""What VTK reads back from the files for ParaView."""

from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

from tests.known_solutions import disk_full_after, modes, prescribed

pytestmark = pytest.mark.parallel


def moments(x):
    values = modes(x)
    variance = (values[1:] ** 2).sum(axis=0)
    return {"mean": values[0], "variance": variance, "std": np.sqrt(variance)}


@pytest.mark.parametrize(("dim", "n"), [(2, 1), (3, 2)])
def test_vtk_finds_the_moments_at_and_between_the_nodes(shared_path, dim, n):
    solution = prescribed(dim=dim, n=n)
    solution.write(shared_path / "new" / "u.pvd")
    assert "u000000.pvtu" in (shared_path / "new" / "u.pvd").read_text()
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(shared_path / "new" / "u000000.pvtu"))
    reader.Update()
    data = reader.GetOutput()
    fields = {
        name: vtk_to_numpy(data.GetPointData().GetArray(name))
        for name in ("mean", "variance", "std")
    }
    for name, exact in moments(vtk_to_numpy(data.GetPoints().GetData())[:, :dim]).items():
        assert_allclose(fields[name], exact, atol=1e-12)

    ghosts = vtk_to_numpy(data.GetCellData().GetArray("vtkGhostType"))
    assert (ghosts == 0).sum() == solution.refined_mesh.num_cells
    for cell in map(data.GetCell, range(data.GetNumberOfCells())):
        x, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.13, 0.31, 0.2 * (dim - 2)], x, weights)
        ids = [cell.GetPointId(k) for k in range(len(weights))]
        for name in ("mean", "variance"):
            assert fields[name][ids] @ weights == pytest.approx(moments(np.array(x[:dim]))[name])


def test_further_fields(shared_path):
    solution = prescribed()
    mode, risk = solution.mode(1), solution.probability_above(1.2)
    solution.write(shared_path / "listed.pvd", fields=[mode, risk])
    solution.write(shared_path / "named.pvd", fields={"slope": mode, "risk": risk})
    solution.write(shared_path / "named.bp", fields={"slope": mode, "risk": risk})
    for stem, names in [("listed", (mode.name, risk.name)), ("named", ("slope", "risk"))]:
        reader = vtkXMLPUnstructuredGridReader()
        reader.SetFileName(str(shared_path / f"{stem}000000.pvtu"))
        reader.Update()
        data = reader.GetOutput()
        slope, written = (vtk_to_numpy(data.GetPointData().GetArray(name)) for name in names)
        x = vtk_to_numpy(data.GetPoints().GetData())[:, :2]
        assert_allclose(slope, modes(x)[1], atol=1e-12)
        assert 0 <= written.min() < 1e-12 and 1 - 1e-12 < written.max() <= 1
    assert mode.name == "mode_1"
    for fields, message in [
        ([solution.mean], "'mean' is taken"),
        ([mode, mode], "'mode_1' is taken"),
        (["std"], "must hold DOLFINx Functions"),
        ({"other": prescribed().mean}, "on solution.mesh"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            solution.write(shared_path / "refused.pvd", fields=fields)


def test_names_with_dots_keep_their_own_data(shared_path):
    sizes = {"nu_0.1": 1, "nu_0.01": 2, "nu_0": 3, "nu_0.1.fine": 4}
    for name, n in sizes.items():
        prescribed(n=n).write(shared_path / f"{name}.pvd")
    assert {path.stem for path in shared_path.glob("*.pvd")} == set(sizes)
    for name, n in sizes.items():
        listed = ElementTree.parse(shared_path / f"{name}.pvd").find(".//DataSet").get("file")
        reader = vtkXMLPUnstructuredGridReader()
        reader.SetFileName(str(shared_path / listed))
        reader.Update()
        ghosts = vtk_to_numpy(reader.GetOutput().GetCellData().GetArray("vtkGhostType"))
        assert (ghosts == 0).sum() == prescribed(n=n).refined_mesh.num_cells


def test_adios_files_hold_the_values_and_can_be_rewritten(shared_path):
    solution = prescribed(n=1)
    for _ in range(2):
        solution.write(shared_path / "u.bp")
    MPI.COMM_WORLD.Barrier()
    # VTK's wheels cannot read this format, but its arrays are plain doubles at some offset.
    raw = b"".join(file.read_bytes() for file in (shared_path / "u.bp").glob("data.*"))
    doubles = np.concatenate([np.frombuffer(raw, float, (len(raw) - k) // 8, k) for k in range(8)])
    doubles = doubles[np.isfinite(doubles)]
    description = (shared_path / "u.bp" / "md.0").read_bytes()
    for name, value in moments(np.array([0.75, 0.25])).items():
        assert name.encode() in description
        assert np.abs(doubles - value).min() < 1e-13


def test_bad_paths(shared_path):
    solution = prescribed()
    with pytest.raises(ValueError, match=r"must end in \.pvd or \.bp"):
        solution.write(shared_path / "u.xdmf")
    (shared_path / "file").touch()
    (shared_path / "file.bp").touch()
    with pytest.raises(OSError, match="it is not a folder"):
        solution.write(shared_path / "file.bp")
    for name in ("u.pvd", "u.bp"):
        with pytest.raises(OSError, match=r"cannot write .*Not a directory"):
            solution.write(shared_path / "file" / name)


def test_a_full_disk_is_an_error_that_keeps_the_earlier_files(shared_path):
    def contents():
        return {path.name: path.read_bytes() for path in shared_path.iterdir()}

    prescribed(n=2).write(shared_path / "u.pvd")
    earlier = contents()
    solution = prescribed(n=4)
    with disk_full_after(2000), pytest.raises(OSError, match="cut short"):
        solution.write(shared_path / "u.pvd")
    assert contents() == earlier
