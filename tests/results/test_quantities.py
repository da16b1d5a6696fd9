"""Moments, Sobol indices, quantiles, integrals and fluxes against closed forms."""

import gc
import weakref
from dataclasses import replace

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np
import pytest
import ufl
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import sdg_dolfinx as sdg
from tests.known_solutions import (
    INVERSE,
    INVERSE_SQUARED,
    LOAD,
    LOAD_VARIANCES,
    modes,
    nodes,
    prescribed,
    rod,
    rod_value,
    square,
)

COMM = MPI.COMM_WORLD
# Of f/a: the variance, and the parts that each variable explains alone and in interactions.
VARIANCE = INVERSE_SQUARED * (LOAD**2 + LOAD_VARIANCES.sum()) - (INVERSE * LOAD) ** 2
ALONE = np.array([(INVERSE_SQUARED - INVERSE**2) * LOAD**2, *(INVERSE**2 * LOAD_VARIANCES)])
SHARED = (INVERSE_SQUARED - INVERSE**2) * np.array([LOAD_VARIANCES.sum(), *LOAD_VARIANCES])


@pytest.fixture
def solution():
    return rod()[1]


def exceedance(c):
    """P(f/a > c), by quadrature over a."""
    load = stats.norm(LOAD, np.sqrt(LOAD_VARIANCES.sum()))
    return integrate.quad(lambda a: load.sf(c * a), 1, 2)[0]


@pytest.mark.parallel
def test_moments_are_ordinary_functions(solution):
    for function, factor, power in [
        (solution.mean, INVERSE * LOAD, 1),
        (solution.variance, VARIANCE, 2),
        (solution.std, VARIANCE**0.5, 1),
    ]:
        x = nodes(function)[:, 0]
        assert_allclose(function.x.array, factor * (x * (1 - x) / 2) ** power, atol=1e-10)
    assert (solution.std.x.array >= 0).all()
    assert (
        solution.mean.ufl_element()
        == dolfinx.fem.functionspace(solution.mesh, ("DG", 2)).ufl_element()
    )
    continuous = dolfinx.fem.Function(dolfinx.fem.functionspace(solution.mesh, ("P", 4)))
    continuous.interpolate(solution.variance)
    continuous.x.scatter_forward()
    x = nodes(continuous)[:, 0]
    assert_allclose(continuous.x.array, VARIANCE * (x * (1 - x) / 2) ** 2, atol=1e-10)


@pytest.mark.parallel
def test_tags_follow_the_refinement(solution):
    mesh, cells, facets = solution.mesh, solution.cell_tags, solution.facet_tags
    middles = dolfinx.mesh.compute_midpoints(mesh, 2, cells.indices)
    assert_array_equal(cells.values, np.where(middles[:, 0] < 0.5, 7, 8))
    middles = dolfinx.mesh.compute_midpoints(mesh, 1, facets.indices)
    assert_array_equal(facets.values, 1 + middles[:, 0])
    assert COMM.allreduce(len(facets.find(1))) == 6


@pytest.mark.parallel
def test_sobol_indices_match_the_closed_form(solution):
    probe = solution.at([[0.5, 0.5], [0.1, 0.9]])
    assert_allclose(probe.std, VARIANCE**0.5 * np.array([0.125, 0.045]), rtol=1e-9)
    assert_allclose(probe.sobol().T, [ALONE / VARIANCE] * 2, rtol=1e-8)
    assert_allclose(probe.sobol(total=True).T, [(ALONE + SHARED) / VARIANCE] * 2, rtol=1e-8)
    by_input = np.array([ALONE[0], ALONE[1:].sum()]) / VARIANCE
    assert_allclose(probe[0].sobol(by="input"), by_input, rtol=1e-8)
    assert_allclose(probe[0].sobol(True, by="input"), 1 - by_input[::-1], rtol=1e-8)
    for field, value in [
        (solution.sobol("f"), by_input[1]),
        (solution.sobol(0, True), 1 - by_input[1]),
    ]:
        inside = np.abs(nodes(field)[:, 0] - 0.5) < 0.49
        assert_allclose(field.x.array[inside], value, rtol=1e-6)


def test_an_interaction_within_an_input_is_first_order_for_it():
    mesh, _ = square(MPI.COMM_SELF)
    a = sdg.expansion(1.0, [0.3, 0.3])
    problem = sdg.ConvectionDiffusion(mesh, diffusion=a, source=1, bcs=[sdg.Dirichlet(0)])
    u = sdg.solve_galerkin(sdg.discretise(problem, sdg.IndexSet.total_degree(2, 4)))
    total = sdg.Solution.of(u).integral()
    assert total.sobol().sum() < 0.98
    assert_allclose(total.sobol(by="input"), [1])


