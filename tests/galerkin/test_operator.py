"""The K_i against the paper's form in plain DOLFINx, and the shell matrix against SciPy's kron."""

import dolfinx
import numpy as np
import pytest
import ufl
from scipy import sparse
from scipy.sparse.linalg import spsolve
from ufl import avg, dot, grad, jump

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.coupling import MEAN, couplings
from sdg_dolfinx.chaos.laws import chaospy
from sdg_dolfinx.galerkin.loads import load_on
from sdg_dolfinx.mesh import simplex
from tests.fixed_mesh import COMM, side, square

pytestmark = pytest.mark.parallel
SIGMA = 40.0


def data(x, xi):
    """Polynomials that degree 2 holds exactly, with a b·n that keeps its sign on every edge."""
    return {
        "diffusion": 1 + x[0] * x[1] + xi[0] * (0.3 * x[0]),
        "velocity": ufl.as_vector([9 + x[0], 2 - x[0] * x[1]]) + xi[1] * ufl.as_vector([x[1], 0.5]),
        "reaction": 1 + xi[0] * x[1] ** 2 + xi[2] * 0.2,
        "source": x[0] + xi[2] * x[1],
    }


def boundary_data(x, xi):
    """The Dirichlet value, and the Robin coefficient and value on x = 1."""
    return x[0] ** 2 - x[1], 2 + xi[1] * x[1], 1 + xi[0] * x[1]


@pytest.fixture(scope="module")
def problem():
    mesh = square(4)
    x = ufl.SpatialCoordinate(mesh)
    laws = chaospy.Uniform(-1, 1), chaospy.Beta(2, 4), chaospy.Gamma(2)
    xi = [sdg.parameter(law) for law in laws]
    g, alpha, h = boundary_data(x, xi)
    bcs = [sdg.Dirichlet(g), sdg.Robin(alpha, h, side(0, 1))]
    return sdg.ConvectionDiffusion(mesh, **data(x, xi), bcs=bcs)


def paper_forms(space, xi):
    """Equations (3.7) as printed, with the reaction and the Robin side added."""
    mesh, u, v = space.mesh, ufl.TrialFunction(space), ufl.TestFunction(space)
    x, n, h = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), ufl.FacetArea(mesh)
    (a, b, c, f), (g, alpha, value) = data(x, xi).values(), boundary_data(x, xi)
    robin = ufl.conditional(x[0] > 1 - 1e-9, 1, 0)
    inflow = ufl.min_value(dot(b, n), 0)
    dx, dS, ds = (measure(degree=6) for measure in (ufl.dx, ufl.dS, ufl.ds))
    upwind = (inflow("+") * v("+") - inflow("-") * v("-")) * (u("-") - u("+"))
    bilinear = (
        (a * dot(grad(u), grad(v)) + dot(b, grad(u)) * v + c * u * v) * dx
        - (dot(avg(a * grad(u)), jump(v, n)) + dot(avg(a * grad(v)), jump(u, n))) * dS
        + (SIGMA * avg(a / h) * dot(jump(u, n), jump(v, n)) + upwind) * dS
        - (1 - robin) * a * (dot(grad(u), n) * v + dot(grad(v), n) * u) * ds
        + ((1 - robin) * (SIGMA * a / h - inflow) + robin * alpha) * u * v * ds
    )
    imposed = (SIGMA * a / h * v - a * dot(grad(v), n) - inflow * v) * g
    return bilinear, f * v * dx + ((1 - robin) * imposed + robin * value * v) * ds


def whole(rows):
    return sparse.vstack(COMM.allgather(rows), format="csr")


def gathered(array):
    """(modes, owned cells, size) as one vector, mode after mode."""
    return np.concatenate(COMM.allgather(array), axis=1).ravel()


