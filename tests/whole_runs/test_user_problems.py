"""Users' meshes, boundaries and data through the adaptive loop, with both estimators."""

import gc
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import psutil
import pytest
import ufl
from scipy import special

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.laws import chaospy
from sdg_dolfinx.mesh import simplex
from tests.fixed_mesh import COMM, middles, side, solved, square, tag
from tests.galerkin.test_accuracy import POINTS, collocation, everything_random
from tests.mesh.test_geometry import in_units, submesh

parallel, slow = pytest.mark.parallel, pytest.mark.slow
both_estimators = pytest.mark.parametrize("estimator", ["hierarchical", "residual"])
pytestmark = pytest.mark.filterwarnings("error::sdg_dolfinx.ConvergenceWarning")


def until(max_dofs, problem, **options):
    return sdg.solve(problem, rtol=0, max_dofs=max_dofs, **options)


@both_estimators
def test_smith_hutton(estimator):
    """The outlet values are from continuous elements of degree 4 on 160 × 80 squares."""
    mesh = dolfinx.mesh.create_rectangle(COMM, [[-1, 0], [1, 1]], [8, 4])
    x, y = ufl.SpatialCoordinate(mesh)
    problem = sdg.ConvectionDiffusion(
        mesh,
        diffusion=1 / 500,
        velocity=(2 * y * (1 - x**2), -2 * x * (1 - y**2)),
        bcs=[
            sdg.Dirichlet(1 + ufl.tanh(10 * (2 * x + 1)), lambda x: (x[1] == 0) & (x[0] <= 0)),
            sdg.Neumann(0, lambda x: (x[1] == 0) & (x[0] >= 0)),
            sdg.Dirichlet(1 - np.tanh(10)),
        ],
    )
    solution = until(25_000, problem, estimator=estimator)
    outlet = solution.at([[x, 0] for x in (0.2, 0.3, 0.4, 0.5, 0.6, 0.7)])
    expected = [1.9981, 1.9649, 1.7003, 0.9480, 0.2398, 0.0232]
    np.testing.assert_allclose(outlet.mean, expected, rtol=0, atol=2e-3)
    assert not outlet.std.any()


@slow
@both_estimators
def test_every_datum_random_against_collocation(estimator):
    solution = until(60_000, everything_random(square(2)), estimator=estimator)
    probe = solution.at(POINTS)
    np.testing.assert_allclose([probe.mean, probe.std], collocation(), rtol=2e-3)


@slow
@both_estimators
def test_units_and_position_do_not_matter(estimator):
    results = []
    for length, shift in [(1, 0), (1e3, 0), (1e-3, 0), (1, 1e6)]:
        problem = in_units(length, shift, sdg.SeparableExponential)
        solution = until(15_000, problem, estimator=estimator)
        probe = solution.at(shift + length * POINTS)
        results.append((solution.history, [probe.mean, probe.std]))
        history, values = results[0]
        assert solution.history.dofs.tolist() == history.dofs.tolist()
        np.testing.assert_allclose(solution.history.error_energy, history.error_energy, rtol=1e-4)
        np.testing.assert_allclose(results[-1][1], values, rtol=1e-5)


@slow
@parallel
@both_estimators
def test_indicators_do_not_depend_on_the_ranks(estimator):
    def indicators(comm):
        problem = in_units(1, 0, sdg.SeparableExponential, comm)
        u = solved(problem, sdg.IndexSet.total_degree(2, 2), refine=[lambda x: x[0] < x[1]])
        found = sdg.estimate(u, estimator=estimator)
        rows = np.vstack([middles(u.space.mesh), found.by_cell, found.indicators.cells])
        rows = np.hstack(comm.allgather(rows))
        by_index = dict(zip(found.indicators.candidates, found.indicators.indices, strict=True))
        return rows[2:, np.lexsort(rows[:2])], by_index

    (cells, indices), (expected_cells, expected_indices) = map(indicators, (COMM, MPI.COMM_SELF))
    for row, expected in zip(cells, expected_cells, strict=True):
        np.testing.assert_allclose(row, expected, rtol=0, atol=1e-9 * expected.max())
    assert indices == pytest.approx(expected_indices, rel=0, abs=1e-9 * max(indices.values()))


def layer(mesh):
    """-0.1 u'' + u' = η along x, between zeros: the problem, and u at η = 1."""
    ends = [sdg.Dirichlet(0, side(0, x)) for x in (0, 1)]
    eta = sdg.parameter(chaospy.Normal(2, 3))
    problem = sdg.ConvectionDiffusion(mesh, diffusion=0.1, velocity=(1, 0), source=eta, bcs=ends)
    return problem, POINTS[:, 0] - np.expm1(10 * POINTS[:, 0]) / np.expm1(10)


