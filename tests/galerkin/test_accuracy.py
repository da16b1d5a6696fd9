"""The Galerkin solution on a given mesh, against exact solutions and Gauss collocation."""

import functools
import itertools

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from scipy import special
from scipy.sparse.linalg import spsolve

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.laws import chaospy
from tests.fixed_mesh import COMM, modes_at, moment_errors, moments, sampled, side, solved, square

POINTS = np.array([[0.3, 0.4], [0.7, 0.55], [0.55, 0.9], [0.95, 0.2]])
slow = pytest.mark.slow


def manufactured(mesh, velocity):
    """u = η sin(2x) exp(y), whatever the random diffusion, velocity and reaction are."""
    x = ufl.SpatialCoordinate(mesh)
    w, a, b = ufl.sin(2 * x[0]) * ufl.exp(x[1]), 0.1 * (1 + x[0]), ufl.as_vector(velocity(x))
    p, r = sdg.parameter(chaospy.Uniform(0.8, 1.4)), sdg.parameter(chaospy.Beta(2, 5))
    flux = a * ufl.dot(ufl.grad(w), ufl.FacetNormal(mesh))
    return sdg.ConvectionDiffusion(
        mesh,
        diffusion=p * a,
        velocity=p * b,
        reaction=r,
        source=p * (ufl.dot(b, ufl.grad(w)) - ufl.div(a * ufl.grad(w))) + r * w,
        bcs=[sdg.Dirichlet(w), sdg.Robin(r, p * flux + r * w, side(0, 1))],
    )


def manufactured_errors(u):
    """In L² and in the broken energy norm, of all the modes together."""
    x, weights, modes, gradients = sampled(u)
    modes[0] -= np.sin(2 * x[0]) * np.exp(x[1])
    gradients[0, :2] -= np.array([2 * np.cos(2 * x[0]), np.sin(2 * x[0])]) * np.exp(x[1])
    squares = np.array([(modes**2).sum(axis=0), (gradients**2).sum(axis=(0, 1))])
    return np.sqrt(COMM.allreduce(squares @ weights))


@pytest.mark.parametrize(
    "velocity",
    [lambda x: (x[0], 0), lambda x: (0.5 - x[1], x[0] - 0.43)],
    ids=["expanding", "rotating"],
)
@pytest.mark.parametrize("degree", [pytest.param(1, marks=slow), 2, pytest.param(3, marks=slow)])
def test_rates_in_space(degree, velocity):
    coarse, fine = (
        manufactured_errors(solved(manufactured(square(n), velocity), degree=degree))
        for n in (12, 24)
    )
    np.testing.assert_allclose(np.log2(coarse / fine), [degree + 1, degree], atol=0.15)


@pytest.mark.parametrize(
    ("law", "rule"),
    [
        (chaospy.Uniform(-1, 1), special.roots_legendre(60)),
        (chaospy.Beta(2, 5, -1, 1), special.roots_jacobi(60, 4, 1)),
    ],
    ids=["uniform", "beta"],
)
def test_exponential_convergence_in_the_chaos_degree(law, rule):
    """u = x (1 - x) / (2 + ξ), whose pole at ξ = -2 gives the ratio 2 + √3 for each degree."""
    a = 2 + sdg.parameter(law)
    ends = sdg.Dirichlet(0, lambda x: side(0, 0)(x) | side(0, 1)(x))
    problem = sdg.ConvectionDiffusion(square(2), diffusion=a, source=2, bcs=[ends])
    xi, weights = rule[0], rule[1] / rule[1].sum()
    basis, r = np.linalg.qr(np.sqrt(weights)[:, None] * np.vander(xi, 13, increasing=True))
    errors = []
    for degree in (4, 8, 12):
        modes = modes_at(solved(problem, sdg.IndexSet.total_degree(1, degree)), [[0.5, 0.3]])[:, 0]
        values = (basis * np.sign(np.diag(r)))[:, : degree + 1] @ modes
        errors.append(np.linalg.norm(values - np.sqrt(weights) * 0.25 / (2 + xi)))
    np.testing.assert_allclose(np.exp(-np.diff(np.log(errors)) / 4), 2 + np.sqrt(3), rtol=0.06)
    assert errors[-1] < 1e-7


