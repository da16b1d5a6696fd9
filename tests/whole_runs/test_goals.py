"""Runs whose tolerance is on single numbers."""

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np
import pytest
import ufl
from scipy import stats

import sdg_dolfinx as sdg

pytestmark = pytest.mark.parallel

# A Fourier integral in the half plane, with 40 Gauss points in the wind: y, mean, deviation.
FRINGE = [(1.3, 0.0736468, 0.0794738), (1.5, 0.00217412, 0.00351368), (1.6, 1.70143e-4, 3.14064e-4)]
# The problem of Wallwork and others (Goalie), by a cosine series: y of the disc, integral.
DISCHARGE = [(5.0, 0.161410247), (7.5, 0.068847774)]


def side(axis, at):
    return lambda x: np.isclose(x[axis], at, rtol=0, atol=1e-12)


def square(n):
    return dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n)


def plume():
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [4, 2]], [8, 4])
    inlet = sdg.Dirichlet(lambda x: np.exp(-(((x[1] - 1) / 0.1) ** 2)), side(0, 0))
    wind = (1, sdg.parameter(chaospy.Uniform(-0.05, 0.05)))
    return sdg.ConvectionDiffusion(mesh, diffusion=2e-3, velocity=wind, bcs=[inlet])


def discharge():
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [50, 10]], [10, 2])
    x = ufl.SpatialCoordinate(mesh)
    source = 100 * ufl.exp(-((x[0] - 2) ** 2 + (x[1] - 5) ** 2) / 0.05606388**2)
    bcs = [sdg.Dirichlet(0.0, side(0, 0))]
    return sdg.ConvectionDiffusion(mesh, diffusion=0.1, velocity=(1, 0), source=source, bcs=bcs)


def disc(y):
    return lambda x: 1.0 * ((x[0] - 20) ** 2 + (x[1] - y) ** 2 < 0.25)


def wall(mesh=None, sigma=0.3):
    """-a u'' = f with lognormal a and f: u = (f / a) x (1 - x) / 2, and each end lets out f / 2."""
    a, f = (sdg.parameter(chaospy.LogNormal(0, sigma)) for _ in "af")
    bcs = [sdg.Dirichlet(0.0, side(0, 0)), sdg.Dirichlet(0.0, side(0, 1))]
    return sdg.ConvectionDiffusion(mesh or square(2), diffusion=a, source=f, bcs=bcs)


def assert_meets(goal, mean, std, rtol):
    assert abs(goal.mean - mean) <= 1.25 * rtol * np.hypot(mean, std)
    assert abs(goal.std - std) <= 1.25 * rtol * std
    assert max(goal.error.mean, goal.error.std) <= rtol


@pytest.mark.parametrize(("y", "mean", "std"), FRINGE)
def test_a_well_on_the_fringe_of_a_plume(y, mean, std):
    solution = sdg.solve(plume(), target=sdg.PointValue((3, y)), rtol=0.02, max_dofs=300_000)
    assert solution.converged
    assert_meets(*solution.goals, mean, std, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("y", "value"), DISCHARGE)
def test_a_point_discharge_from_a_coarse_mesh(y, value):
    solution = sdg.solve(discharge(), target=sdg.Integral(disc(y)), rtol=1e-3)
    assert solution.converged
    assert solution.goals[0].mean == pytest.approx(value, rel=1e-3)


@pytest.mark.slow
def test_goals_take_a_tenth_of_the_unknowns_that_the_moments_need_for_their_error():
    def worst_error(solution):
        return max(abs(solution.integral(disc(y)).mean / value - 1) for y, value in DISCHARGE)

    aimed = sdg.solve(discharge(), target=[sdg.Integral(disc(y)) for y, _ in DISCHARGE], rtol=1e-3)
    with pytest.warns(sdg.ConvergenceWarning):
        general = sdg.solve(discharge(), rtol=1e-6, max_dofs=10 * aimed.num_dofs)
    assert worst_error(aimed) < min(1e-3, worst_error(general))


@pytest.mark.parametrize("method", ["galerkin", "sampling"])
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_goals_of_every_kind_are_met_shown_and_saved(method, dim, shared_path):
    mesh = square(2) if dim == 2 else dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 2, 1, 1)
    point = (0.3, 0.4, 0.6)[:dim]
    middle = sdg.PointValue(point)
    goals = [middle, sdg.Integral(), sdg.Flux(side(0, 1)), sdg.Probability(middle, above=0.15)]
    solution = sdg.solve(wall(mesh), target=goals, rtol=0.02, method=method)
    assert solution.converged
    assert solution.method == method

    ratio = stats.lognorm(0.3 * 2**0.5)
    source = stats.lognorm(0.3)
    *numbers, chance = solution.goals
    for goal, law, factor in zip(
        numbers, (ratio, ratio, source), (0.105, 1 / 12, 0.5), strict=True
    ):
        assert_meets(goal, factor * law.mean(), factor * law.std(), 0.02)
    assert float(chance) == pytest.approx(ratio.sf(0.15 / 0.105), rel=0.025)
    assert chance.error <= 0.02
    asked = (solution.at(point), solution.integral(), solution.flux(side(0, 1)))
    for goal, quantity in zip(numbers, asked, strict=True):
        assert (goal - quantity).std < 1e-12
        assert goal.mean == pytest.approx(quantity.mean)

    assert np.isnan([solution.error.mean, solution.history.error_std[-1]]).all()
    assert solution.history.error_goal[-1] <= 0.02
    assert "not estimated" in str(solution)
    solution.save(shared_path / "goals.h5")
    loaded = sdg.load(shared_path / "goals.h5")
    assert repr(loaded.goals) == repr(solution.goals)
    assert loaded.goals[0].quantile(0.9) == pytest.approx(solution.goals[0].quantile(0.9), 1e-12)


