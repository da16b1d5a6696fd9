"""The private names of other libraries stay in one file, and still do what it takes them for."""

import ast
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

from sdg_dolfinx import _internals
from sdg_dolfinx.linalg.kernels.form_cache import FFCX_OPTIONS

PACKAGE = Path(_internals.__file__).parent


def test_no_other_file_imports_a_private_name_of_a_library():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "_internals.py"}:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and not node.level:
                names = [*node.module.split("."), *(alias.name for alias in node.names)]
                assert not [name for name in names if name.startswith("_")], path


def test_ffcx_names_its_files_as_foreseen(tmp_path):
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1)
    form = 3 * ufl.dx(domain=mesh)
    options = dolfinx.jit.get_options({"cache_dir": tmp_path})
    dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, FFCX_OPTIONS, options)
    assert (tmp_path / f"{_internals.ffcx_module_name(form, FFCX_OPTIONS, options)}.c").exists()


def test_a_kernel_is_cached_in_a_file_for_each_signature():
    @_internals.compiled
    def double(x):
        return 2 * x

    assert (double(1), *double(np.ones(1))) == (2, 2)
    name = double.__qualname__.rpartition(".")[-1]
    assert len(list(Path(double.stats.cache_path).glob(f"{name}-*.nbi"))) >= 2


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_a_solve_without_numbas_compiler_names_the_variable_on_all_ranks(ranks, mpirun):
    code = """
from mpi4py import MPI
import dolfinx, sdg_dolfinx as sdg

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
problem = sdg.ConvectionDiffusion(mesh, diffusion=1.0, source=1.0, bcs=[sdg.Dirichlet(0.0)])
try:
    sdg.solve(problem)
except RuntimeError as error:
    print(error)
"""
    env = {"NUMBA_DISABLE_JIT": "1"}
    result = mpirun(ranks, "-c", code, cwd=PACKAGE.parent, env=env, timeout=100)
    assert result.stdout.count("NUMBA_DISABLE_JIT is set") == ranks, result.stderr
