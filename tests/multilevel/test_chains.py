"""A plume on the flux of an unsolved flow has the error of both counted, by either method."""

import chaospy
import numpy as np
import pytest

import sdg_dolfinx as sdg
from tests.in_time.closed_forms import at, misses, moments, ogata_banks, rectangle

METHODS = ["galerkin", "sampling"]


def channel(**data):
    """Two sands in series carry q = 1 / (1 / K₁ + 1 / K₂); a well at the outlet takes no more."""
    mesh = rectangle([0, 0], [2, 0.25], [8, 1])
    first, second = (sdg.parameter(chaospy.Uniform(1.6, 2.4), name=n) for n in ("first", "second"))
    K = first * (lambda x: 1.0 * (x[0] < 1)) + second * (lambda x: 1.0 * (x[0] >= 1))
    heads = [sdg.Dirichlet(101, at(0)), sdg.Dirichlet(100, at(2))]
    q = sdg.ConvectionDiffusion(mesh, diffusion=K, bcs=heads).flux_field
    D = sdg.dispersion(q, longitudinal=0.03, transverse=0.01)
    return sdg.ConvectionDiffusion(mesh, diffusion=D, velocity=q, **data)


def over_sands(f):
    return moments(lambda a, b: f(1 / (1 / a + 1 / b)), (1.6, 2.4), (1.6, 2.4))


@pytest.mark.parallel
@pytest.mark.parametrize("method", METHODS)
def test_decay_behind_an_inlet(method):
    def u(q):
        rate = (1 - np.sqrt(1 + 4 * 0.03 / q)) / 0.06
        return np.exp(0.9 * rate) / (1 - 0.03 * rate)

    problem = channel(reaction=1.0, bcs=[sdg.Inflow(1.0, at(0))])
    solution = sdg.solve(problem, target=sdg.PointValue([0.9, 0.1]), method=method)
    assert solution.converged and solution.method == method and not solution.uncounted
    assert misses(solution.goals[0], *over_sands(u)) < 0.0125
    discharge = solution.flow.flux(at(2)) / 0.25
    assert misses(discharge, *over_sands(lambda q: q)) < 0.0125
    assert [source.name for source in solution.flow.inputs] == ["first", "second"]
    assert (solution.goals[0] - discharge).sobol(by="input") == pytest.approx([0.5] * 2, abs=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_a_front_on_a_random_flow(method):
    times = np.array([0.4, 0.6, 0.9])
    goal = sdg.PointValue([0.6, 0.1])
    problem = channel(bcs=[sdg.Dirichlet(1.0, at(0))])
    series = sdg.solve(problem, times=times, target=goal, rtol=0.02, method=method)
    assert series.converged and series.method == method
    assert (
        misses(series.goals[0], *over_sands(lambda q: ogata_banks(0.6, times, q, 0.03 * q))) < 0.025
    )
    assert series.flow.at([1, 0.1]).mean == pytest.approx(100.5, abs=0.005)


@pytest.mark.parametrize("method", [pytest.param("galerkin", marks=pytest.mark.slow), "auto"])
def test_a_flow_that_hardly_varies_still_decides_the_deviation(method):
    # By continuous P3 for head and plume on 48 x 24 squares, at 3³ Gauss points, in plain DOLFINx.
    mean, std = 0.878744, 0.0070512
    mesh = rectangle([0, 0], [2, 1], [8, 4])
    waves = [(0.5, 1), (2, 1), (3, 2)]
    modes = [
        lambda x, k=k: 0.02 * np.cos(k[0] * np.pi * x[0]) * np.cos(k[1] * np.pi * x[1])
        for k in waves
    ]
    heads = [sdg.Dirichlet(2, at(0)), sdg.Dirichlet(0, at(2))]
    flow = sdg.ConvectionDiffusion(mesh, diffusion=sdg.exp(sdg.expansion(0, modes)), bcs=heads)
    plume = sdg.ConvectionDiffusion(
        mesh,
        diffusion=0.005,
        velocity=flow.flux_field,
        source=lambda x: 10 * np.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.3) ** 2) / 0.02),
        bcs=[sdg.Dirichlet(0, at(0))],
    )
    solution = sdg.solve(plume, target=sdg.PointValue([0.6, 0.45]), method=method)
    assert solution.converged
    assert misses(solution.goals[0], np.array(mean), np.array(std)) < 0.01


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["auto", "galerkin"])
def test_a_river_of_the_flow_does_not_cut_the_plume(method):
    # The river takes 1 of the 2 that flow; u = 1 + x up to it, and its rate then doubles.
    mesh = rectangle([0, 0], [2, 0.5], [4, 1])
    heads = [sdg.Dirichlet(h, at(x)) for x, h in enumerate((3, 1, 0))]
    flow = sdg.ConvectionDiffusion(mesh, diffusion=1.0, bcs=heads)
    source = 2 * sdg.parameter(chaospy.Uniform(0.5, 1.5))
    plume = sdg.ConvectionDiffusion(
        mesh, diffusion=1e-6, velocity=flow.flux_field, source=source, bcs=[sdg.Dirichlet(1, at(0))]
    )
    solution = sdg.solve(plume, method=method)
    assert solution.converged
    assert solution.at([[0.7, 0.2], [1.7, 0.2]]).mean == pytest.approx([1.7, 3.4], rel=0.01)
    assert solution.flow.flux(at(1)).mean == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parallel
def test_a_flow_on_another_mesh_is_refused():
    flow = sdg.ConvectionDiffusion(rectangle([0, 0], [1, 1], [2, 2]), diffusion=1.0, reaction=1.0)
    mesh = rectangle([0, 0], [1, 1], [3, 3])
    plume = sdg.ConvectionDiffusion(mesh, diffusion=1.0, velocity=flow.flux_field, reaction=1.0)
    with pytest.raises(ValueError, match="flux_field of a problem on another mesh"):
        sdg.solve(plume)
    with pytest.raises(ValueError, match="unsolved problem; use `solve`"):
        sdg.discretise(plume)


def test_the_convergence_of_a_sampled_field_is_drawn():
    mesh = rectangle([0, 0], [1, 1], [2, 2])
    source = sdg.parameter(chaospy.Uniform(1, 2))
    problem = sdg.ConvectionDiffusion(mesh, diffusion=1, source=source, bcs=[sdg.Dirichlet(0)])
    (solution,) = sdg.solve(problem, times=[1], method="sampling", rtol=0.2)
    mean, std = sdg.plots.convergence(solution).lines
    np.testing.assert_array_equal(std.get_ydata(), solution.history.error_std)
    assert mean.get_xdata()[-1] > mean.get_xdata()[0]


def test_a_small_probability_in_time():
    """u = f x (1 − x) / 2 at a late time."""
    source = sdg.parameter(chaospy.Uniform(1, 2))
    ends = [sdg.Dirichlet(0, at(0)), sdg.Dirichlet(0, at(1))]
    mesh = rectangle([0, 0], [1, 1], [2, 2])
    problem = sdg.ConvectionDiffusion(mesh, diffusion=1, source=source, bcs=ends)
    risk = sdg.Probability(sdg.PointValue([0.5, 0.4]), above=1.98 / 8)
    series = sdg.solve(problem, times=[2], target=risk, rtol=0.3)
    assert series.converged
    assert series.goals[0].value == pytest.approx([0.02], rel=0.3)
