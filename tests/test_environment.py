"""The import checks, each in a new interpreter with stand-ins for the libraries."""

import subprocess
import sys
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "sdg_dolfinx" / "_environment.py"
# Loads the module alone, since the package's __init__ would run the functions under test.
PRELUDE = f"import runpy, sys; globals().update(runpy.run_path({str(SOURCE)!r}))\n"
PETSC = "from numpy import {} as ScalarType\nclass Sys: getVersion = lambda: {}"
WORKING = {
    "mpi4py/MPI.py": "",
    "dolfinx/__init__.py": "import sys; assert 'mpi4py.MPI' in sys.modules\n"
    "__version__ = '0.11.0.post0'; has_petsc4py = True",
    "petsc4py/PETSc.py": PETSC.format("float64", (3, 23, 0)),
}
REPORT = """
try:
    require_dolfinx()
except ImportError as error:
    print("TypeError" if isinstance(error, TypeError) else "ImportError", error)
else:
    print("accepted")
"""


def python(code, cwd=None):
    result = subprocess.run(
        [sys.executable, "-c", PRELUDE + code], cwd=cwd, capture_output=True, text=True, timeout=120
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def check_with(directory, changes):
    for name, text in (WORKING | changes).items():
        path = directory / name
        path.parent.mkdir()
        (path.parent / "__init__.py").touch()
        path.write_text(text)
    return python(REPORT, cwd=directory)


def test_installed_dolfinx_is_accepted():
    assert python(REPORT) == "accepted\n"


def test_mpi_is_imported_before_dolfinx(tmp_path):
    assert check_with(tmp_path, {}) == "accepted\n"


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("mpi4py/MPI.py", "raise RuntimeError('no MPI library')", "mpi4py.MPI: no MPI library"),
        ("dolfinx/__init__.py", "raise ModuleNotFoundError('absent')", "dolfinx: absent"),
        ("dolfinx/__init__.py", "__version__ = '0.5.2'", "Found DOLFINx 0.5.2"),
        ("dolfinx/__init__.py", "__version__ = '0.110.0'", "Found DOLFINx 0.110.0"),
        ("dolfinx/__init__.py", "", "unknown version"),
        ("dolfinx/__init__.py", "__version__ = '0.11.0'; has_petsc4py = False", "without petsc4py"),
        ("petsc4py/PETSc.py", "raise ModuleNotFoundError('absent')", "petsc4py.PETSc: absent"),
        ("petsc4py/PETSc.py", PETSC.format("float64", (3, 22, 4)), "Found PETSc 3.22"),
        ("petsc4py/PETSc.py", PETSC.format("float64", (3, 9, 0)), "Found PETSc 3.9"),
    ],
)
def test_refusal_names_the_cause_and_three_remedies(tmp_path, name, text, cause):
    output = check_with(tmp_path, {name: text})
    assert output.startswith("ImportError")
    for words in (cause, '".[wheels]"', "conda install", "docker build"):
        assert words in output


@pytest.mark.parametrize("scalar", ["complex128", "complex64", "float32"])
def test_other_scalars_are_an_import_error_and_a_type_error(tmp_path, scalar):
    petsc = PETSC.format(scalar, (3, 25, 0))
    output = check_with(tmp_path, {"petsc4py/PETSc.py": petsc})
    assert output.startswith(f"TypeError This PETSc is built for {scalar}")


def test_chaospy_leaves_global_settings_alone():
    code = """
import logging, os, warnings
import numpy as np, scipy.stats  # These two register warning filters of their own.

def settings():
    root = logging.getLogger()
    return (
        root.level, root.handlers[:], warnings.filters[:], dict(os.environ),
        np.geterr(), np.get_printoptions(), np.random.get_state()[1].tolist(),
    )

before = settings()
chaospy = import_chaospy()
assert settings() == before
logging.basicConfig(stream=sys.stdout, level=logging.INFO, format="%(message)s")
logging.info(chaospy.__name__)
"""
    assert python(code) == "chaospy\n"


def test_chaospy_keeps_logging_that_was_already_set_up():
    code = """
import logging
logging.basicConfig(stream=sys.stdout, level=logging.INFO, format="%(message)s")
import_chaospy()
logging.debug("hidden")
logging.info("shown")
"""
    assert python(code) == "shown\n"


def test_the_package_leaves_logging_alone_and_h5py_usable_after_petsc(tmp_path):
    code = f"""
import logging
from mpi4py import MPI
import dolfinx.fem.petsc

root = logging.getLogger()
before = root.level, root.handlers[:]
import sdg_dolfinx, h5py
assert (root.level, root.handlers) == before

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
with dolfinx.io.XDMFFile(mesh.comm, {str(tmp_path / "mesh.xdmf")!r}, "w") as file:
    file.write_mesh(mesh)
with h5py.File({str(tmp_path / "mesh.h5")!r}) as file:
    print(file["Mesh/mesh/geometry"][:].sum())
"""
    assert python(code, cwd=SOURCE.parents[1]) == "9.0\n"
