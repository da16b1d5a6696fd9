"""Every form of datum, in every role, against exact moments on a locally refined mesh."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.laws import chaospy
from sdg_dolfinx.mesh.points import MeshPoints
from sdg_dolfinx.problem.equation import read
from tests.fixed_mesh import moment_errors, moments, sampled, side, solved, square, tag

CORNER = [lambda x: x[0] + x[1] < 0.8] * 2
MESH = square(4)
X = ufl.SpatialCoordinate(MESH)
CELL_TAGS = tag(MESH, 2, lambda x: 1 + (x[0] > 0.5))
FACET_TAGS = tag(MESH, 1, lambda x: 7 * side(0, 1)(x) + 8 * side(1, 1)(x) + 9 * side(1, 0)(x))
CELL_TAGS.names, FACET_TAGS.names = {"sand": 1, "clay": 2}, {"outlet": 7}


def q(x):
    return 1 + x[0] + 2 * x[1]


def wind(x):
    return np.array([1 + x[0], 2 + x[1]])


def interpolated(element, values):
    function = fem.Function(fem.functionspace(MESH, element))
    function.interpolate(values)
    return function


def mixed():
    elements = [basix.ufl.element(family, "triangle", 2) for family in ("RT", "DG")]
    function = fem.Function(fem.functionspace(MESH, basix.ufl.mixed_element(elements)))
    function.sub(0).interpolate(wind)
    function.sub(1).interpolate(q)
    return function


def only(inside):
    """q where `inside` holds, so that reading it anywhere else is an error."""
    return lambda x: np.where(inside(x), q(x), np.nan)


SCALARS = {
    "callable": lambda: q,
    "callable of a list": lambda: lambda x: [q(point) for point in x.T],
    "expression": lambda: q(X),
    "constants": lambda: 1 + ufl.dot(fem.Constant(MESH, (1.0, 2.0)), X),
    "variable": lambda: ufl.diff((t := ufl.variable(q(X))) ** 2 / 2, t),
    "conditional": lambda: ufl.conditional(X[0] < 2, ufl.exp(ufl.ln(q(X))), 0),
    "function": lambda: interpolated(("P", 1), q),
    "discontinuous": lambda: interpolated(("DG", 2), q),
    "derivative": lambda: interpolated(("P", 2), lambda x: q(x) ** 2).dx(0) / 2,
    "subfunction": lambda: mixed().sub(1),
    "split": lambda: ufl.split(mixed())[1],
    "component": lambda: interpolated(("P", 1, (2,)), lambda x: np.array([x[0], q(x)])).sub(1),
    "by tag": lambda: {"sand": only(lambda x: x[0] <= 0.5), 2: only(lambda x: x[0] >= 0.5)},
    "several tags": lambda: {(1, "clay"): q(X)},
}
VECTORS = {
    "callable": lambda: wind,
    "callable of a tuple": lambda: lambda x: (1 + x[0], 2 + x[1]),
    "tuple": lambda: (lambda x: 1 + x[0], 2 + X[1]),
    "as_vector": lambda: ufl.as_vector([1 + X[0], 2 + X[1]]),
    "constant": lambda: fem.Constant(MESH, (1.0, 2.0)) + X,
    "Lagrange": lambda: interpolated(("P", 2, (2,)), wind),
    "Raviart-Thomas": lambda: interpolated(("RT", 1), wind),
    "Brezzi-Douglas-Marini": lambda: interpolated(("BDM", 2), wind),
    "subfunction": lambda: mixed().sub(0),
    "gradient": lambda: ufl.grad(interpolated(("P", 2), lambda x: (wind(x) ** 2).sum(0) / 2)),
    "by tag": lambda: {1: wind, 2: interpolated(("RT", 2), wind)},
}


def also_in_parallel(forms, *chosen):
    return [pytest.param(form, marks=[pytest.mark.parallel] * (form in chosen)) for form in forms]


def check_exact(Q, B):
    """The operator is p times a fixed one, and the right-hand side η times that applied to q."""
    eta, p = sdg.parameter(chaospy.Gamma(4, 0.5)), sdg.parameter(chaospy.Beta(2, 3, 1, 2))
    problem = sdg.ConvectionDiffusion(
        MESH,
        diffusion=p * Q,
        velocity=B * p,
        reaction=Q * p,
        source=eta * Q * Q + eta * Q - eta,  # -5 + (q + 4) + q²
        bcs=[
            sdg.Neumann(-eta * Q, side(0, 0)),
            sdg.Neumann(eta * Q * -2, 9),
            sdg.Robin(p * Q, eta * Q + eta * Q * Q, "outlet"),
            sdg.Robin(3 * p, 5 * eta * Q, None),
        ],
        cell_tags=CELL_TAGS,
        facet_tags=FACET_TAGS,
    )
    u = solved(problem, sdg.IndexSet([(1, 8)]), refine=CORNER)
    # u = η q / p. E[1/p] and E[1/p²] for the density 12 (p - 1)(2 - p)²; E[η] = 2 and E[η²] = 5.
    first, second = 34 - 48 * np.log(2), 96 * np.log(2) - 66
    std = np.sqrt(5 * second - 4 * first**2)
    assert max(moment_errors(u, lambda x: 2 * first * q(x), lambda x: std * q(x))) < 1e-9


@pytest.mark.parametrize("form", also_in_parallel(SCALARS, "derivative", "by tag"))
def test_forms_of_a_scalar(form):
    check_exact(SCALARS[form](), wind)


@pytest.mark.parametrize("form", also_in_parallel(VECTORS, "subfunction", "by tag"))
def test_forms_of_a_velocity(form):
    check_exact(q, VECTORS[form]())


@pytest.mark.parametrize("form", ["callable", "expression", "function", "by tag"])
def test_forms_of_a_random_dirichlet_value_with_a_random_operator(form):
    """u = η q solves the problem for every value of the other variables."""
    Q, eta = SCALARS[form](), sdg.parameter(chaospy.Normal(2, 3))
    a, b = (sdg.parameter(chaospy.Beta(2, 5, 1, 2)) for _ in range(2))
    problem = sdg.ConvectionDiffusion(
        MESH,
        diffusion=a,
        velocity=(b - 1.3) * (2, -1),  # Along the level lines of q, in either direction.
        bcs=[sdg.Dirichlet(eta * Q)],
        cell_tags=CELL_TAGS,
    )
    u = solved(problem, sdg.IndexSet.total_degree(3, 2), refine=CORNER)
    assert max(moment_errors(u, lambda x: 2 * q(x), lambda x: 3 * q(x))) < 1e-9


@pytest.mark.parallel
def test_random_layers_in_series():
    """A unit flux through two layers: u is linear in 1/a of each, whose means differ by 10⁴."""
    sand, clay = sdg.parameter(chaospy.Uniform(1e4, 2e4)), sdg.parameter(chaospy.Uniform(1, 2))
    problem = sdg.ConvectionDiffusion(
        MESH,
        diffusion={"sand": sand, "clay": clay},
        bcs=[sdg.Dirichlet(0, side(0, 0)), sdg.Neumann(1, "outlet")],
        cell_tags=CELL_TAGS,
        facet_tags=FACET_TAGS,
    )
    x, _, modes, _ = sampled(solved(problem, sdg.IndexSet([(12, 0), (0, 12)]), refine=CORNER))
    layers = np.array([np.minimum(x[0], 0.5) / 1e4, np.maximum(x[0] - 0.5, 0)])
    exact = np.log(2) * layers.sum(0), np.sqrt(0.5 - np.log(2) ** 2) * np.hypot(*layers)
    np.testing.assert_allclose(moments(modes), exact, rtol=1e-6)


def value_of(name, datum):
    """The mean and the modes of a datum at (1/12, 1/6)."""
    given = {"diffusion": 1, "bcs": sdg.Dirichlet(0), name: datum}
    model = read(sdg.ConvectionDiffusion(MESH, **given))
    site = MeshPoints.in_cells(model.root, np.arange(1), np.full((1, 3), 1 / 3))
    np.testing.assert_allclose(site.coordinates.ravel(), [1 / 12, 1 / 6])
    return np.squeeze([field(site) for field in model.data[name].fields])


@pytest.mark.parametrize(
    "two",
    [
        lambda: 2,
        lambda: np.float32(2),
        lambda: np.int64(2),
        lambda: np.array(2.0),
        lambda: lambda x: 2,
        lambda: 24 * X[0],
        lambda: fem.Constant(MESH, 2.0),
        lambda: interpolated(("DG", 0), lambda x: 12 * x[1]),
    ],
)
def test_arithmetic_from_both_sides(two):
    c, z = two(), sdg.parameter(chaospy.Normal(3, 5))
    for datum, expected in [
        (c * z, (6, 10)),
        (z * c, (6, 10)),
        (c + z, (5, 5)),
        (+z + c, (5, 5)),
        (c - z, (-1, -5)),
        (z - c, (1, 5)),
        (-z / c, (-1.5, -2.5)),
        (sum([z, z * c]) - z, (6, 10)),
        (sdg.expansion(c, [c], chaospy.Normal(3, 5)), (8, 10)),
    ]:
        np.testing.assert_allclose(value_of("source", datum), expected)


@pytest.mark.parametrize(
    "vector",
    [
        (1, 2),
        [1.0, np.float64(2)],
        np.array([1, 2]),
        ufl.as_vector([1, 2]),
        lambda x: (1, 12 * x[1]),
        lambda x: np.array([1.0, 2.0]),
        lambda x: 12 * x[:2],
    ],
)
def test_constant_vectors(vector):
    z = sdg.parameter(chaospy.Normal(3, 5))
    np.testing.assert_allclose(value_of("velocity", vector), [1, 2])
    for datum in (z * vector, vector * z, (z, 2 * z), np.array([z, 2 * z])):
        np.testing.assert_allclose(value_of("velocity", datum), [[3, 6], [5, 10]])


@pytest.mark.parallel
def test_constants_and_functions_are_read_when_a_solve_starts():
    constant, function = fem.Constant(MESH, 1.0), interpolated(("P", 1), q)
    problem = sdg.ConvectionDiffusion(MESH, diffusion=1, bcs=sdg.Dirichlet(constant * function))
    earlier = sdg.discretise(problem)
    constant.value = 2.0
    function.x.array[:] *= 3
    for u, factor in [(sdg.solve_galerkin(earlier), 1), (solved(problem), 6)]:
        x, _, modes, _ = sampled(u)
        np.testing.assert_allclose(modes[0], factor * q(x), rtol=1e-9)


@pytest.mark.parallel
def test_a_flux_may_hold_the_normal():
    flux = ufl.dot(ufl.grad(q(X)), ufl.FacetNormal(MESH))
    bcs = [sdg.Dirichlet(q, [7, 8]), sdg.Neumann(flux, None)]
    problem = sdg.ConvectionDiffusion(MESH, diffusion=1, bcs=bcs, facet_tags=FACET_TAGS)
    x, _, modes, _ = sampled(solved(problem, refine=CORNER))
    np.testing.assert_allclose(modes[0], q(x), rtol=1e-9)
