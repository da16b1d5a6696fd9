"""Every way through the linear solver gives the same solution."""

import chaospy
import dolfinx
import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.coupling import MEAN
from sdg_dolfinx.galerkin import system
from sdg_dolfinx.linalg.blocks import Blocks
from sdg_dolfinx.linalg.mean import inner_ksp
from sdg_dolfinx.linalg.mean.mean_solver import MeanSolver
from tests.fixed_mesh import COMM, square

pytestmark = pytest.mark.parallel

ITERATIVE = {"mean_ksp_type": "gmres", "mean_ksp_rtol": 1e-8, "mean_pc_type": "bjacobi"}
INDICES = sdg.IndexSet.total_degree(2, 2)


@pytest.fixture(scope="module")
def problem():
    return sdg.examples.convectivity(kappa=0.3, terms=4)


@pytest.fixture(scope="module")
def usual(problem):
    return solved(problem)


def solved(problem, indices=INDICES, degree=2, **petsc_options):
    guess = sdg.discretise(problem, indices, degree=degree, petsc_options=petsc_options)
    return sdg.solve_galerkin(guess, rtol=1e-11)


def assert_same(u, v):
    np.testing.assert_allclose(u.coefficients, v.coefficients, atol=1e-8)


def preconditioner(mean):
    return mean._inner._ksp.getPC().getType()


def test_gauss_seidel_agrees_with_jacobi_in_about_half_the_iterations(problem, usual):
    jacobi = solved(problem, pc_sweep="jacobi")
    assert_same(jacobi, usual)
    assert usual.iterations <= jacobi.iterations / 2 + 1


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({"mean_pc_type": "lu"}, "lu"),
        ({"mean_ksp_type": "gmres"}, "python"),
        (ITERATIVE, "bjacobi"),
    ],
)
def test_options_swap_the_mean_solver(problem, usual, options, kind):
    u = solved(problem, **options)
    assert preconditioner(u.space.mean_solver) == kind
    assert_same(u, usual)


def test_a_large_mean_matrix_is_not_replicated(problem, usual, monkeypatch):
    assert preconditioner(usual.space.mean_solver) == "python"
    for limits in (inner_ksp.SERIAL_SIZE, inner_ksp.REPLICATED_SIZE):
        monkeypatch.setitem(limits, 2, usual.space.num_dofs - 1)
    u = solved(problem)
    assert preconditioner(u.space.mean_solver) == "lu"
    assert_same(u, usual)


@pytest.mark.parametrize("count", [0, 1, 2, 17, 130])
def test_the_mean_solver_touches_only_the_chosen_modes(usual, count, monkeypatch):
    monkeypatch.setattr(inner_ksp, "CACHED_VALUES", 1)  # Several panels.
    space = usual.space
    modes = np.random.default_rng(count).permutation(count + 3)[:count]
    right = np.random.default_rng([count, COMM.rank]).normal(size=(count + 3, *space.shape))
    out = right.copy()
    MeanSolver(space.matrix(MEAN), space.options.petsc).solve(out, out, modes)
    others = np.setdiff1d(np.arange(len(out)), modes)
    np.testing.assert_array_equal(out[others], right[others])
    assert_solves(space.matrix(MEAN), out[modes], right[modes])


def assert_solves(matrix, solutions, right):
    K, whole = matrix.to_scipy(), np.concatenate(COMM.allgather(solutions), axis=1)
    products = K @ whole.reshape(len(whole), K.shape[1]).T
    np.testing.assert_allclose(products.T.reshape(right.shape), right, atol=1e-7)


def test_a_matrix_that_needs_pivoting_between_cells_goes_to_mumps(usual):
    space, mean = usual.space, usual.space.matrix(MEAN)
    tiles, _, lanes = mean.pattern.stencil.shape
    is_diagonal = mean.pattern.stencil == np.arange(tiles * lanes).reshape(tiles, 1, lanes)
    is_weak = is_diagonal & (mean.pattern.stencil % 8 == 1)
    scale = np.where(is_weak, 1e-14, 1).repeat(space.shape[1], axis=1)[:, :, None]
    values = np.random.default_rng(COMM.rank).normal(size=mean.values.shape) * scale
    matrix, right = Blocks(mean.pattern, values), np.ones((1, *space.shape))
    inverse, out = MeanSolver(matrix, space.options.petsc), np.empty(right.shape)
    inverse.solve(right, out, np.arange(1))
    assert preconditioner(inverse) == "lu"
    assert_solves(matrix, out, right)