def data(x, xi):
    """Every datum is random, and the velocity turns round with the second variable."""
    return {
        "diffusion": 0.5 + xi[0] * (0.15 * (1 + x[1])),
        "velocity": ufl.as_vector([0.1, x[0]]) + xi[1] * ufl.as_vector([0.3, -0.2]),
        "reaction": xi[2] * 0.3,
        "source": xi[2] * x[0] + xi[1] * 0.2 + 1,
        "dirichlet": xi[0] * (x[1] + x[0]) + xi[1] * 0.2,
        "neumann": xi[1] * (0.1 * x[1]) + xi[0] * 0.1,
        "alpha": 1 + xi[0],
        "robin": xi[2] * (0.5 * x[0]),
    }


@functools.cache
def collocation():
    """Moments at POINTS from continuous cubic elements, with the Dirichlet value by penalty."""
    rules = (
        special.roots_jacobi(4, 4, 1),
        special.roots_hermitenorm(5),
        special.roots_genlaguerre(5, 2),
    )
    mesh = square(12, MPI.COMM_SELF)
    space = dolfinx.fem.functionspace(mesh, ("P", 3))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    xi = dolfinx.fem.Constant(mesh, np.zeros(3))
    a, b, c, f, g, flux, alpha, h = data(x, xi).values()
    held, right, top = (
        ufl.conditional(on, 1, 0) for on in (x[1] < 1e-9, x[0] > 1 - 1e-9, x[1] > 1 - 1e-9)
    )
    residual = (
        a * ufl.dot(ufl.grad(u), ufl.grad(v)) + (ufl.dot(b, ufl.grad(u)) + c * u - f) * v
    ) * ufl.dx
    residual += (1e10 * held * (u - g) - right * flux + top * (alpha * u - h)) * v * ufl.ds
    bilinear, linear = dolfinx.fem.form(list(ufl.system(residual)))
    points = np.pad(POINTS, [(0, 0), (0, 1)])
    near = dolfinx.geometry.compute_collisions_points(dolfinx.geometry.bb_tree(mesh, 2), points)
    cells = dolfinx.geometry.compute_colliding_cells(mesh, near, points)
    solution, values = dolfinx.fem.Function(space), []
    for xi.value in itertools.product(*(nodes for nodes, _ in rules)):
        matrix = dolfinx.fem.assemble_matrix(bilinear).to_scipy()
        solution.x.array[:] = spsolve(matrix, dolfinx.fem.assemble_vector(linear).array)
        values.append(solution.eval(points, cells.array[cells.offsets[:-1]])[:, 0])
    weights = np.prod(list(itertools.product(*(w / w.sum() for _, w in rules))), axis=1)
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


def everything_random(mesh):
    laws = chaospy.Beta(2, 5, -1, 1), chaospy.Normal(), chaospy.Gamma(3)
    given = data(ufl.SpatialCoordinate(mesh), [sdg.parameter(law) for law in laws])

    bcs = [
        sdg.Dirichlet(given.pop("dirichlet"), side(1, 0)),
        sdg.Neumann(given.pop("neumann"), side(0, 1)),
        sdg.Robin(given.pop("alpha"), given.pop("robin"), side(1, 1)),
    ]
    return sdg.ConvectionDiffusion(mesh, **given, bcs=bcs)


def test_moments_agree_with_collocation():
    u = solved(everything_random(square(12)), sdg.IndexSet.total_degree(3, 4))
    np.testing.assert_allclose(moments(modes_at(u, POINTS)), collocation(), rtol=3e-4)


@pytest.mark.parallel
def test_the_solution_does_not_depend_on_the_ranks():
    refine = [lambda x: x[0] > x[1], lambda x: x[1] > 0.6]
    alone, shared = (
        solved(everything_random(square(4, comm)), sdg.IndexSet.total_degree(3, 2), refine=refine)
        for comm in (MPI.COMM_SELF, COMM)
    )
    assert alone.num_dofs == shared.num_dofs
    np.testing.assert_allclose(modes_at(shared, POINTS), modes_at(alone, POINTS), atol=1e-10)


