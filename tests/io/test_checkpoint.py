"""Runs that are interrupted, killed and taken up again."""

import shutil
import signal
import subprocess
import sys

from mpi4py import MPI

import chaospy
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sdg_dolfinx as sdg
from sdg_dolfinx.io.checkpoint import Checkpoint
from tests.known_solutions import STORED, square, stored_rod

COMM = MPI.COMM_WORLD
PROBES = [[0.5, 0.5], [-0.3, 0.6], [0.9, 0.1]]

# Kills itself after some steps: amid the next write, just before its rename, or after a delay.
DOOMED_RUN = """
import itertools, os, pathlib, signal, sys, threading
import sdg_dolfinx as sdg
import h5py

path, step, moment, amount = sys.argv[1], int(sys.argv[2]), sys.argv[3], float(sys.argv[4])

def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)

def callback(solution):
    if len(solution.history) != step:
        return
    if moment == "write":
        calls, write = itertools.count(), h5py.Dataset.__setitem__
        h5py.Dataset.__setitem__ = lambda *a: write(*a) if next(calls) < 40 * amount else die()
    elif moment == "rename":
        pathlib.Path.replace = die
    else:
        threading.Timer(2 * amount * solution.history.seconds[-1], die).start()

sdg.solve(sdg.examples.convectivity(viscosity=0.05), rtol=1e-3, checkpoint=path, callback=callback)
"""


def example(comm=COMM):
    return sdg.examples.convectivity(viscosity=0.05, comm=comm)


def assert_same_answer(solution, expected, rtol):
    ours, theirs = solution.at(PROBES), expected.at(PROBES)
    assert solution.converged
    assert_allclose([ours.mean, ours.std], [theirs.mean, theirs.std], rtol=rtol)


def variant(comm=COMM, *, n=4, degree=2, penalty=None, field=(), law=(0, 1), **changes):
    """The start of a run with two inputs, after some changes."""
    mesh, tags = square(comm, n)
    options = {"covariance": sdg.SeparableExponential(1.0), "mean": 1, "std": 0.1} | dict(field)
    z = sdg.karhunen_loeve(mesh, **options)
    f = sdg.parameter(chaospy.Uniform(*law) if isinstance(law, tuple) else law)
    data = {"diffusion": z, "source": f * (lambda x: x[0]), "bcs": [sdg.Dirichlet(0, 1)]} | tags
    problem = sdg.ConvectionDiffusion(mesh, **data | changes)
    return sdg.discretise(problem, degree=degree, penalty=penalty)


@pytest.mark.parallel
def test_ctrl_c_leaves_a_step_that_resumes_on_other_ranks_to_a_tighter_tolerance(shared_path):
    path, fewer = shared_path / "run.h5", COMM.Split(min(COMM.rank, 1))

    def interrupt(solution):
        if len(solution.history) == 2:
            raise KeyboardInterrupt

    if COMM.rank == COMM.size - 1 or fewer.size > 1:
        with pytest.raises(KeyboardInterrupt):
            sdg.solve(example(fewer), rtol=0.02, checkpoint=path, callback=interrupt)
    stored = sdg.load(path)
    assert (len(stored.history), stored.converged) == (2, False)

    resumed = sdg.solve(example(), rtol=0.015, checkpoint=path)
    assert_array_equal(resumed.history.step, np.arange(len(resumed.history)))
    assert resumed.history.seconds[0] == stored.history.seconds[0]
    assert resumed.history.eta[1] == pytest.approx(stored.history.eta[1], rel=1e-2)
    assert max(resumed.error.mean, resumed.error.std) <= 0.015
    again = sdg.solve(example(), rtol=0.015, checkpoint=path)
    assert_array_equal(again.history.dofs, resumed.history.dofs)
    assert_same_answer(again, resumed, 1e-6)
    assert list(shared_path.iterdir()) == [path]
    fewer.Free()


@pytest.mark.parallel
def test_the_solver_gets_its_own_numbering_back(shared_path):
    u = sdg.solve_galerkin(variant())
    checkpoint = Checkpoint(shared_path / "run.h5", u)
    assert checkpoint.resume() is None
    checkpoint.save(solution := sdg.Solution.of(u))
    resumed = Checkpoint(shared_path / "run.h5", variant(law=(1e-15, 1))).resume().u
    assert resumed.indices == u.indices != solution.indices
    assert_allclose(
        sdg.Solution.of(resumed).flux().coefficients, solution.flux().coefficients, atol=1e-12
    )


