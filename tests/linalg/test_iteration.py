"""The iteration with a large 3D mean matrix gives what the factors give, or hands over to them."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.coupling import MEAN
from sdg_dolfinx.chaos.laws import chaospy
from sdg_dolfinx.galerkin import packing, system
from sdg_dolfinx.galerkin.loads import load_on
from sdg_dolfinx.galerkin.realisations import Draws
from sdg_dolfinx.linalg import blocks, free_memory
from sdg_dolfinx.linalg.blocks import Blocks
from sdg_dolfinx.linalg.mean import mean_solver
from sdg_dolfinx.linalg.mean.inner_iteration import ROUGH_RTOL
from sdg_dolfinx.linalg.mean.mean_solver import MeanSolver
from sdg_dolfinx.sampling.sampler import Sampler
from tests.fixed_mesh import COMM
from tests.irregular_meshes import one_cell, unstructured

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error:petsc_options")]

DIRECT = {"mean_pc_type": "lu"}
FIRST = np.arange(1)
WIND = (1.0, 0.7, 0.4)


@pytest.fixture(autouse=True)
def all_is_large(monkeypatch):
    """Small problems go the way of large ones."""
    monkeypatch.setattr(mean_solver, "ITERATED_SIZE", 0)
    monkeypatch.setattr(mean_solver, "AFFORDABLE_VALUES", 0)
    monkeypatch.setattr(system, "LARGE_VALUES", 0)
    monkeypatch.setattr(packing, "HELD_VALUES", 0)
    monkeypatch.setattr(blocks, "LARGE_VALUES", 0)
    monkeypatch.setattr(blocks, "HELD_VALUES", 5000)


def loops(x):
    return np.array([x[1] * (1 - x[0] ** 2), -x[0] * (1 - x[1] ** 2), 0 * x[2]])


def box(n=3, comm=COMM):
    return dolfinx.mesh.create_box(comm, [[-1, -1, -1], [1, 1, 1]], [n, n, n])


def irregular():
    return unstructured(COMM, 3, 3)


def graded():
    """Its cells at three walls are over 1,000 times as long as they are thick."""
    mesh = box(4)
    x = mesh.geometry.x
    x[:] = 1 - 2 * np.expm1(5 * (1 - x)) / np.expm1(10)
    return mesh


def problem_on(mesh, diffusion=0.1, velocity=WIND):
    return sdg.ConvectionDiffusion(
        mesh, diffusion=diffusion, velocity=velocity, source=1.0, bcs=[sdg.Dirichlet(0.0)]
    )


def space_on(mesh, *data, degree=1, **petsc_options):
    return sdg.discretise(problem_on(mesh, *data), degree=degree, petsc_options=petsc_options).space


def whole(array):
    return np.concatenate(COMM.allgather(np.ravel(array)))


def distance(found, expected):
    return np.linalg.norm(whole(found - expected)) / np.linalg.norm(whole(expected))


def error_of(solver, matrix, right, *rtol, transposed=False):
    """Against SuperLU on the gathered matrix."""
    K = sparse.vstack(COMM.allgather(matrix.to_scipy()), "csc")
    expected = spsolve(K.T if transposed else K, whole(right))
    found = right.copy()
    solver.solve(found, found, FIRST, *rtol)
    return np.linalg.norm(whole(found) - expected) / np.linalg.norm(expected)


def mean_error(space, *rtol):
    return error_of(space.mean_solver, space.matrix(MEAN), load_on(space, [MEAN]), *rtol)


@pytest.mark.parametrize(
    ("mesh", "diffusion", "velocity"),
    [
        (irregular, 1e20, WIND),
        (irregular, 1e-2, WIND),
        (irregular, 1e-9, WIND),
        (irregular, 1e-3, loops),
        (irregular, 1e-25, (1e-24, 0.0, 0.0)),
        (box, lambda x: np.where(x[0] * x[1] > 1 / 9, 1e4, 1e-2), WIND),
        (graded, 1.0, WIND),
        (graded, 1e-4, WIND),
        (graded, 1e-3, loops),
    ],
)
def test_it_solves_plainly_and_transposed(mesh, diffusion, velocity):
    space = space_on(mesh(), diffusion, velocity)
    assert mean_error(space, ROUGH_RTOL) < 3 * ROUGH_RTOL
    assert mean_error(space) < 1e-8
    right = np.random.default_rng(COMM.rank).random((1, *space.shape))
    adjoint = space.mean_solver.transposed
    assert error_of(adjoint, space.matrix(MEAN), right, transposed=True) < 1e-8
    assert space.mean_solver.iterates
    assert adjoint.iterates


@pytest.mark.parametrize("diffusion", [1.0, 1e-2, 1e-8])
def test_the_iterations_hardly_grow_with_the_cells(diffusion):
    coarse, fine = (
        space_on(box(n, MPI.COMM_SELF), diffusion).mean_solver._inner.iterations for n in (5, 10)
    )
    assert fine <= 1.3 * coarse + 2
    assert fine < 40  # For nine digits in all.


def test_a_small_residual_in_closed_loops_is_not_taken_for_a_small_error(monkeypatch):
    monkeypatch.setattr(mean_solver, "STALLED", mean_solver.HOPELESS)
    space = space_on(box(4, MPI.COMM_SELF), 1e-6, loops, degree=2)
    right = load_on(space, [MEAN])
    expected = spsolve(space.matrix(MEAN).to_scipy(), right.ravel())
    space.mean_solver.solve(right, right, FIRST, ROUGH_RTOL)
    assert space.mean_solver.iterates
    assert np.linalg.norm(right.ravel() - expected) < 3 * ROUGH_RTOL * np.linalg.norm(expected)


def test_ranks_may_own_no_cell():
    space = space_on(one_cell(COMM, np.vstack([np.zeros(3), np.eye(3)])))
    assert mean_error(space) < 1e-8
    assert space.mean_solver.iterates


def test_a_matrix_is_the_same_in_pieces_as_whole(monkeypatch):
    in_pieces = space_on(box()).matrix(MEAN)
    assert len(list(in_pieces.pieces())) > 1 or COMM.size > 1
    monkeypatch.undo()
    np.testing.assert_array_equal(in_pieces.values, space_on(box()).matrix(MEAN).values)


def test_the_factors_take_over_if_the_trial_stalls(monkeypatch):
    monkeypatch.setattr(mean_solver, "STALLED", 2)
    space = space_on(box())
    assert space.mean_solver.exact
    assert mean_error(space) < 1e-12


def test_the_factors_take_over_amid_the_modes():
    space = space_on(box(), mean_ksp_rtol=1e-10, mean_ksp_max_it=2)
    right = np.random.default_rng(COMM.rank).random((3, *space.shape))
    right[0] = 0  # This one takes no iteration.
    expected = np.empty(right.shape)
    space_on(box(), **DIRECT).mean_solver.solve(right, expected, np.arange(3))
    assert space.mean_solver.iterates
    space.mean_solver.solve(right, right, np.arange(3))
    assert space.mean_solver.exact
    assert distance(right, expected) < 1e-12


def test_the_factors_take_over_if_a_block_on_one_rank_is_singular():
    space = space_on(box())
    mean = space.matrix(MEAN)
    values = np.random.default_rng(COMM.rank).normal(size=mean.values.shape)
    if COMM.rank == 0:
        size = space.shape[1]
        slot = list(mean.pattern.neighbours[0]).index(0)
        values[0, slot * size : (slot + 1) * size, :, 0] = 0
    matrix = Blocks(mean.pattern, values)
    solver = MeanSolver(matrix, space.options.petsc)
    assert solver.exact
    assert error_of(solver, matrix, np.ones((1, *space.shape))) < 1e-8


def test_affordable_factors_take_over_when_the_solves_are_many(monkeypatch):
    monkeypatch.setattr(mean_solver, "AFFORDABLE_VALUES", 10**9)
    monkeypatch.setattr(mean_solver, "UNKNOWNS_PER_ITERATION", 5)
    space = space_on(box())
    assert mean_error(space) < 1e-8
    assert space.mean_solver.iterates
    assert max(mean_error(space) for _ in range(10)) < 1e-8
    assert space.mean_solver.exact


def test_without_room_in_the_control_group_it_goes_on_or_says_so(monkeypatch, tmp_path):
    (tmp_path / "memory.max").write_text("1000" if COMM.rank == 0 else "max")
    (tmp_path / "memory.current").write_text("0")
    monkeypatch.setattr(free_memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(mean_solver, "STALLED", 2)
    space = space_on(box())
    assert mean_error(space) < 1e-8
    assert space.mean_solver.iterates
    monkeypatch.setattr(mean_solver, "HOPELESS", 2)
    with pytest.raises(sdg.LinearSolveError, match=r"did not converge.*factors need .* memory"):
        mean_error(space_on(box()))


@pytest.mark.parametrize(
    ("options", "iterates"),
    [
        (DIRECT, False),
        ({"mean_pc_type": "bjacobi"}, False),
        ({"mean_ksp_type": "preonly"}, False),
        ({"mean_ksp_type": "bcgs", "mean_ksp_rtol": 1e-11}, True),
    ],
    ids=str,
)
def test_the_users_options_rule(options, iterates):
    space = space_on(box(), **options)
    assert mean_error(space, ROUGH_RTOL) < 1e-8
    assert space.mean_solver.iterates == iterates
    if "mean_ksp_type" in options:
        assert space.mean_solver._inner._ksp.getType() == options["mean_ksp_type"]


@pytest.fixture(scope="module")
def field_and_problem():
    mesh = box()
    z = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(2.0), mean=1.0, std=0.1, terms=3)
    return z, problem_on(mesh, 0.1, (z, z, z))


def test_rough_inner_solves_do_for_a_diffusion_that_spans_decades():
    problem = problem_on(box(2), sdg.exp(sdg.parameter(chaospy.Normal(0, 3))), WIND)
    found, expected = (
        sdg.solve_galerkin(
            sdg.discretise(
                problem, sdg.IndexSet.total_degree(1, 3), degree=1, petsc_options=options
            )
        )
        for options in (None, DIRECT)
    )
    assert found.space.mean_solver.iterates
    assert distance(found.coefficients, expected.coefficients) < 1e-7


@pytest.mark.parametrize("rtol", [1e-4, 1e-10])
def test_rough_inner_solves_leave_the_galerkin_solution_within_tolerance(field_and_problem, rtol):
    _, problem = field_and_problem
    ours, direct = (
        sdg.discretise(problem, sdg.IndexSet.total_degree(3, 1), degree=1, petsc_options=options)
        for options in (None, DIRECT)
    )
    found = sdg.solve_galerkin(ours, rtol=rtol)
    expected = sdg.solve_galerkin(direct, rtol=1e-13)
    assert distance(found.coefficients, expected.coefficients) < 2 * rtol
    assert found.space.mean_solver.iterates
    assert list(found.space._matrices) == [MEAN]  # Terms with one mode are not stored.


@pytest.mark.parametrize("rtol", [1e-2, 1e-8])
def test_samples_are_within_their_tolerance(field_and_problem, rtol):
    z, problem = field_and_problem
    draws = Draws(3, {z: np.random.default_rng(0).uniform(-1.7, 1.7, (3, 3))})
    ours, direct = (
        Sampler(sdg.discretise(problem, degree=1, petsc_options=options).space)
        for options in (None, DIRECT)
    )
    guesses = np.array([direct.mean_solution] * draws.count)
    found = ours.solve(draws, guesses, rtol).values
    expected = direct.solve(draws, guesses, 1e-12).values
    assert distance(found - guesses, expected - guesses) < 2 * rtol
    assert ours.space.mean_solver.iterates


def test_the_estimate_has_two_digits_and_frees_its_matrices(field_and_problem):
    _, problem = field_and_problem
    ours, direct = (
        sdg.solve_galerkin(sdg.discretise(problem, degree=1, petsc_options=options))
        for options in (None, DIRECT)
    )
    expected = sdg.estimate(direct)
    for _ in range(2):
        found = sdg.estimate(ours)
        assert not ours.space.enriched._matrices
        assert vars(found.error) == pytest.approx(vars(expected.error), rel=0.02)
        assert found.eta_q == pytest.approx(expected.eta_q, rel=0.02)