def test_a_field_of_two_terms_agrees_with_its_closed_form():
    """Ghanem and Spanos's modes, for a field that drives the diffusion and the velocity."""
    mesh = dolfinx.mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [12, 12])
    even, odd = 0.8603335890193797, 2.028757838110434  # Roots of w tan w = 1 and w = -tan w.

    def factor(wave, w, t):
        norm = 1 + (1 if wave is np.cos else -1) * np.sin(2 * w) / (2 * w)
        return np.sqrt(2 / (1 + w**2) / norm) * wave(w * t)

    modes = [
        lambda x, wave=wave, w=w: (
            0.2 * np.sqrt(3) * factor(np.cos, even, x[0]) * factor(wave, w, x[1])
        )
        for wave, w in [(np.cos, even), (np.sin, odd)]
    ]
    field = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(1), mean=1, std=0.2, terms=2)
    results = []
    for z in (field, sdg.expansion(1, modes)):
        problem = sdg.ConvectionDiffusion(
            mesh, diffusion=0.3 * z, velocity=(z, z), source=1, bcs=[sdg.Dirichlet(0)]
        )
        results.append(modes_at(solved(problem, sdg.IndexSet.total_degree(2, 3)), POINTS))
    np.testing.assert_allclose(*results, atol=1e-6)


def test_a_wind_without_a_mean_direction_is_stable():
    """With b = (ξ, 0) and hardly any diffusion, each realisation is bounded by its data."""
    wind = sdg.parameter(chaospy.Uniform(-1, 1)) * (1, 0)
    problem = sdg.ConvectionDiffusion(
        square(8), diffusion=1e-4, velocity=wind, reaction=1, source=1, bcs=[sdg.Dirichlet(0)]
    )
    xi, weights = special.roots_sh_legendre(8)
    xi = np.abs(2 * xi - 1)  # u = 1 - exp(-distance from the inflow side / |ξ|)
    u = solved(problem, sdg.IndexSet([(7,)]))
    values = 1 - np.exp(-0.5 / xi)
    mean = weights @ values
    expected = [[mean], [np.sqrt(weights @ (values - mean) ** 2)]]
    np.testing.assert_allclose(moments(modes_at(u, [[0.5, 0.45]])), expected, rtol=5e-3)
    assert abs(moments(sampled(u)[2])).max() < 1.2


@pytest.mark.parallel
@pytest.mark.parametrize("velocity", [None, (0, 0)])
def test_pure_diffusion_and_a_thousand_variables(velocity):
    """The source Σ ξ_k / k makes u that multiple of x (1 - x) / 2."""
    scales = 1 / np.arange(1, 1001 if velocity is None else 3)
    ends = sdg.Dirichlet(0, lambda x: side(0, 0)(x) | side(0, 1)(x))
    source = sdg.expansion(1, scales, chaospy.Normal())
    problem = sdg.ConvectionDiffusion(
        square(3), diffusion=1, velocity=velocity, source=source, bcs=[ends]
    )
    u = solved(problem, sdg.IndexSet.total_degree(len(scales), 1))

    def mean(x):
        return x[0] * (1 - x[0]) / 2

    assert max(moment_errors(u, mean, lambda x: np.linalg.norm(scales) * mean(x))) < 1e-9


@slow
def test_ten_thousand_indices():
    """a = 1 + ε Σ ξ_k for 1,000 variables, so u is 1/a times a parabola."""
    a = sdg.expansion(1, np.full(1000, 9e-4))
    ends = sdg.Dirichlet(0, lambda x: side(0, 0)(x) | side(0, 1)(x))
    problem = sdg.ConvectionDiffusion(square(2), diffusion=a, source=8, bcs=[ends])
    indices = sdg.IndexSet.total_degree(1000, 1).enriched(sdg.IndexSet.total_degree(134, 2).sparse)
    mean, std = moments(modes_at(solved(problem, indices), [[0.5, 0.3]]))[:, 0]
    variance = 1000 * 9e-4**2 / 3
    assert mean - 1 == pytest.approx(variance, rel=2e-3)
    assert std == pytest.approx(np.sqrt(variance), rel=2e-3)