def test_quantiles_and_probabilities_match_quadrature(solution):
    ratio = 8 * solution.at([0.5, 0.5])
    levels, p = np.array([1.0, 2.0, 3.0, 4.0]), np.array([0.01, 0.5, 0.95])
    assert_allclose(ratio.probability_above(levels), list(map(exceedance, levels)), atol=3e-4)
    assert_allclose([1 - exceedance(c) for c in ratio.quantile(p)], p, atol=3e-4)
    both = solution.at([[0.5, 0.5], [0.25, 0.5]])
    assert_allclose(both.quantile(p), np.outer(ratio.quantile(p), [1 / 8, 3 / 32]), rtol=1e-9)
    expected = [[exceedance(2.0), exceedance(8 / 3)], [1, 1]]
    assert_allclose(both.probability_above([[0.25], [-1]]), expected, atol=3e-4)


def test_quantiles_of_many_points_are_found_in_parts(solution, monkeypatch):
    probe = solution.at(np.linspace([0.1, 0.1], [0.9, 0.9], 5))
    whole = probe.quantile([0.1, 0.9], samples=100)
    monkeypatch.setattr("sdg_dolfinx.results.quantity.HELD_VALUES", 25)
    assert_allclose(probe.quantile([0.1, 0.9], samples=100), whole, rtol=1e-13)


@pytest.mark.parallel
def test_samples_are_the_solution_at_the_drawn_inputs(solution):
    probe, xi = solution.at([[0.3, 0.2], [0.5, 1.0]]), solution.draw(5000, seed=3)
    exact = rod_value(np.array([[0.3], [0.5]]), xi).T
    assert_allclose(probe.sample(5000, seed=3), exact, atol=1e-9)
    assert_allclose(probe(xi), exact, atol=1e-9)
    assert_allclose(probe[1](xi[:, 0]), exact[0, 1], atol=1e-9)
    assert_allclose(probe.sample(10, seed=3), exact[:10], atol=1e-9)
    assert not np.allclose(probe.sample(10, seed=4), exact[:10])
    assert np.abs(np.corrcoef(xi) - np.eye(3)).max() < 0.05
    realisation = solution.realisation(xi[:, 0])
    assert_allclose(realisation.x.array, rod_value(nodes(realisation)[:, 0], xi[:, 0]), atol=1e-9)


@pytest.mark.parametrize(
    ("distribution", "law"),
    [
        (chaospy.Beta(0.5, 3, -1, 4), stats.beta(0.5, 3, -1, 5)),
        (chaospy.LogNormal(0, 0.3), stats.lognorm(0.3)),
        (chaospy.Gamma(2, 1e-9), stats.gamma(2, scale=1e-9)),
        (chaospy.Trunc(chaospy.Normal(1, 2), -1, 3), stats.truncnorm(-1, 1, 1, 2)),
        (chaospy.Binomial(5, 0.3), stats.binom(5, 0.3)),
        (chaospy.DiscreteUniform(2, 3), stats.randint(2, 4)),
    ],
)
def test_variables_follow_their_distributions(distribution, law):
    solution = prescribed(MPI.COMM_SELF, distribution=distribution)
    (xi,), levels = solution.draw(100_000), law.ppf([0.02, 0.3, 0.6, 0.9, 0.99])
    assert_allclose((xi[:, None] <= levels).mean(axis=0), law.cdf(levels), atol=5e-3)
    # The second mode vanishes here, which leaves a multiple of the standardised variable.
    probe = solution.at([1.0, 0.0])
    assert_allclose(probe(xi[None, :9]), 1 + 0.7 * (xi[:9] - law.mean()) / law.std(), atol=1e-6)


def test_export_to_chaospy(solution):
    probe, xi = solution.at([[0.5, 0.5], [0.25, 0.5]]), solution.draw(4)
    polynomial, joint = probe.to_chaospy()
    assert_allclose(polynomial(*xi).T, probe(xi), rtol=1e-6)
    assert_allclose(chaospy.E(polynomial, joint), probe.mean, rtol=1e-6)
    assert_allclose(chaospy.Cov(joint), np.diag([1 / 12, 0.25, 0.25]), atol=1e-12)


@pytest.mark.parallel
def test_integrals(solution):
    mesh = rod()[0].mesh
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 2)))
    function.interpolate(lambda x: x[0] ** 2)
    for arguments, value in [
        ((), 1 / 12),
        ((3, "sand"), 1 / 8),
        ((lambda x: x[0], [8]), 11 / 384),
        (({"sand": 0, 8: lambda x: x[0]},), 11 / 384),
        ((function,), 1 / 40),
        ((ufl.sin(np.pi * ufl.SpatialCoordinate(mesh)[0]),), 2 / np.pi**3),
        ((solution.mean,), INVERSE * LOAD / 120),
    ]:
        found = solution.integral(*arguments)
        assert_allclose([found.mean, found.std], value * np.array([INVERSE * LOAD, VARIANCE**0.5]))