def check_layer(mesh, estimator, tolerance=2e-3, max_dofs=8000, **options):
    problem, exact = layer(mesh)
    probe = until(max_dofs, problem, estimator=estimator, **options).at(POINTS)
    np.testing.assert_allclose([probe.mean / 2, probe.std / 3], [exact] * 2, atol=tolerance)


@slow
def test_two_cells_on_four_ranks(mpirun):
    code = (
        "from tests.whole_runs.test_user_problems import *\n"
        "for estimator in 'hierarchical', 'residual': check_layer(square(1), estimator, 0.02, 700)"
    )
    tests = Path(__file__).parent
    result = mpirun(4, "-m", "mpi4py", "-c", code, env={"PYTHONPATH": f"{tests}:{tests.parent}"})
    assert result.returncode == 0, result.stderr


@both_estimators
@pytest.mark.parametrize("degree", [pytest.param(1, marks=slow), 2, pytest.param(3, marks=slow)])
def test_stretched_cells(degree, estimator):
    mesh = dolfinx.mesh.create_unit_square(COMM, 200, 2)
    check_layer(mesh, estimator, max_dofs=10_000 * degree, degree=degree)


@slow
@parallel
@both_estimators
def test_layers_with_a_computed_velocity_and_named_tags(estimator):
    """Plug flow, given in Raviart-Thomas elements, with a random rate of decay in the clay."""
    mesh = square(2, ghost_mode=dolfinx.mesh.GhostMode.none)
    cell_tags = tag(mesh, 2, lambda x: 1 + (x[0] > 0.5))
    facet_tags = tag(mesh, 1, lambda x: 1 * side(0, 0)(x))
    cell_tags.names, facet_tags.names = {"sand": 1, "clay": 2}, {"inlet": 1}
    flow = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("RT", 1)))
    flow.interpolate(lambda x: np.array([1 + 0 * x[0], 0 * x[0]]))
    problem = sdg.ConvectionDiffusion(
        mesh,
        diffusion=1e-6,
        velocity=flow,
        reaction={"sand": 1, "clay": sdg.parameter(chaospy.Gamma(3))},
        bcs=[sdg.Dirichlet(sdg.parameter(chaospy.Uniform(0, 2)), "inlet")],
        cell_tags=cell_tags,
        facet_tags=facet_tags,
    )
    budget = {"hierarchical": 10_000, "residual": 100_000}[estimator]
    probe = until(budget, problem, estimator=estimator).at(POINTS)
    sand, clay = np.minimum(POINTS[:, 0], 0.5), np.maximum(POINTS[:, 0] - 0.5, 0)
    mean = np.exp(-sand) / (1 + clay) ** 3
    std = np.sqrt(4 / 3 * np.exp(-2 * sand) / (1 + 2 * clay) ** 3 - mean**2)
    np.testing.assert_allclose([probe.mean, probe.std], [mean, std], rtol=2e-3)


@slow
@parallel
@pytest.mark.parametrize(
    "random", ["diffusion", "velocity", "reaction", "source", "dirichlet", "alpha", "robin"]
)
def test_each_datum_random_alone(random):
    """-a u'' + b u' + c u = f with u(0) = g and a u'(1) + α u(1) = h, solved for each ξ."""
    means = {"diffusion": 0.3, "velocity": 1, "reaction": 2, "source": 3}
    means |= {"dirichlet": 0.5, "alpha": 2, "robin": 1}

    def exact(xi):
        a, b, c, f, g, alpha, h = (means | {random: means[random] * xi}).values()
        k = np.roots([-a, b, c])
        ends = [[1, 1], (a * k + alpha) * np.exp(k)]
        factors = np.linalg.solve(ends, [g - f / c, h - alpha * f / c])
        return f / c + np.exp(np.outer(POINTS[:, 0], k)) @ factors

    xi, weights = np.polynomial.legendre.leggauss(10)
    values = np.array([exact(1 + t / 2) for t in xi])
    mean = weights / 2 @ values
    expected = mean, np.sqrt(weights / 2 @ (values - mean) ** 2)

    factor = sdg.parameter(chaospy.Uniform(0.5, 1.5))
    a, b, c, f, g, alpha, h = (means | {random: means[random] * factor}).values()
    bcs = [sdg.Dirichlet(g, side(0, 0)), sdg.Robin(alpha, h, side(0, 1))]
    problem = sdg.ConvectionDiffusion(
        square(4), diffusion=a, velocity=(b, 0), reaction=c, source=f, bcs=bcs
    )
    for estimator in "hierarchical", "residual":
        probe = until(6000, problem, estimator=estimator).at(POINTS)
        np.testing.assert_allclose([probe.mean, probe.std], expected, atol=5e-4)


