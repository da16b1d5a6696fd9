"""The model at given inputs against closed forms, its own differences, and SALib."""

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as design
from scipy import stats

import sdg_dolfinx as sdg
from tests.fixed_mesh import side
from tests.known_solutions import rod_problem, rod_value, square

COMM = MPI.COMM_WORLD


def assert_gradient_is_that_of_differences(model, xi):
    deviations = np.array([z.law.std for z in model.inputs for _ in z.variables])
    steps = np.diag(2e-5 * deviations)
    changes = (model(xi[:, None] + steps) - model(xi[:, None] - steps)).T / 4e-5
    model(xi)
    before = model.solves
    gradient = model.gradient(xi)
    assert model.solves - before == len(gradient)
    sizes = np.abs(changes).max(axis=1, keepdims=True)
    assert_allclose(gradient * deviations / sizes, changes / sizes, rtol=0, atol=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["galerkin", "sampling"])
def test_values_and_gradients_of_the_rod(method):
    problem = rod_problem(chaospy.Uniform(1, 2), 2)
    goals = [sdg.PointValue([0.3, 0.4]), sdg.Flux("left")]
    model = sdg.forward_model(problem, goals, rtol=0.1, method=method)
    xi = np.array([[1.1, 1.9], [0.2, 1.0], [2.0, 1.0]])
    loads = 1.5 + xi[1] + xi[2] / 2
    assert_allclose(model(xi), np.transpose([rod_value(0.3, xi), loads / 2]), rtol=1e-10)
    exact = [0.105 / 1.1 * np.array([-loads[0] / 1.1, 1, 0.5]), [0, 0.5, 0.25]]
    assert_allclose(model.gradient(xi[:, 0]), exact, atol=1e-7)
    assert model.gradient(xi).shape == (2, 2, 3)


@pytest.mark.parallel
def test_a_variable_that_spans_decades():
    problem = rod_problem(stats.lognorm(1.5, scale=1e-4), 2)
    model = sdg.forward_model(problem, sdg.PointValue([0.5, 0.5]), rtol=0.3)
    for a in (1e-6, 1e-4, 1e-2):
        assert model([a, 1, 1]) == pytest.approx(3 / 8 / a, rel=1e-8)
        assert_allclose(model.gradient([a, 1, 1]), np.array([-3 / a, 1, 0.5]) / 8 / a, rtol=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("terms", [6, pytest.param(None, marks=pytest.mark.slow)])
def test_the_gradient_where_every_datum_is_random(terms):
    mesh, tags = square(COMM)
    covariance = sdg.SeparableExponential(1.0)
    speed = sdg.karhunen_loeve(mesh, covariance, mean=1, std=0.1, terms=3)
    inlet = sdg.parameter(stats.uniform(1, 0.5))
    problem = sdg.ConvectionDiffusion(
        mesh,
        diffusion=sdg.lognormal_field(mesh, covariance, median=0.2, log_std=0.4, terms=terms),
        velocity=(speed, sdg.parameter(stats.norm(0, 0.1))),
        reaction=sdg.parameter(stats.gamma(9, scale=0.1)),
        source=inlet**2,
        bcs=[sdg.Dirichlet(inlet, "left"), sdg.Robin(inlet, speed, "right")],
        **tags,
    )
    goals = [sdg.PointValue([0.7, 0.4]), sdg.Integral(where="clay"), sdg.Flux("left")]
    model = sdg.forward_model(problem, goals, rtol=0.1)
    means = np.array([z.law.mean for z in model.inputs for _ in z.variables])
    for xi in (means, model.solution.draw(1)[:, 0]):
        assert_gradient_is_that_of_differences(model, xi)


@pytest.mark.parallel
def test_the_gradient_of_averages_maxima_and_inner_fluxes():
    mesh, tags = square(COMM)
    shear = sdg.parameter(stats.uniform(0, 1)) * (lambda x: x[1])
    problem = sdg.ConvectionDiffusion(
        mesh,
        diffusion=sdg.parameter(stats.uniform(0.2, 0.1)),
        velocity=(1 + shear, 0),
        reaction=1,
        source=lambda x: np.exp(-10 * ((x[0] - 0.4) ** 2 + (x[1] - 0.4) ** 2)),
        bcs=[sdg.Inflow(sdg.parameter(stats.uniform(0, 0.05)), "left")],
        **tags,
    )
    goals = [
        sdg.Average(facets="right", weight="flow"),
        sdg.Average("clay"),
        sdg.Maximum(),
        sdg.Flux(side(0, 0.5), out_of="sand"),
    ]
    model = sdg.forward_model(problem, goals, rtol=0.1)
    assert_gradient_is_that_of_differences(model, model.solution.draw(1)[:, 0])


@pytest.mark.slow
def test_the_gradient_in_3d():
    mesh = dolfinx.mesh.create_unit_cube(COMM, 3, 3, 3)
    field = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(1.0), mean=1, std=0.1, terms=4)
    bcs = [sdg.Dirichlet(0, side(0, 0)), sdg.Dirichlet(1, side(0, 1))]
    problem = sdg.ConvectionDiffusion(mesh, diffusion=field, source=1, bcs=bcs)
    model = sdg.forward_model(problem, [sdg.Flux(side(0, 0)), sdg.Integral()], rtol=0.1)
    assert_gradient_is_that_of_differences(model, model.solution.draw(1)[:, 0])


