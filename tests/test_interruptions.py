"""Ctrl-C, kills and caches that several processes share never leave a run waiting or wrong."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import sdg_dolfinx as sdg
from tests.conftest import LAUNCHER_VARIABLES
from tests.whole_runs.test_wide_laws import OF_TWO_LOGNORMALS, assert_right, two_lognormals

ROOT = Path(__file__).parents[1]
# Compiles a cheap form into the cache that its first argument names, and prints the area.
COMPILE = """
import sys
from mpi4py import MPI
from sdg_dolfinx.linalg.kernels.form_cache import precompile
import dolfinx, ufl

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
form = 3 * ufl.dx(mesh)
options = {"cache_dir": sys.argv[1], "timeout": 600}
precompile(mesh.comm, form, options)
compiled = dolfinx.fem.form(form, jit_options=options)
assert compiled.code == (None, None), "it did not come from the cache"
print(round(dolfinx.fem.assemble_scalar(compiled), 9))
"""


def compiler(folder, command):
    """The environment for a C compiler that runs a shell command first."""
    script = folder / "cc"
    script.write_text(f'#!/bin/sh\n{command}\nexec cc "$@"\n')
    script.chmod(0o755)
    return {"CC": str(script)}


@pytest.mark.parametrize(
    "ending", [signal.SIGKILL, pytest.param(signal.SIGINT, marks=pytest.mark.slow)]
)
def test_the_run_after_one_that_was_killed_while_compiling_finishes(ending, tmp_path, mpirun):
    cache, started = tmp_path / "cache", tmp_path / "started"
    env = {k: v for k, v in os.environ.items() if not k.startswith(LAUNCHER_VARIABLES)}
    env |= compiler(tmp_path, f"touch {started}; sleep 100")
    command = [sys.executable, "-c", COMPILE, cache]
    with subprocess.Popen(command, cwd=ROOT, env=env, start_new_session=True) as victim:
        while not started.exists():
            assert victim.poll() is None
            time.sleep(0.05)
        os.killpg(victim.pid, ending)
    (lock,) = cache.glob("*.lock")
    lock.with_suffix(".c").touch()  # FFCx's own lock, as any other program would have left it.
    result = mpirun(1, "-c", COMPILE, cache, cwd=ROOT, timeout=100)
    assert result.stdout.split() == ["3.0"], result.stderr


def test_two_live_jobs_on_an_empty_cache_compile_once(tmp_path, mpirun):
    calls = tmp_path / "calls"
    env = compiler(tmp_path, f'case " $* " in *" -c "*) echo once >> {calls}; sleep 2;; esac')
    result = mpirun(2, "-c", COMPILE, tmp_path / "cache", cwd=ROOT, env=env)
    assert result.stdout.count("3.0") == 2, result.stderr
    assert calls.read_text() == "once\n"


INTERRUPTED = """
import signal
from mpi4py import MPI
import sdg_dolfinx as sdg
from sdg_dolfinx.linalg.kernels.cell_lu import CellLU

u = sdg.discretise(sdg.examples.convectivity(terms=2))
u.space.mean_solver
if MPI.COMM_WORLD.rank == 1:  # In a callback of a callback of PETSc.
    CellLU.solve = lambda *_: signal.raise_signal(signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
sdg.solve_galerkin(u)
"""


@pytest.mark.slow
def test_ctrl_c_on_one_rank_ends_all(mpirun):
    result = mpirun(2, "-c", INTERRUPTED, cwd=ROOT)
    assert result.returncode != 0
    assert "KeyboardInterrupt" in result.stderr


KERNELS = """
import runpy
from constants import OFFSET

compiled = runpy.run_path({source!r})["compiled"]

def closure(factor):
    @compiled
    def kernel(x):
        return factor * x + OFFSET
    return kernel
"""
# Each rank starts with a closure and a signature of its own, and then takes the other's.
CALLS = """
from mpi4py import MPI
from kernels import closure

comm = MPI.COMM_WORLD
kernels = {factor: closure(factor) for factor in (2, 3)}
cases = [(2, 1), (3, 1), (2, 0.5), (3, 0.5)][:: 1 - 2 * comm.rank]
found = {}
for factor, x in cases:
    comm.Barrier()
    found[factor, x] = kernels[factor](x)
hits = sum(sum(kernel.stats.cache_hits.values()) for kernel in kernels.values())
for values in comm.gather([found[case] for case in sorted(found)]) or ():
    print(values, hits)
"""


def test_ranks_share_numba_kernels_and_notice_a_change_in_an_imported_file(tmp_path, mpirun):
    source = str(ROOT / "sdg_dolfinx/_internals.py")
    (tmp_path / "kernels.py").write_text(KERNELS.format(source=source))
    for offset, hits in ((0, 2), (0, 4), (10, 2)):
        (tmp_path / "constants.py").write_text(f"OFFSET = {offset}")
        result = mpirun(2, "-B", "-c", CALLS, cwd=tmp_path)
        expected = [offset + value for value in (1.0, 2, 1.5, 3)]
        assert result.stdout.splitlines() == [f"{expected} {hits}"] * 2, result.stderr


MISSPELT = """
import gc
import sdg_dolfinx as sdg
from sdg_dolfinx.linalg.mean.replicated import Replicated

def problem():
    made = sdg.examples.convectivity(terms=2)
    made.mesh.comm.allreduce(1)
    return made

def field():
    covariance = sdg.SeparableExponential(1.0)
    return sdg.karhunen_loeve(problem().mesh, covariance, mean=1.0, std=0.1, terms=2)

def solution():
    found = sdg.solve(problem(), rtol=0.5)
    found.mesh.comm.bcast(1)
    return found

for make in (problem, field, solution, problem):
    try:
        print(make(), misspelt)
    except NameError:
        print("caught", flush=True)
kept = solution()
assert not [item for item in gc.get_objects() if isinstance(item, Replicated)]
"""


@pytest.mark.parametrize("ranks", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_an_exception_may_drop_anything_that_holds_a_mesh(ranks, mpirun):
    result = mpirun(ranks, "-c", MISSPELT, cwd=ROOT)
    assert result.stdout.count("caught") == 4 * ranks, result.stderr
    assert result.returncode == 0, result.stderr


KILLED_WHILE_SAMPLING = """
import os, signal, sys
from tests.whole_runs.test_wide_laws import sdg, two_lognormals
from sdg_dolfinx.sampling.sequence import Sequence

take = Sequence.take
Sequence.take = lambda self, start, stop: (
    take(self, start, stop) if stop < 512 else os.kill(os.getpid(), signal.SIGKILL)
)
sdg.solve(two_lognormals(), method="sampling", rtol=0.003, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_run_that_is_killed_while_sampling_resumes(ranks, mpirun, tmp_path):
    path = tmp_path / "run.h5"
    assert mpirun(ranks, "-c", KILLED_WHILE_SAMPLING, path, cwd=ROOT).returncode != 0
    stored = sdg.load(path).history
    assert stored.samples[-1] == 256
    resumed = sdg.solve(two_lognormals(), rtol=0.003, checkpoint=path)
    assert resumed.method == "sampling"
    assert resumed.history.seconds[0] == stored.seconds[0]
    assert_right(resumed, 0.5, *OF_TWO_LOGNORMALS, 0.003)