def test_a_rare_event_takes_a_hundredth_of_the_solves_of_monte_carlo():
    threshold = stats.lognorm(0.3 * 2**0.5).isf(1e-4) / 8
    event = sdg.Probability(sdg.PointValue((0.5, 0.3)), above=threshold)
    solution = sdg.solve(wall(), target=event, rtol=0.1)
    assert solution.converged
    assert solution.goals[0].value == pytest.approx(1e-4, rel=0.1)
    monte_carlo = 1 / (1e-4 * 0.1**2)  # For a standard error of 10 %.
    assert solution.history.solves.sum() <= monte_carlo / 100


@pytest.mark.slow
def test_an_event_that_cannot_occur_is_bounded():
    bcs = [sdg.Dirichlet(lambda x: 1.0 * (x[1] > 0.25), side(0, 0)), sdg.Dirichlet(0, side(1, 0))]
    wind = (1, sdg.parameter(chaospy.Uniform(0.2, 0.4)))
    problem = sdg.ConvectionDiffusion(square(8), diffusion=1e-4, velocity=wind, bcs=bcs)
    event = sdg.Probability(sdg.PointValue((0.9, 0.58)), above=1.01)
    solution = sdg.solve(problem, target=event, atol=1e-3)
    assert solution.converged
    assert solution.goals[0].is_bound
    assert solution.goals[0].bound < 1e-3


def test_a_bound_does_not_meet_a_relative_tolerance():
    event = sdg.Probability(sdg.Flux(side(0, 1)), above=1e3)
    with pytest.warns(sdg.ConvergenceWarning, match="cannot be told from zero.*atol"):
        solution = sdg.solve(wall(), target=event)
    assert "below" in repr(solution.goals[0])


def test_a_mean_of_zero_is_no_trap():
    source = sdg.parameter(chaospy.Normal(0, 1))
    bcs = [sdg.Dirichlet(0.0, side(0, 0))]
    problem = sdg.ConvectionDiffusion(square(2), diffusion=1.0, source=source, bcs=bcs)
    solution = sdg.solve(problem, target=sdg.Integral())
    assert solution.converged
    assert_meets(*solution.goals, 0, 1 / 3, 0.01)


def test_a_well_inside_a_thin_layer():
    bcs = [sdg.Dirichlet(0.0, side(0, 0)), sdg.Dirichlet(0.0, side(0, 1))]
    source = sdg.parameter(chaospy.Uniform(0, 2))
    problem = sdg.ConvectionDiffusion(
        square(2), diffusion=1e-6, velocity=(1, 0), source=source, bcs=bcs
    )
    solution = sdg.solve(problem, target=sdg.PointValue((1 - 1e-6, 0.3)))
    assert solution.converged
    value = 1 - np.exp(-1)
    assert_meets(*solution.goals, value, value / 3**0.5, 0.01)


def test_an_ended_run_resumes_and_says_that_it_missed(shared_path):
    arguments = {
        "target": sdg.PointValue((3, 1.5)),
        "rtol": 0.05,
        "checkpoint": shared_path / "c.h5",
    }
    with pytest.warns(sdg.ConvergenceWarning, match="max_dofs"):
        first = sdg.solve(plume(), max_dofs=2000, **arguments)
    assert first.history.error_goal[-1] > 0.05
    second = sdg.solve(plume(), **arguments)
    assert second.history.dofs[len(first.history) - 1] == first.num_dofs
    assert_meets(*second.goals, *FRINGE[1][1:], 0.05)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"target": sdg.PointValue((2, 0.5))}, "outside the mesh"),
        ({"target": sdg.PointValue((0.5, 0.5, 0.5))}, "2 coordinates"),
        ({"target": sdg.Flux(side(0, 7))}, "where"),
        ({"target": sdg.Integral(where=3)}, "where"),
        ({"target": sdg.Integral(), "estimator": "residual"}, "estimator='residual'"),
        ({"target": []}, "target must be"),
        ({"target": [sdg.Integral(), "moments"]}, "target must be"),
    ],
)
def test_bad_goals_are_refused_before_any_step(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        sdg.solve(wall(), callback=lambda _: pytest.fail("a step was taken"), **arguments)