@pytest.mark.slow
def test_the_gradient_with_a_flux_as_the_velocity():
    mesh, tags = square(COMM)
    K = sdg.lognormal_field(mesh, sdg.SeparableExponential(1.0), median=1, log_std=0.3, terms=3)
    heads = [sdg.Dirichlet(1, "left"), sdg.Dirichlet(0, "right")]
    flow = sdg.solve(sdg.ConvectionDiffusion(mesh, diffusion=K, bcs=heads, **tags), rtol=0.05)
    q = flow.flux_field
    plume = sdg.ConvectionDiffusion(
        flow.mesh,
        diffusion=sdg.dispersion(q, longitudinal=0.2, transverse=0.05),
        velocity=q,
        reaction=sdg.parameter(stats.uniform(1, 1)),
        bcs=[sdg.Dirichlet(1, side(0, 0))],
    )
    model = sdg.forward_model(plume, [sdg.Integral(), sdg.Flux(side(0, 1))], rtol=0.1)
    assert_gradient_is_that_of_differences(model, model.solution.draw(1)[:, 0])


def test_the_indices_of_salib_are_ours():
    model = sdg.forward_model(rod_problem(chaospy.Uniform(1, 2), 2), sdg.Integral())
    laws = {
        "num_vars": 3,
        "names": ["a", "f0", "f1"],
        "bounds": [[1, 2], [1, 0.5], [1, 0.5]],
        "dists": ["unif", "norm", "norm"],
    }
    samples = design.sample(laws, 256, calc_second_order=False, seed=0)
    theirs = analysis.analyze(laws, model(samples.T), calc_second_order=False, seed=0)
    (ours,) = model.solution.goals
    assert_allclose(theirs["S1"], ours.sobol(), atol=0.03)
    assert_allclose(theirs["ST"], ours.sobol(total=True), atol=0.03)


@pytest.mark.parallel
def test_refusals():
    problem = rod_problem(chaospy.Uniform(1, 2), 2)
    with pytest.raises(TypeError, match="goals must be"):
        sdg.forward_model(problem, "moments")
    with pytest.raises(ValueError, match="goals: a Probability"):
        sdg.forward_model(problem, sdg.Probability(sdg.Integral(), above=1))
    model = sdg.forward_model(problem, sdg.Integral(), rtol=0.1)
    with pytest.raises(ValueError, match="xi must have 3 values"):
        model([1.5])
    with (
        pytest.warns(match="mesh was not adapted"),
        pytest.raises(ValueError, match="not positive"),
    ):
        model([-1, 1, 1])
    if COMM.size > 1:
        with pytest.raises(ValueError, match="same on every rank"):
            model([1.5, 1, COMM.rank / COMM.size])