@pytest.mark.parallel
def test_a_checkpoint_of_format_1_still_resumes(shared_path):
    if COMM.rank == 0:
        shutil.copy(STORED, shared_path)
    u = Checkpoint(shared_path / STORED.name, sdg.discretise(stored_rod())).resume().u
    assert u.num_dofs == sdg.load(STORED).history.dofs[-1]
    assert_allclose(sdg.solve_galerkin(u).coefficients, u.coefficients, atol=1e-8)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path, u = COMM.bcast(tmp_path_factory.mktemp("checkpoint")) / "run.h5", variant()
    Checkpoint(path, u).save(sdg.Solution.of(u))
    return path


@pytest.mark.parametrize(
    ("changes", "difference"),
    [
        ({"n": 2}, "mesh"),
        ({"cell_tags": None}, "cell_tags"),
        ({"degree": 1}, "degree"),
        ({"penalty": 30}, "penalty"),
        ({"field": {"std": 0.100001}}, "diffusion"),
        ({"field": {"covariance": sdg.SeparableExponential(1.001)}}, "diffusion"),
        (
            {"field": {"mean": lambda x: 1 + 1e-4 * (np.hypot(x[0] - 0.3, x[1] - 0.6) < 0.04)}},
            "diffusion",
        ),
        ({"field": {"terms": 50}}, "random inputs"),
        ({"law": chaospy.Normal(0.5, 12**-0.5)}, "distributions"),
        ({"velocity": (0, 1)}, "velocity"),
        ({"bcs": [sdg.Dirichlet(0, 2)]}, "Dirichlet boundary"),
        ({"bcs": [sdg.Dirichlet(1, 1)]}, "Dirichlet values"),
        ({"bcs": [sdg.Dirichlet(0, 1), sdg.Neumann(1, 2)]}, "Neumann or Robin values"),
    ],
)
def test_another_problem_is_refused_and_the_file_left_alone(written, changes, difference):
    before = written.read_bytes()
    with pytest.raises(ValueError, match=rf"different problem \(it differs in: {difference}\)"):
        Checkpoint(written, variant(**changes))
    assert written.read_bytes() == before


@pytest.mark.parallel
def test_bad_checkpoints_are_refused_before_anything_is_solved(shared_path, written, monkeypatch):
    monkeypatch.setattr("sdg_dolfinx.adapt.methods.galerkin_method.solve_galerkin", None)
    sdg.load(written).save(shared_path / "saved.h5")
    if COMM.rank == 0:
        (shared_path / "notes.txt").write_text("my notes")
        (shared_path / "cut.h5").write_bytes(written.read_bytes()[:3000])
    problem = example()
    for path, message in [
        (written, "different problem"),
        (shared_path / "saved.h5", "not a checkpoint"),
        (shared_path / "notes.txt", "not an HDF5 file"),
        (shared_path / "cut.h5", "damaged or incomplete"),
        (shared_path / "notes.txt" / "run.h5", "cannot write"),
        (shared_path, "it is a folder"),
        (True, "checkpoint must be a string or a Path"),
    ]:
        with pytest.raises((ValueError, OSError, TypeError), match=message):
            sdg.solve(problem, checkpoint=path)
    assert (shared_path / "notes.txt").read_text() == "my notes"


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_a_run_that_is_killed_resumes_and_reaches_the_same_answer(tmp_path):
    generator, rtol = np.random.default_rng(5), 0.02
    expected, drafts = sdg.solve(example(), rtol=rtol), 0
    for trial in range(20):
        path = tmp_path / str(trial) / "run.h5"
        step, moment = generator.integers(1, 4), ["write", "delay", "rename", "delay"][trial % 4]
        arguments = map(str, [path, step, moment, 0.9 * generator.random()])
        run = subprocess.run([sys.executable, "-c", DOOMED_RUN, *arguments], capture_output=True)
        assert run.returncode == -signal.SIGKILL, run.stderr
        drafts += len(list(path.parent.glob(".*.partial")))
        stored = sdg.load(path).history
        assert len(stored) >= step if moment == "delay" else len(stored) == step
        resumed = sdg.solve(example(), rtol=rtol, checkpoint=path)
        assert_array_equal(resumed.history.seconds[: len(stored) - 1], stored.seconds[:-1])
        assert_same_answer(resumed, expected, rtol)
        assert list(path.parent.iterdir()) == [path]
    assert drafts >= 10