def test_matrices_and_load_are_those_of_the_paper(problem):
    u = sdg.discretise(problem, penalty=SIGMA)
    space = dolfinx.fem.functionspace(u.mesh, simplex.element(2, 2))
    dofs = space.dofmap.list[: u.space.mesh.num_owned]
    order = np.concatenate(COMM.allgather(space.dofmap.index_map.local_to_global(dofs.ravel())))
    xi = dolfinx.fem.Constant(u.mesh, np.zeros(3))
    bilinear, linear = dolfinx.fem.form(list(paper_forms(space, xi)))
    K = [whole(u.space.matrix(i).to_scipy()).toarray() for i in (MEAN, (0,), (1,), (2,))]
    loads = gathered(load_on(u.space, u.indices.sparse)).reshape(4, -1)
    mean, std = np.array([0, 1 / 3, 2]), np.sqrt([1 / 3, 2 / 63, 2])
    for xi.value in np.random.default_rng(0).random((4, 3)):
        psi = np.r_[1, (xi.value - mean) / std]
        A, F = dolfinx.fem.assemble_matrix(bilinear), dolfinx.fem.assemble_vector(linear)
        A.scatter_reverse()
        F.scatter_reverse(dolfinx.la.InsertMode.add)
        rows = A.to_scipy(ghosted=False).tocoo()
        columns = A.index_map(1).local_to_global(rows.col.astype(np.int32))
        A = whole(sparse.coo_array((rows.data, (rows.row, columns)), (dofs.size, len(order))))
        F = np.concatenate(COMM.allgather(F.array[: dofs.size]))
        np.testing.assert_allclose(
            np.tensordot(psi, K, 1), A.toarray()[order][:, order], atol=1e-10
        )
        np.testing.assert_allclose(psi @ loads, F[order], atol=1e-10)


def kronecker_sum(u):
    G = couplings(u.space.problem.variables.law, u.indices.sparse, u.indices.sparse)
    return sum(sparse.kron(G[i], whole(u.space.matrix(i).to_scipy()), "csr") for i in G)


@pytest.mark.parametrize("seed", range(3))
def test_the_operator_is_the_kronecker_sum(problem, seed):
    indices = sdg.IndexSet(np.random.default_rng(seed).integers(0, 3, (seed + 1, 3)))
    u = sdg.discretise(problem, indices)
    x = np.random.default_rng([seed, COMM.rank]).normal(size=u.coefficients.shape)
    product = u.space.operator(indices.sparse).add_to(np.zeros_like(x), x)
    expected = kronecker_sum(u) @ gathered(x)
    np.testing.assert_allclose(gathered(product), expected, atol=1e-13 * abs(expected).max())


def test_gmres_on_the_shell_matrix_agrees_with_a_direct_solve(problem):
    u = sdg.solve_galerkin(sdg.discretise(problem, sdg.IndexSet.total_degree(3, 2)), rtol=1e-13)
    expected = spsolve(kronecker_sum(u), gathered(load_on(u.space, u.indices.sparse)))
    np.testing.assert_allclose(gathered(u.coefficients), expected, atol=1e-11)
    assert sdg.solve_galerkin(u).iterations == 0 < u.iterations


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_max_it": 1}, "failed with DIVERGED_(MAX_IT|ITS) after 1 iterations"),
        ({"mean_ksp_type": "cg", "mean_pc_type": "none", "mean_ksp_max_it": 1}, "mean matrix"),
        ({"mean_pc_type": "no_such_type"}, "petsc_options"),
    ],
)
def test_a_failed_solve_is_an_error(problem, options, message):
    with pytest.raises(sdg.LinearSolveError, match=message):
        sdg.solve_galerkin(sdg.discretise(problem, petsc_options=options))


def inner(x, y):
    return COMM.allreduce(np.vdot(x, y))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("masked", [False, True])
def test_the_transposed_operator_is_the_adjoint(problem, lazy, masked):
    indices = sdg.IndexSet([[4, 0, 0], [1, 1, 0], [0, 0, 1]]).sparse
    space = sdg.discretise(problem).space
    operator = space.operator(indices, lazy=lazy)
    if masked:
        operator = operator.part(*np.random.default_rng(0).random((2, len(indices))) < 0.7)
    x, y = np.random.default_rng(COMM.rank).normal(size=(2, len(indices), *space.shape))
    Ax = operator.add_to(np.zeros_like(x), x)
    ATy = operator.transposed.add_to(np.zeros_like(y), y)
    assert inner(Ax, y) == pytest.approx(inner(x, ATy), rel=1e-12)
    assert inner(Ax, y) != pytest.approx(inner(x, operator.add_to(np.zeros_like(y), y)), rel=1e-4)


@pytest.mark.parametrize("options", [None, {"mean_pc_type": "lu"}])
def test_the_transposed_mean_solver_is_the_adjoint(problem, options):
    space = sdg.discretise(problem, petsc_options=options).space
    x, y, solved_x, solved_y = np.random.default_rng(COMM.rank).normal(size=(4, 3, *space.shape))
    space.mean_solver.solve(x, solved_x, np.arange(3))
    space.mean_solver.transposed.solve(y, solved_y, np.arange(3))
    assert inner(solved_x, y) == pytest.approx(inner(x, solved_y), rel=1e-11)
