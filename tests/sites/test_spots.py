"""Wells and leaks that are far smaller than the cells."""

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.problem.weights import weight_moments

from .layouts import METHODS, assert_moments, at, box, moments, uniform

pytestmark = pytest.mark.parallel

WELL = np.array([30.0, -70.0])


def site():
    return dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[-500, -500], [500, 500]], [4, 4])


def distance(x):
    return np.hypot(x[0] - WELL[0], x[1] - WELL[1])


@pytest.mark.parametrize("method", ["galerkin", pytest.param("sampling", marks=pytest.mark.slow)])
def test_thiems_well(method):
    """The drawdown is Q ln(R / r) / (2πT), and 1 / 4 more of that logarithm within the well."""
    T = uniform(50, 150)
    well = sdg.spot(WELL, 0.1)
    far = sdg.Dirichlet(1000 / T * (lambda x: np.log(500 / distance(x)) / (2 * np.pi)))
    problem = sdg.ConvectionDiffusion(site(), diffusion=T, source=1000 * well, bcs=[far])
    goals = [sdg.Average(weight=well), sdg.PointValue(WELL + np.array([10, 0]))]
    solution = sdg.solve(problem, target=goals, method=method)
    assert solution.converged
    unit = moments(lambda T: 1000 / (2 * np.pi * T), (50, 150))
    for found, log in zip(solution.goals, (np.log(5000) + 1 / 4, np.log(50)), strict=True):
        assert_moments(found, np.multiply(log, unit))
    assert solution.flux().mean == pytest.approx(1000, rel=1e-7)


SPOTS = [
    (2, [0.3, 0.4], 1e-3),
    (2, [0.5, 0.5], 1e-12),
    (2, [0.3, 0.4], 0.25),
    (2, [[0.1, 0.2], [0.8, 0.7]], 1e-4),
    (3, [0.5, 0.5, 0.5], 1e-5),
    (3, [0.4, 0.5, 0.6], 0.3),
    (3, [[0.3, 0.5, 0], [0.3, 0.5, 1]], 1e-3),
]


@pytest.mark.parametrize(("dim", "point", "radius"), SPOTS)
def test_the_integral_and_the_centre_are_exact(dim, point, radius):
    problem = sdg.ConvectionDiffusion(box(dim, across=2), diffusion=1, bcs=[sdg.Dirichlet(0)])
    mesh = sdg.discretise(problem).space.mesh
    tested = weight_moments(mesh, 1, sdg.spot(point, radius), None)
    functions = [1.0, *(lambda x, axis=axis: x[axis] for axis in range(dim))]
    sizes = mesh.determinants[: mesh.num_owned, None]
    found = [np.sum(tested * weight_moments(mesh, 1, f, None) / sizes) for f in functions]
    centre = np.atleast_2d(point).mean(axis=0)
    assert mesh.comm.allreduce(np.array(found)) == pytest.approx([1, *centre], rel=1e-8)


@METHODS
def test_a_lognormal_rate_on_the_boundary_beside_a_narrow_source(method):
    rate = sdg.exp(sdg.parameter(chaospy.Normal(0, 0.5)))

    def bump(x):
        return np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.1) ** 2) / 1e-4) / (1e-4 * np.pi)

    source = rate * sdg.spot([0.3, 0], 1e-4) + bump
    problem = sdg.ConvectionDiffusion(
        box(2), diffusion=1, source=source, bcs=[sdg.Dirichlet(0, at(1))]
    )
    (flux,) = sdg.solve(problem, target=sdg.Flux(), method=method).goals
    assert_moments(flux, (1 + np.exp(1 / 8), np.sqrt(np.exp(1 / 2) - np.exp(1 / 4))))


@pytest.mark.slow
@METHODS
def test_a_ball_in_space(method):
    """The mean of the potential of a ball within it is 6 / 5 of that on its surface."""
    centre = np.array([0.45, 0.55, 0.5])
    ball, rate = sdg.spot(centre, 0.15), uniform(1, 2)
    far = rate * (lambda x: 1 / (4 * np.pi * np.linalg.norm(x.T - centre, axis=1)))
    problem = sdg.ConvectionDiffusion(
        box(3, cells=1), diffusion=1, source=rate * ball, bcs=[sdg.Dirichlet(far)]
    )
    (found,) = sdg.solve(problem, target=sdg.Integral(ball), method=method, rtol=0.05).goals
    assert_moments(found, moments(lambda q: 1.2 * q / (0.6 * np.pi), (1, 2)), rtol=0.05)


@pytest.mark.slow
def test_the_capture_zone_of_a_well_in_uniform_flow():
    """The well takes the water that enters where its stream function is within Q / 2 of 0."""
    Q = uniform(150, 250)
    far = sdg.Dirichlet(Q * (lambda x: np.log(distance(x)) / (2 * np.pi)) + (lambda x: -x[0]))
    aquifer = sdg.ConvectionDiffusion(
        site(), diffusion=1, source=-Q * sdg.spot(WELL, 0.1), bcs=[far]
    )
    flow = sdg.solve(aquifer, target="energy", rtol=0.03)
    q = flow.flux_field
    inlet = sdg.Inflow(lambda x: ((x[1] - WELL[1]) / 100) ** 2, at(-500))
    plume = sdg.ConvectionDiffusion(
        flow.mesh, diffusion=1e-3, velocity=q, bcs=[inlet, sdg.Inflow(0)]
    )
    solution = sdg.solve(plume, target=sdg.Flux(), rtol=0.02)

    def captured(Q):
        edge = Q / 2
        for _ in range(30):
            edge = Q / 2 - Q * np.arctan(edge / 530) / (2 * np.pi)
        by_well = Q * 530 * (edge - 530 * np.arctan(edge / 530)) / np.pi
        return -(2 * edge**3 / 3 + by_well) / 100**2

    assert_moments(solution.goals[0], moments(captured, (150, 250)), rtol=0.02)
    assert_moments(
        solution.balance()["divergence of the velocity"], moments(captured, (150, 250)), 0.02
    )


REFUSED = {
    r"source: spot\(\[2.0, 0.5\], 0.1\) lies outside": lambda: {"source": sdg.spot([2, 0.5], 0.1)},
    "source: the point .* must have 2 coordinates": lambda: {"source": sdg.spot([0, 0, 1], 0.1)},
    "reaction holds a spot": lambda: {"reaction": sdg.spot([0.5, 0.5], 0.1)},
    "source: a spot can only be added": lambda: {"source": sdg.spot([0.5, 0.5], 0.1) ** 2},
    "radius": lambda: sdg.spot([0.5, 0.5], 0),
    "point must be one or two points": lambda: sdg.spot([0.5], 1),
    "point: the two ends": lambda: sdg.spot([[0, 0], [0, 0]], 1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(ValueError, match=message):
        sdg.ConvectionDiffusion(box(2), diffusion=1, bcs=[sdg.Dirichlet(0)], **REFUSED[message]())
