"""Averages, the mixing cup and the maximum, as goals and as quantities."""

import numpy as np
import pytest

import sdg_dolfinx as sdg

from .layouts import CASES, METHODS, assert_moments, at, box, halves, moments, tagged, uniform

pytestmark = pytest.mark.parallel


def vector(dim, first):
    return (first, *[0] * (dim - 1))


def bar(dim):
    """u = x (1 − x) / (2 a)."""
    mesh = box(dim)
    ends = sdg.Dirichlet(0, lambda x: at(0)(x) | at(1)(x))
    return sdg.ConvectionDiffusion(
        mesh, diffusion=uniform(1, 2), source=1, bcs=[ends], cell_tags=halves(mesh)
    )


@CASES
def test_the_nusselt_number_of_a_heated_channel(dim, method):
    """Between plates 1 apart that give the flux q, the wall is 2 q / (8.235 k) above the cup."""
    velocity = uniform(4, 6) * vector(dim, lambda x: 6 * x[1] * (1 - x[1]))

    def walls(x):
        return at(0, 1)(x) | at(1, 1)(x)

    bcs = [sdg.Inflow(0, at(0)), sdg.Neumann(1, walls)]
    problem = sdg.ConvectionDiffusion(
        box(dim, 6, 6, 2), diffusion=uniform(0.8, 1.2), velocity=velocity, bcs=bcs
    )
    wall = sdg.Average(facets=lambda x: walls(x) & (abs(x[0] - 3) < 1.01))
    cup = sdg.Average(facets=at(3), weight="flow")
    solution = sdg.solve(problem, target=[wall, cup], method=method, rtol=0.001)
    assert solution.converged
    difference = solution.goals[0] - solution.goals[1]
    assert_moments(difference, moments(lambda k: 2 / (8.235 * k), (0.8, 1.2)), rtol=0.005)
    read = solution.average(facets=at(3), weight="flow")
    assert read.mean == pytest.approx(solution.goals[1].mean, rel=1e-9)


@CASES
def test_averages_and_the_maximum_of_a_bar(dim, method):
    goals = {
        sdg.Average(): 1 / 12,
        sdg.Average("west", weight=lambda x: x[0]): 5 / 48,
        sdg.Average(facets=at(0.25)): 3 / 32,
        sdg.Average("west", facets=at(0, 1), weight=lambda x: x[0]): 5 / 48,
        sdg.Maximum(): 1 / 8,
    }
    solution = sdg.solve(bar(dim), target=list(goals), method=method)
    assert solution.converged
    for found, value in zip(solution.goals, goals.values(), strict=True):
        assert_moments(found, np.multiply(value, moments(lambda a: 1 / a, (1, 2))))
    assert solution.average().std == pytest.approx(solution.goals[0].std)
    assert solution.maximum("east").std == pytest.approx(solution.goals[4].std, rel=1e-3)


def two_streams(dim):
    """The lower half of a channel carries 1 at the speed s, and the upper half 0 at the speed 1."""
    mesh = box(dim, cells=2, across=2)
    lower, upper = (lambda x: x[1] < 0.51), (lambda x: x[1] > 0.49)
    return sdg.ConvectionDiffusion(
        mesh,
        diffusion=1e-3,
        velocity={"lower": vector(dim, uniform(0.5, 3)), "upper": vector(dim, 1)},
        bcs=[sdg.Inflow({"lower": 1, "upper": 0}, at(0))],
        cell_tags=tagged(mesh, dim, lower=lower, upper=upper),
    )


@CASES
def test_the_cup_of_a_random_profile(dim, method, shared_path):
    cup = sdg.Average(facets=at(1), weight="flow")
    solution = sdg.solve(two_streams(dim), target=cup, method=method)
    solution.save(shared_path / "cup.h5")
    assert solution.converged
    read = [
        s.average(facets=at(1), weight="flow") for s in (solution, sdg.load(shared_path / "cup.h5"))
    ]
    for found in (*solution.goals, *read):
        assert_moments(found, moments(lambda s: s / (s + 1), (0.5, 3)))


@METHODS
def test_probabilities_of_a_cup_and_of_a_maximum(method):
    """The cup exceeds 2/3 if s > 2, and the bar's maximum 0.1 if a < 1.25."""
    cup = sdg.Probability(sdg.Average(facets=at(1), weight="flow"), above=2 / 3)
    peak = sdg.Probability(sdg.Maximum(), above=0.1)
    for problem, goal, exact in ((two_streams(2), cup, 0.4), (bar(2), peak, 0.25)):
        (found,) = sdg.solve(problem, target=goal, method=method, rtol=0.05).goals
        assert found.value == pytest.approx(exact, rel=0.05)


def two_ends():
    """The maximum is the greater of two end values, which no polynomial gives."""
    bcs = [sdg.Dirichlet(uniform(0, 1), at(end)) for end in (0, 1)]
    return sdg.ConvectionDiffusion(box(2), diffusion=1, bcs=bcs)


@pytest.mark.parametrize("method", ["auto", "sampling"])
def test_a_maximum_that_moves(method):
    solution = sdg.solve(two_ends(), target=sdg.Maximum(), method=method)
    assert solution.converged
    assert_moments(solution.goals[0], (2 / 3, 18**-0.5))


def test_a_maximum_that_the_modes_miss_is_not_passed_off():
    with pytest.warns(sdg.ConvergenceWarning, match="maximum: its place moves"):
        assert sdg.solve(two_ends()).maximum().mean == pytest.approx(2 / 3, rel=1e-3)
    with pytest.warns(sdg.ConvergenceWarning, match="the tolerance was not met"):
        sdg.solve(two_ends(), target=sdg.Maximum(), method="galerkin")


REFUSED = {
    "weight: 'flow' needs the `facets`": lambda: sdg.Average(weight="flow"),
    "weight must be one of 'flow'": lambda: sdg.Average(facets=1, weight="mass"),
    "nothing flows through the `facets`$": lambda: sdg.Average(facets=at(0, 1), weight="flow"),
    "facets: the flow through inner .* tag": lambda: sdg.Average(facets=at(0.5), weight="flow"),
    "weight: its integral is zero": lambda: sdg.Average(weight=lambda x: x[0] - 0.5),
    "facets: the marker matches no facet": lambda: sdg.Average(facets=at(0.3)),
    "facets: none of them belongs to": lambda: sdg.Average("upper", facets=at(0, 1)),
    "where: unknown cell tag 'chip'": lambda: sdg.Maximum("chip"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(ValueError, match=message):
        sdg.solve(two_streams(2), target=REFUSED[message]())


def test_a_cup_needs_a_velocity():
    with pytest.raises(ValueError, match=r"nothing flows .* no velocity"):
        sdg.solve(bar(2), target=sdg.Average(facets=at(1), weight="flow"))
