"""Weights, sources and boundary data that jump, or lie between the quadrature points."""

import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.laws import chaospy
from sdg_dolfinx.mesh.refined import RefinedMesh
from sdg_dolfinx.mesh.root import gather_root
from sdg_dolfinx.problem.weights import weight_moments
from tests.fixed_mesh import COMM, side, solved, square

pytestmark = pytest.mark.parallel
ZERO = [sdg.Dirichlet(0)]


def squared_distance(x, centre):
    return sum((x[axis] - at) ** 2 for axis, at in enumerate(centre))


def ball(centre, radius):
    """Its integral is 1, as is that of `peak`."""
    volume = np.pi * radius**2 * (1 if len(centre) == 2 else 4 * radius / 3)
    return lambda x: (squared_distance(x, centre) < radius**2) / volume


def peak(centre, width):
    volume = (2 * np.pi * width**2) ** (len(centre) / 2)
    return lambda x: np.exp(-squared_distance(x, centre) / (2 * width**2)) / volume


def harmonic(comm=COMM):
    """u = xy."""
    bcs = [sdg.Dirichlet(lambda x: x[0] * x[1])]
    problem = sdg.ConvectionDiffusion(square(3, comm), diffusion=1, bcs=bcs)
    return sdg.Solution.of(sdg.solve_galerkin(sdg.discretise(problem)))


@pytest.mark.parametrize(
    ("shape", "size"), [(ball, 0.15), (ball, 0.003), (peak, 0.02), (peak, 3e-4)]
)
def test_a_round_weight_gives_a_harmonic_function_at_its_centre(shape, size):
    centre = np.random.default_rng(int(1 / size)).uniform(0.2, 0.8, 2)
    found = harmonic().integral(shape(centre, size)).mean
    assert found == pytest.approx(centre.prod(), rel=1e-3)
    assert found == pytest.approx(harmonic(MPI.COMM_SELF).integral(shape(centre, size)).mean, 1e-9)


def test_a_narrow_weight_on_the_mesh_of_the_solution():
    solution = harmonic()
    x = ufl.SpatialCoordinate(solution.mesh)
    strip = ufl.conditional(abs(x[0] - 0.41) < 0.004, 125, 0)
    assert solution.integral(strip).mean == pytest.approx(0.41 / 2, rel=1e-3)


@pytest.mark.parametrize(("shape", "size"), [(ball, 0.02), (peak, 0.004)])
def test_a_narrow_weight_in_3d_beside_a_wide_one(shape, size):
    mesh = RefinedMesh.first(COMM, gather_root(dolfinx.mesh.create_unit_cube(COMM, 1, 1, 1))[0])
    narrow = shape((0.23, 0.58, 0.71), size)
    moments = weight_moments(mesh, 1, lambda x: narrow(x) + x[0], None)
    assert COMM.allreduce(moments[:, 0].sum()) / 6**0.5 == pytest.approx(1.5, rel=1e-3)


def test_two_narrow_wells_are_seen_on_coarse_cells():
    y = sdg.parameter(chaospy.Uniform(0, 2))
    source = y * ball((0.62, 0.17), 0.0025) + peak((0.25, 0.77), 0.001) + 1
    u = solved(sdg.ConvectionDiffusion(square(2), diffusion=1, source=source, bcs=ZERO))
    flux = sdg.Solution.of(u).flux()
    assert flux.mean == pytest.approx(3, rel=1e-3)
    assert flux.std == pytest.approx(3**-0.5, rel=1e-3)
    assert sdg.estimate(u).error.mean > 0.03


def test_a_narrow_inlet_is_seen_on_coarse_facets():
    inlet = sdg.Neumann(lambda x: 1e3 * (abs(x[1] - 0.4) < 5e-4), side(0, 0))
    u = solved(sdg.ConvectionDiffusion(square(2), diffusion=1, bcs=[inlet, *ZERO]))
    assert sdg.Solution.of(u).flux(side(0, 0)).mean == pytest.approx(-1, rel=1e-3)


def test_a_source_that_is_zero_wherever_it_was_sampled_gets_one_warning():
    mesh = square(2)
    outside = sdg.ConvectionDiffusion(mesh, diffusion=1, source=ball((2, 2), 0.1), bcs=ZERO)
    with pytest.warns(UserWarning, match="source: it is zero wherever it was sampled") as caught:
        sdg.discretise(outside)
        sdg.discretise(outside)
    assert len(caught) == 1
    meant = dolfinx.fem.Constant(mesh, 0.0)
    with warnings.catch_warnings(action="error"):
        sdg.discretise(sdg.ConvectionDiffusion(mesh, diffusion=1, source=meant, bcs=ZERO))


def test_smooth_data_and_round_off_have_no_spots():
    noise = sdg.Dirichlet(lambda x: np.sin(x[0] + x[1]) ** 2 + np.cos(x[0] + x[1]) ** 2 - 1)
    problem = sdg.ConvectionDiffusion(
        square(2), diffusion=1, source=lambda x: np.sin(7 * x[0]) * np.exp(x[1]), bcs=[noise]
    )
    surveys = sdg.discretise(problem).space.problem.surveys
    assert [len(surveys[name][0].spots) for name in ("source", "dirichlet")] == [0, 0]


def test_only_coefficients_that_vary_in_space_are_searched_for_jumps():
    mesh = square(2)
    z = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(1.0), mean=1.0, std=0.1)

    def searched(velocity):
        problem = sdg.ConvectionDiffusion(mesh, diffusion=1, velocity=velocity, bcs=ZERO)
        return len(sdg.discretise(problem).space.problem.rough_coefficients)

    assert searched((2 * z, 0.5)) == 0
    assert searched((z, lambda x: 1.0 * (x[0] > 0.3))) == 1  # The mean, not the factor of z.
