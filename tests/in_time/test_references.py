"""Deterministic problems in time meet published values and closed forms."""

import numpy as np
import pytest
from scipy.special import exp1

import sdg_dolfinx as sdg
from tests.in_time.closed_forms import at, column, duhamel, ogata_banks, rectangle

# Closed forms of Wexler (1992). The first two are values in the tests of adepy; the others have
# the parameters of problem 1 of MT3DMS.
COLUMNS = {
    "fixed inlet": (12, {"v": 0.6, "D": 0.6}, 5, {0.5: 0.97244, 2.5: 0.7316}),
    "flux inlet": (
        12,
        {"v": 0.6, "D": 0.6, "condition": sdg.Inflow},
        5,
        {0.5: 0.85904, 2.5: 0.55821},
    ),
    "long": (1000, {"v": 0.24, "D": 2.4}, 2000, {480: 0.5403054}),
    "retarded": (1000, {"v": 0.24, "D": 2.4, "R": 5, "decay": 0.002}, 2000, {50: 0.2047981}),
}
# The time integral of the heat kernel, with the parameters of problems 3 and 4 of MT3DMS:
# v, angle, porosity, dispersivities, rate, time, and u at points along and across the flow.
PLUMES = {
    "along": (1 / 3, 0, 0.3, (10, 3), 100, 365, {(100, 0): 10.71938, (100, 30): 4.174051}),
    "oblique": (1, np.pi / 4, 0.14, (2, 0.2), 10, 1000, {(500, 0): 2.012957, (1000, 0): 0.7120415}),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", COLUMNS)
def test_columns(name):
    length, data, time, right = COLUMNS[name]
    goals = [sdg.PointValue([x, length / 40]) for x in right]
    series = sdg.solve(column(length, **data), times=[time], target=goals, rtol=0.003)
    assert series.converged
    assert [goal.mean[0] for goal in series.goals] == pytest.approx([*right.values()], rel=0.003)


@pytest.mark.parametrize("name", ["along", pytest.param("oblique", marks=pytest.mark.slow)])
def test_plumes(name):
    v, angle, porosity, (along, across), rate, time, right = PLUMES[name]
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    q = tuple(porosity * v * turn[:, 0])
    reach = v * time
    problem = sdg.ConvectionDiffusion(
        rectangle([-reach, -reach], [3 * reach, 3 * reach], [9, 9]),
        diffusion=sdg.dispersion(q, longitudinal=along, transverse=across),
        velocity=q,
        storage=porosity,
        source=rate * sdg.spot([0, 0], 0.05),
        bcs=[sdg.Dirichlet(0, at(-reach)), sdg.Dirichlet(0, at(-reach, 1))],
    )
    series = sdg.solve(problem, times=[time], target=[sdg.PointValue(turn @ p) for p in right])
    assert series.converged
    assert [goal.mean[0] for goal in series.goals] == pytest.approx([*right.values()], rel=0.01)


def test_theis_drawdown_over_four_decades_with_heads_above_the_sea():
    T, S, Q, r = 100.0, 1e-4, 500.0, 30.0
    times = np.geomspace(1e-4, 1, 9)
    problem = sdg.ConvectionDiffusion(
        rectangle([-5000, -5000], [5000, 5000], [5, 5]),
        diffusion=T,
        storage=S,
        source=-Q * sdg.spot([0, 0], 0.1),
        initial=100,
        bcs=[sdg.Dirichlet(100)],
    )
    right = Q / (4 * np.pi * T) * exp1(r**2 * S / (4 * T * times))
    atol = 0.01 * right.max()
    series = sdg.solve(problem, times=times, target=sdg.PointValue([r, 0]), rtol=0, atol=atol)
    assert series.converged
    np.testing.assert_allclose(100 - series.goals[0].mean, right, atol=atol)


@pytest.mark.slow
def test_a_pulse_that_is_carried_once_round_a_vortex():
    a, width = 1e-3, 0.01

    def pulse(x, t):
        spread = width + 4 * a * t
        squares = (x[0] - np.cos(t) / 2) ** 2 + (x[1] - np.sin(t) / 2) ** 2
        return width / spread * np.exp(-squares / spread)

    problem = sdg.ConvectionDiffusion(
        rectangle([-1.2, -1.2], [1.2, 1.2], [12, 12]),
        diffusion=a,
        velocity=lambda x: np.array([-x[1], x[0]]),
        initial=lambda x: pulse(x, 0),
        bcs=[sdg.Dirichlet(0)],
    )
    series = sdg.solve(problem, times=[0, np.pi, 2 * np.pi])
    assert series.converged
    points = np.random.default_rng(0).uniform(-1.2, 1.2, (20_000, 2))
    right = np.array([pulse(points.T, t) for t in series.times])
    errors = np.linalg.norm(series.at(points).mean - right, axis=1)
    assert errors.max() < 0.01 * np.linalg.norm(right[0])


@pytest.mark.parallel
@pytest.mark.parametrize("linear", [False, True])
def test_a_measured_record_at_the_inlet(linear):
    rng = np.random.default_rng(1)
    knots = np.sort(rng.uniform(0.1, 6, 200))
    values = 1 + np.sin(2 * knots) + rng.normal(0, 0.2, len(knots))
    times = np.linspace(0, 8, 9)
    problem = column(16, v=1.0, D=0.2, inlet=sdg.schedule(knots, values, linear=linear))
    series = sdg.solve(problem, times=times, target=sdg.PointValue([2, 0.5]))

    def response(t):
        return ogata_banks(2, t, 1, 0.2)

    right = np.array([duhamel(response, knots, values, t, linear) for t in times])
    assert series.converged
    np.testing.assert_allclose(series.goals[0].mean, right, atol=0.01 * right.max())


@pytest.mark.parallel
def test_a_part_with_no_storage_acts_as_a_resistance():
    # The right half conducts at once, so the left one sees u_x = -u at x = 1: k tan k = 1.
    k = 0.8603335890
    problem = sdg.ConvectionDiffusion(
        rectangle([0, 0], [2, 0.5], [4, 1]),
        diffusion=1.0,
        storage=lambda x: 1.0 * (x[0] < 1),
        initial=lambda x: np.cos(k * x[0]),
        bcs=[sdg.Dirichlet(0, at(2))],
    )
    times = np.array([0.1, 1, 3])
    series = sdg.solve(problem, times=times, target=sdg.PointValue([1.5, 0.2]), rtol=1e-3)
    right = np.cos(k) / 2 * np.exp(-(k**2) * times)
    np.testing.assert_allclose(series.goals[0].mean, right, atol=1e-3 * right.max())


@pytest.mark.parallel
@pytest.mark.parametrize("target", ["moments", "energy"])
def test_a_closed_box_needs_no_condition(target):
    problem = sdg.ConvectionDiffusion(
        rectangle([0, 0], [1, 1], [2, 2]),
        diffusion=0.1,
        storage=2.0,
        source=sdg.schedule([0, 1], [4, 0]),
        initial=lambda x: np.cos(np.pi * x[0]),
    )
    series = sdg.solve(problem, times=[0.5, 3], target=target, rtol=0.003)
    right = np.array([1, 2]) + np.cos(0.2 * np.pi) * np.exp(-0.05 * np.pi**2 * series.times)
    assert series.converged
    np.testing.assert_allclose(series.at([0.2, 0.3]).mean, right, rtol=0.005)
    np.testing.assert_allclose(series.integral().mean, [1, 2], rtol=1e-6)
