"""Random problems in time meet quadrature over their closed forms, by both methods."""

import chaospy
import numpy as np
import pytest
from scipy.optimize import brentq

import sdg_dolfinx as sdg
from tests.in_time.closed_forms import at, column, misses, moments, ogata_banks, rectangle

METHODS = ["galerkin", "sampling"]
TIMES = np.array([0.5, 0.8, 1.0, 1.2, 1.6, 2.5])


def uniform(low, high):
    return sdg.parameter(chaospy.Uniform(low, high))


def spill(peclet, spread):
    """A spill of random strength that stops, in a column of random velocity and storage."""
    ranges = (1 - spread, 1 + spread), (1 - spread / 2, 1 + spread / 2), (1, 2)
    v, R, strength = (uniform(*ends) for ends in ranges)
    inlet = sdg.schedule([0, 0.6], [strength, 0])
    length = 1.5 + 12 / peclet
    problem = column(length, v=v, D=1 / peclet, R=R, inlet=inlet, cells=16)

    def u(v, R, strength, x=1.0):
        start, stop = (ogata_banks(x, TIMES - t, v, 1 / peclet, R) for t in (0, 0.6))
        return strength * (start - stop)

    return problem, u, ranges, length


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "peclet",
    [
        pytest.param(1, marks=pytest.mark.slow),
        pytest.param(20, marks=pytest.mark.parallel),
        pytest.param(1000, marks=pytest.mark.slow),
    ],
)
def test_a_breakthrough_curve(method, peclet):
    problem, u, ranges, length = spill(peclet, 0.1)
    goal = sdg.PointValue([1, length / 50])
    series = sdg.solve(problem, times=TIMES, target=goal, rtol=0.02, method=method)
    assert series.converged and series.method == method
    assert misses(series.goals[0], *moments(u, *ranges)) < 1.25 * 0.02
    for solution in series:
        balance = solution.balance()
        assert abs(balance.missing.mean) < 1e-6
        assert "storage" in balance.net


@pytest.mark.parametrize("method", METHODS)
def test_the_whole_field_of_a_random_initial_state(method):
    a, height = uniform(0.05, 0.15), uniform(1, 3)
    problem = sdg.ConvectionDiffusion(
        rectangle([0, 0], [1, 0.25], [4, 1]),
        diffusion=a,
        initial=300 + height * (lambda x: np.sin(2 * np.pi * x[0])),
        bcs=[sdg.Dirichlet(300, at(0)), sdg.Dirichlet(300, at(1))],
    )
    times = np.array([0, 0.1, 0.5])
    series = sdg.solve(problem, times=times, method=method)
    _, std = moments(lambda a, h: h * np.exp(-4 * np.pi**2 * a * times), (0.05, 0.15), (1, 3))
    x = np.linspace(0, 1, 400)
    right = np.outer(std, np.abs(np.sin(2 * np.pi * x)))
    found = series.at(np.c_[x, 0 * x + 0.1]).std
    assert series.converged
    assert np.linalg.norm(found - right, axis=1).max() < 0.0125 * np.linalg.norm(right[0])


@pytest.mark.parametrize("method", METHODS)
def test_an_arrival_between_two_times_counts(method):
    inlet = sdg.schedule([0, 0.3], [1, 0])
    problem = column(2.5, v=uniform(0.6, 1.4), D=0.02, inlet=inlet)
    times = np.array([0.5, 0.9, 4.0])
    goal = sdg.PointValue([1, 0.1])
    goals = [sdg.Arrival(goal, above=0.5), sdg.Probability(goal, above=0.5)]
    series = sdg.solve(problem, times=times, target=goals, atol=0.02, method=method)

    def peak(v, end):
        t = np.linspace(0, end, 4000)
        return (ogata_banks(1, t, v, 0.02) - ogata_banks(1, t - 0.3, v, 0.02)).max() - 0.5

    right = [(1.4 - brentq(peak, 0.6, 1.4, args=t)) / 0.8 if peak(1.4, t) > 0 else 0 for t in times]
    arrival, now = series.goals
    assert series.converged
    np.testing.assert_allclose(arrival.value, right, atol=0.02)
    assert right[-1] > 0.5 and now.value[-1] == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_a_layer_that_no_cell_sees_is_counted(method):
    # After the flush u = strength (1 - exp((x - 1) / δ)), whose layer holds √(δ / 2) of the norm.
    delta = 1e-4
    inlet = sdg.Dirichlet(sdg.schedule([0], [uniform(1, 2)]), at(0))
    problem = sdg.ConvectionDiffusion(
        rectangle([0, 0], [1, 0.5], [2, 1]),
        diffusion=delta,
        velocity=(1, 0),
        bcs=[inlet, sdg.Dirichlet(0, at(1))],
    )
    with pytest.warns(sdg.ConvergenceWarning, match="callback"):
        series = sdg.solve(problem, times=[20], rtol=1e-3, method=method, callback=lambda _: True)
    assert series.error.mean > 0.9 * np.sqrt(delta / 2)