def test_each_end_of_the_rod_carries_half_the_load(solution):
    for where, share in [("left", 0.5), (2, 0.5), (None, 1), (lambda x: x[1] == 0, 0)]:
        flux = solution.flux(where)
        expected = share * np.array([LOAD, LOAD_VARIANCES.sum() ** 0.5])
        assert_allclose([flux.mean, flux.std], expected, atol=1e-10)


@pytest.mark.parallel
def test_fluxes_balance_source_and_reaction_in_every_mode():
    mesh, tags = square(COMM)
    x = ufl.SpatialCoordinate(mesh)
    a, b, f, g = (sdg.parameter(chaospy.Beta(2, 3, 0.5, 1.5)) for _ in range(4))
    problem = sdg.ConvectionDiffusion(
        mesh,
        diffusion=0.05 * a,
        velocity=b * ufl.as_vector([x[1] ** 2, x[0] - 0.4]) + (-0.3, 0),
        reaction=2,
        source=f * (1 + x[0]),
        bcs=[sdg.Dirichlet(g * x[1], "left"), sdg.Robin(a, g, "right")],
        **tags,
    )
    u = sdg.solve_galerkin(sdg.discretise(problem, sdg.IndexSet.total_degree(4, 2)), rtol=1e-12)
    solution = sdg.Solution.of(u)
    xi = solution.draw(20)
    assert_allclose((solution.flux() + 2 * solution.integral())(xi), 1.5 * xi[2], atol=1e-10)
    assert solution.flux("left").std > 0.01


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dim", "n", "size", "origin", "graded"),
    [
        (2, 1, 1, 0, 0),
        (2, 2, 1e-7, 0, 3),
        (2, 3, 1, 1e6, 19),
        (2, 2, 1e9, -1e9, 3),
        (3, 2, 3, 1e6, 2),
    ],
)
def test_points_are_found_anywhere(dim, n, size, origin, graded):
    solution = prescribed(COMM, dim, n, size=size, origin=origin, graded=graded)
    generator = np.random.default_rng(0)
    inside = generator.random((40, dim))
    on_facets = generator.integers(0, 2 * n + 1, (40, dim)) / (2 * n)
    near_corner = inside * np.logspace(-12, 0, 40)[:, None]
    points = origin + size * np.vstack([inside, on_facets, near_corner, np.full(dim, 1 + 1e-12)])
    exact = modes((points - origin) / size)
    assert_allclose(solution.at(points).coefficients, exact, atol=1e-8 if origin else 1e-12)
    assert_allclose(solution.integral().mean, 1.25 * size**dim)
    with pytest.raises(ValueError, match="lies outside the mesh"):
        solution.at([points[0], origin + size * np.array([-1e-7, 0.5, 0.5][:dim])])


@pytest.mark.parallel
def test_a_point_in_a_tiny_cell_gets_that_cell_and_one_on_a_facet_the_average():
    solution = prescribed(graded=32)
    grid = solution.refined_mesh
    middles = grid.vertices[: grid.num_owned].mean(axis=1)
    coefficients = np.zeros_like(solution.coefficients)
    coefficients[0, :, 0] = np.log(middles[:, 0]) / np.sqrt(2)
    coefficients[1, :, 0] = (middles[:, 0] > 0.5) / np.sqrt(2)
    stepped = replace(solution, coefficients=coefficients)
    points = np.concatenate(COMM.allgather(middles))
    assert points.min() < 1e-9
    assert_allclose(stepped.at(points).mean, np.log(points[:, 0]))
    assert_allclose(
        stepped.at([[0.5 - 1e-13, 0.9], [0.5, 0.9], [0.5 + 1e-13, 0.9]]).std, [0, 0.5, 1]
    )


def test_modes_and_shapes():
    solution = prescribed()
    for position in (0, 1, -1):
        mode = solution.mode(position)
        assert_allclose(mode.x.array, modes(nodes(mode))[position], atol=1e-13)
    assert isinstance(solution.at([0.5, 0.5, 0]).mean, float)
    assert solution.at(np.zeros((0, 2))).sample(3).shape == (3, 0)
    table = solution.at(np.full((4, 5, 2), 0.5))
    assert table.sobol().shape == (1, 4, 5)
    assert table[1:, 0].quantile([0.1, 0.9], samples=10).shape == (2, 3)
    assert_allclose((1 - table / 2 - solution.integral()).mean, np.full((4, 5), -0.875))