def bubble(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) * ufl.sin(np.pi * x[2])


def energy_error(u, b):
    """The paper's norm of u - bubble / (1 + ξ/10) at the mean data, with the default penalty."""
    mesh = u.mesh
    v = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, simplex.element(3, 2)))
    factor = dolfinx.fem.Constant(mesh, 1.0)
    penalty = 64 / 3 * ufl.FacetArea(mesh) / ufl.CellVolume(mesh)
    upwind = abs(ufl.dot(b, ufl.FacetNormal(mesh))) / 2
    between = ufl.max_value(penalty("+"), penalty("-")) / 2 + upwind("+")
    square = dolfinx.fem.form(
        ufl.grad(v - factor * bubble(mesh)) ** 2 * ufl.dx(degree=8)
        + between * ufl.jump(v) ** 2 * ufl.dS
        + (penalty + upwind) * v**2 * ufl.ds
    )
    degrees, total = np.asarray(u.indices)[:, 0], 0
    for xi, weight in zip(*np.polynomial.legendre.leggauss(degrees.max() + 3), strict=True):
        psi = special.eval_legendre(degrees, xi) * np.sqrt(2 * degrees + 1)
        v.x.array[v.function_space.dofmap.list] = np.tensordot(psi, u.coefficients, 1)
        factor.value = 1 / (1 + xi / 10)
        total += weight / 2 * dolfinx.fem.assemble_scalar(square)
    return np.sqrt(total)


@slow
def test_rate_and_effectivity_in_three_dimensions():
    mesh = dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2)
    p, b = sdg.parameter(chaospy.Uniform(0.9, 1.1)), ufl.as_vector([1, 0.5, 0.25])
    source = ufl.dot(b, ufl.grad(bubble(mesh))) - ufl.div(ufl.grad(bubble(mesh)))
    problem = sdg.ConvectionDiffusion(
        mesh, diffusion=p, velocity=p * b, source=source, bcs=[sdg.Dirichlet(0)]
    )
    u, rows = sdg.discretise(problem), []
    while u.space.num_dofs < 40_000:
        u = sdg.solve_galerkin(u)
        found = sdg.estimate(u, target="energy")
        rows.append((u.space.num_dofs, energy_error(u, b), found.eta))
        u = sdg.refine(u, sdg.mark(found))
    dofs, errors, estimates = np.transpose(rows)
    assert np.polyfit(np.log(dofs), np.log(errors), 1)[0] == pytest.approx(-2 / 3, abs=0.1)
    assert 0.8 < min(estimates / errors) < max(estimates / errors) < 1.25


@slow
@parallel
@both_estimators
def test_two_whole_fields_on_an_l_shape(estimator):
    """With c = 1 and hardly any diffusion u is the source, whose variance is that of both."""
    mesh = submesh(lambda x: x[:2].min(axis=0) < 0.51)
    first = sdg.karhunen_loeve(mesh, sdg.Matern((1, 2), 2.5), mean=1, std=0.3)
    second = sdg.karhunen_loeve(
        mesh, sdg.Gaussian(0.7), mean=2, std=0.4, distribution=chaospy.Gamma(2)
    )
    problem = sdg.ConvectionDiffusion(mesh, diffusion=1e-8, reaction=1, source=first + second)
    solution = sdg.solve(problem, rtol=0.01, estimator=estimator, target="energy")
    probe = solution.at([[0.1, 0.9], [0.5, 0.5], [0.8, 0.2]])
    np.testing.assert_allclose([probe.mean, probe.std], [[3] * 3, [0.5] * 3], rtol=0.01)


@parallel
def test_a_step_that_does_not_fit_in_memory_is_not_started(monkeypatch):
    def exhaust(_):
        if COMM.rank == COMM.size - 1:
            full = psutil.virtual_memory()._replace(available=0)
            monkeypatch.setattr(psutil, "virtual_memory", lambda: full)

    with pytest.warns(sdg.ConvergenceWarning, match="more memory"):
        solution = sdg.solve(layer(square(4))[0], rtol=1e-9, callback=exhaust)
    assert not solution.converged
    assert "more memory" in solution.reason
    assert len(solution.history) <= 2


@slow
@pytest.mark.timeout(1200)
def test_many_solves_leave_nothing_behind():
    """MPICH has 2,048 communicators, and each step's mesh takes several."""
    problem, _ = layer(square(1))
    sizes = []
    for count in (300, 1800):
        for _ in range(count // 20):
            assert len(until(100, problem).history) > 1
            assert all(sdg.solve(problem, rtol=10).converged for _ in range(19))
        gc.collect()
        sizes.append(psutil.Process().memory_info().rss)
    assert sizes[1] - sizes[0] < 10e6
