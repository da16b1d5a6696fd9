"""What a run does before it computes: its imports, and the compiling of forms and kernels."""

import os
import threading
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numba
import pytest
import ufl

import sdg_dolfinx as sdg
from sdg_dolfinx.linalg.kernels.form_cache import compiling_ahead, precompile
from tests.test_interruptions import compiler

ROOT = Path(__file__).parents[1]
COMM = MPI.COMM_WORLD
SLOW_TO_IMPORT = {
    *("chaospy", "numpoly", "matplotlib", "meshio", "setuptools", "xarray"),
    *("scipy.stats", "scipy.optimize", "scipy.interpolate", "scipy.ndimage"),
}
IMPORTS = """
import sys
from mpi4py import MPI
import dolfinx.fem.petsc

before = set(sys.modules)
import sdg_dolfinx as sdg
assert callable(sdg.plots.overview) and callable(sdg.examples.convectivity)
print(*set(sys.modules) - before)
"""


def test_the_package_imports_no_slow_library(mpirun):
    result = mpirun(1, "-c", IMPORTS, cwd=ROOT)
    imported = set(result.stdout.split())
    assert "sdg_dolfinx.driver" in imported, result.stderr
    assert not imported & SLOW_TO_IMPORT


@pytest.mark.parallel
def test_the_first_rank_says_that_a_run_compiles_where_progress_is_shown(shared_path, capsys):
    mesh = dolfinx.mesh.create_unit_square(COMM, 2, 2)
    problem = sdg.ConvectionDiffusion(mesh, diffusion=1.0, source=1.0, bcs=[sdg.Dirichlet(0.0)])
    options = {"cache_dir": shared_path, "cffi_extra_compile_args": ["-O0"]}

    def first_words(**settings):
        sdg.solve(problem, rtol=0.5, jit_options=options, **settings)
        return [line.split()[0] for line in capsys.readouterr().out.splitlines()]

    def compile_kernels(_):
        numba.njit(lambda: 1)()
        numba.njit(lambda: 2)()

    is_first = COMM.rank == 0
    assert first_words(progress=True)[:2] == ["compiling", "step"] * is_first
    steps = first_words(progress=True)
    assert set(steps) <= {"step"}
    assert first_words(progress=True, callback=compile_kernels) == ["step", "compiling"] * len(
        steps
    )
    assert not first_words(progress=False, callback=compile_kernels)


def areas(*factors):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    return [factor * ufl.dx(mesh) for factor in factors]


@pytest.mark.skipif(os.cpu_count() < 2, reason="one core compiles one form at a time")
def test_forms_are_compiled_side_by_side_and_dolfinx_finds_them(tmp_path, monkeypatch):
    calls = tmp_path / "calls"
    meet = f"for _ in $(seq 300); do [ $(wc -l < {calls}) -ge 2 ] && break; sleep 0.1; done"
    count = f"wc -l < {calls} >> {calls}.seen"
    step = f'case " $* " in *" -c "*) echo >> {calls}; {meet}; {count};; esac'
    monkeypatch.setenv("CC", compiler(tmp_path, step)["CC"])
    forms = areas(2, 3)
    options = {"cache_dir": tmp_path / "cache"}
    with compiling_ahead(MPI.COMM_SELF, forms, options):
        for form in forms:
            precompile(MPI.COMM_SELF, form, options)
    compiled = dolfinx.fem.form(forms, jit_options=options)
    assert list(map(dolfinx.fem.assemble_scalar, compiled)) == pytest.approx([2, 3])
    assert (tmp_path / "calls.seen").read_text().split() == ["2", "2"]


@pytest.mark.parallel
def test_a_form_that_fails_to_compile_raises_on_all_ranks_and_leaves_nothing(shared_path):
    (form,) = areas(2)
    options = {"cache_dir": shared_path, "cffi_extra_compile_args": ["--no-such-option"]}
    threads = threading.active_count()
    with pytest.raises(Exception, match="CompileError"), compiling_ahead(COMM, [form], options):
        precompile(COMM, form, options)
    COMM.Barrier()
    assert threading.active_count() == threads
    assert {path.suffix for path in shared_path.iterdir()} == {".lock"}