def test_untruncated_fields_are_numbered_compactly():
    mesh, _ = square(MPI.COMM_SELF)
    z = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(1.0), mean=1, std=0.1, name="z")
    f = sdg.expansion(1.0, [1.0, 2.0], name="z")
    problem = sdg.ConvectionDiffusion(mesh, diffusion=z, source=f, bcs=[sdg.Dirichlet(0)])
    indices = sdg.IndexSet.from_sparse([(2, z.num_terms)])
    solution = sdg.Solution.of(sdg.solve_galerkin(sdg.discretise(problem, indices)))
    assert [(s.name, s.variables) for s in solution.inputs] == [
        ("z", range(3)),
        ("z (2)", range(3, 5)),
    ]
    assert sorted(solution.indices) == [(0,) * 5, (0, 0, 0, 1, 0), (0, 0, 1, 0, 0), (0, 0, 1, 1, 0)]
    total, xi = solution.at([0.3, 0.3]), solution.draw(1000)
    assert_array_equal(total.sobol() > 0, [False, False, True, True, False])
    assert_allclose(total(xi), total.sample(1000))
    assert_allclose(xi.std(axis=1), 3**-0.5, rtol=0.1)


@pytest.mark.parallel
def test_a_problem_with_nothing_random():
    mesh, tags = square(COMM)
    bcs = [sdg.Dirichlet(1, "left"), sdg.Dirichlet(0, lambda x: x[1] == 0)]
    u = sdg.solve_galerkin(
        sdg.discretise(sdg.ConvectionDiffusion(mesh, diffusion=1, bcs=bcs, **tags))
    )
    space = weakref.ref(u.space)
    solution = sdg.Solution.of(u)
    del u
    gc.collect()
    assert space() is None
    probe = solution.at([0.4, 0.4])
    assert_allclose([probe.quantile(0.1), *probe.sample(2), probe([])], probe.mean)
    assert (probe.std, probe.sobol().shape, probe.probability_above(0.4)) == (0, (0,), 1)
    assert not solution.std.x.array.any()
    for text in (repr(solution), solution._repr_html_()):
        assert "not estimated" in text and "nan" not in text
        assert "weighted within 0.05 of the jumps of the Dirichlet data at (0, 0)" in text


def test_no_variance_gives_sobol_indices_of_zero(solution):
    assert_array_equal(solution.integral(0).sobol(total=True), [0, 0, 0])
    assert_array_equal((1 + 1e-15 * solution.integral()).sobol(), [0, 0, 0])
    assert repr(solution.integral(0) + 2) == "<Quantity: mean 2, std 0; error not estimated>"


@pytest.mark.parallel
def test_bad_arguments_are_named(solution):
    for call, message in [
        (lambda s: s.at([[0.5, 0.5], [2, 0], [3, 0]]), r"\[2.0, 0.0\] lies outside .* 1 more"),
        (lambda s: s.at([0.5]), "points must have 2 coordinates"),
        (lambda s: s.at([0.5, 0.5, 0.5]), "third coordinate"),
        (lambda s: s.at([np.nan, 0]), "points must be finite"),
        (lambda s: s.at("well"), "points must hold real numbers"),
        (lambda s: s.at([[0, 0], [1]]), "rows of equal length"),
        (lambda s: s.integral(where="rock"), "where: unknown cell tag 'rock'"),
        (lambda s: s.integral(lambda x: np.log(x[0] - 0.1)), "weight is NaN"),
        (lambda s: s.integral((1, 2)), "weight must be a scalar"),
        (lambda s: s.integral(rod()[0].source), "weight must be deterministic"),
        (lambda s: s.integral(prescribed().mean), "weight is on neither"),
        (lambda s: s.flux(5), "where: unknown facet tag 5"),
        (lambda s: s.realisation([1, 1]), r"3 values .*1 for 'a', 2 for 'f'"),
        (lambda s: s.realisation(np.ones((3, 2))), "one value for each variable"),
        (lambda s: s.mode(45), "position must be"),
        (lambda s: s.sobol("b"), "of must be one of 'a', 'f'"),
        (lambda s: s.flux().sobol(by="field"), "by must be"),
        (lambda s: s.flux().quantile(95), "p must be from 0 to 1"),
        (lambda s: s.flux().sample(0), "n must be at least 1"),
        (lambda s: s.flux()[0], "single number"),
        (lambda s: s.flux() + prescribed().flux(), "different solutions"),
        (lambda s: s.at(np.zeros((2, 2))).probability_above([1, 2, 3]), "c has shape"),
        (lambda s: sdg.Solution.of(s), "u must come from"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call(solution)
    if COMM.size > 1:
        with pytest.raises(ValueError, match="same on every rank"):
            solution.at([0.1 * COMM.rank, 0.5])