def test_a_part_of_an_operator_keeps_the_masked_entries(problem):
    space, rng = sdg.discretise(problem).space, np.random.default_rng(0)
    indices = sdg.IndexSet([[3, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]).sparse
    rows, columns = rng.random((2, len(indices))) < 0.6
    operator = space.operator(indices, lazy=True)
    assert {isinstance(K, Blocks) for _, K in operator.terms} == {True, False}
    u = rng.normal(size=(len(indices), *space.shape))
    expected = space.operator(indices).add_to(np.zeros(u.shape), u * columns[:, None, None])
    found = operator.part(rows, columns).add_to(np.zeros(u.shape), u)
    np.testing.assert_allclose(found, expected * rows[:, None, None], atol=1e-13)


@pytest.mark.slow
def test_an_iteration_of_the_users_choice_gives_the_direct_result_in_3d():
    mesh = dolfinx.mesh.create_unit_cube(COMM, 3, 3, 3)
    z = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(1.0), mean=1.0, std=0.1, terms=3)
    cube = sdg.ConvectionDiffusion(
        mesh, diffusion=0.1, velocity=(z, z, z), source=1.0, bcs=[sdg.Dirichlet(0.0)]
    )
    indices = sdg.IndexSet.total_degree(3, 2)
    assert_same(solved(cube, indices, 1, **ITERATIVE), solved(cube, indices, 1))

    direct, iterative = (
        sdg.solve(cube, degree=1, rtol=0, max_dofs=50_000, petsc_options=options)
        for options in (None, ITERATIVE)
    )
    assert len(direct.history) > 2
    np.testing.assert_array_equal(iterative.history.dofs, direct.history.dofs)
    np.testing.assert_allclose(iterative.history.eta, direct.history.eta, rtol=1e-3)
    found, expected = iterative.integral().coefficients, direct.integral().coefficients
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_weak_terms_are_not_stored_if_they_would_take_much_memory(problem, monkeypatch):
    indices = sdg.IndexSet.total_degree(4, 1)
    stored = solved(problem, indices)
    monkeypatch.setattr(system, "ROOM_IN_SOLVE", 0)
    spared = solved(problem, indices)
    assert_same(spared, stored)
    assert len(stored.space._matrices) == 5
    assert list(spared.space._matrices) == [MEAN]


@pytest.mark.parametrize("mean", [0.0, 0.5, 10.0])
def test_a_loose_solve_is_as_near_as_asked_whether_or_not_the_sweeps_diverge(mean):
    """With a wind about zero a sweep inflates the solution, which must not set the tolerance."""
    wind = sdg.parameter(chaospy.Uniform(mean - 1, mean + 1))
    data = {"diffusion": 1e-2, "velocity": (wind, 0), "source": 1}
    problem = sdg.ConvectionDiffusion(square(4), **data, bcs=[sdg.Dirichlet(0)])
    guess = sdg.discretise(problem, sdg.IndexSet.total_degree(1, 5))
    by_jacobi = sdg.discretise(problem, guess.indices, petsc_options={"pc_sweep": "jacobi"})
    true = sdg.solve_galerkin(by_jacobi, rtol=1e-11).coefficients
    error = sdg.solve_galerkin(guess, rtol=1e-4).coefficients - true
    assert COMM.allreduce(np.sum(error**2)) < 1e-3**2 * COMM.allreduce(np.sum(true**2))


@pytest.mark.parametrize("kappa", [0.02, 0.1, 0.4])
@pytest.mark.parametrize("rtol", [1e-2, 1e-3, 1e-4, 1e-5])
def test_a_guess_from_fewer_indices_is_improved_to_about_the_tolerance(kappa, rtol):
    u = solved(sdg.examples.convectivity(kappa=kappa, terms=4))
    guess = sdg.refine(u, sdg.Marking(np.zeros(u.space.shape[0], bool), [(2,), (3,), (0, 2)]))
    exact = sdg.solve_galerkin(guess, rtol=1e-12).coefficients
    found = sdg.solve_galerkin(guess, rtol=rtol).coefficients
    assert COMM.allreduce(np.sum((found - exact) ** 2)) < COMM.allreduce(
        np.sum((2 * rtol * exact) ** 2)
    )
