"""Layers of every kind from plain first meshes, and all that follows on their stretched cells."""

from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from matplotlib import pyplot
from scipy.special import erf

import sdg_dolfinx as sdg
from tests.fixed_mesh import COMM, square, tag
from tests.irregular_meshes import rotation, unstructured, wall
from tests.mesh.test_splitting import signature

parallel, slow = pytest.mark.parallel, pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::sdg_dolfinx.ConvergenceWarning")
ANGLE = 0.5
REACH = 0.5  # Of a uniform factor about 1.
FACTORS, WEIGHTS = np.polynomial.legendre.leggauss(20) * np.array([[REACH], [0.5]]) + [[1], [0]]


def moments(profile, depths):
    """The mean and the deviation of profile(factor × depth)."""
    values = profile(np.multiply.outer(depths, FACTORS))
    mean = values @ WEIGHTS
    return mean, np.sqrt((values - mean[..., None]) ** 2 @ WEIGHTS)


def rise(t):
    return -np.expm1(-t)


def outflow(mesh, viscosity, length=1.0):
    """u = 1 - exp(-b d / ν) at a distance d from the top of a turned box."""
    dim = mesh.topology.dim
    mesh.geometry.x[:] *= length
    b = sdg.expansion(1.0, [REACH]) * tuple(length * rotation(dim, ANGLE)[1])
    bcs = [sdg.Dirichlet(g, wall(dim, ANGLE, 1, length * y)) for g, y in [(1, -1), (0, 1)]]
    return sdg.ConvectionDiffusion(mesh, diffusion=viscosity * length**2, velocity=b, bcs=bcs)


def below_the_top(dim, depths, seed=0):
    """Points (n, dim) at some depths, anywhere along the wall."""
    points = np.random.default_rng(seed).uniform(-1, 1, (len(depths), dim))
    points[:, 1] = 1 - depths
    return points @ rotation(dim, ANGLE)


def check_inside(solution, width):
    depths = np.ones(40)
    found = solution.at(below_the_top(solution.refined_mesh.dim, width * depths))
    np.testing.assert_allclose([found.mean, found.std], moments(rise, depths), rtol=0.05)


@pytest.fixture(scope="module")
def thin():
    return sdg.solve(outflow(unstructured(COMM, 2, 4, angle=ANGLE), 1e-7))


@parallel
def test_values_and_fluxes_of_a_layer_that_holds_all_the_variance(thin):
    check_inside(thin, 1e-7)
    assert thin.num_dofs < 30_000
    leaving = thin.flux(wall(2, ANGLE, 1, 1))  # All that flows in leaves by diffusion.
    assert (leaving.mean, leaving.std) == pytest.approx((2, 2 * REACH / np.sqrt(3)), rel=1e-5)


@parallel
@pytest.mark.parametrize("length", [1.0, 1e3])
def test_the_mesh_does_not_depend_on_ranks_or_units(thin, length):
    alone = sdg.solve(outflow(unstructured(MPI.COMM_SELF, 2, 4, angle=ANGLE), 1e-7, length))
    expected = signature(alone.refined_mesh) / length
    np.testing.assert_allclose(signature(thin.refined_mesh), expected, rtol=0, atol=1e-9)


@parallel
def test_stretched_cells_are_saved_and_written_with_all_their_digits(thin, shared_path):
    thin.save(shared_path / "thin.h5")
    points = below_the_top(2, 1e-7 * np.arange(4))
    loaded = sdg.load(shared_path / "thin.h5", MPI.COMM_SELF)
    np.testing.assert_allclose(loaded.at(points).std, thin.at(points).std, rtol=1e-6)

    thin.write(shared_path / "thin.pvd")
    piece = ElementTree.parse(shared_path / f"thin_p{COMM.rank}_000000.vtu")
    x = np.array(piece.find(".//Points/DataArray").text.split(), float).reshape(-1, 3)
    mean = np.array(piece.find(".//DataArray[@Name='mean']").text.split(), float)
    depths = (1 - x[:, :2] @ rotation(2, ANGLE)[1]) / 1e-7
    assert np.median(abs(mean - moments(rise, depths)[0])) < 2e-3


@parallel
def test_a_checkpoint_with_stretched_cells_is_taken_up_on_other_ranks(thin, shared_path):
    path = shared_path / "run.h5"
    if COMM.rank == 0:
        problem = outflow(unstructured(MPI.COMM_SELF, 2, 4, angle=ANGLE), 1e-7)
        assert len(sdg.solve(problem, rtol=0.2, checkpoint=path).history) > 1
    COMM.Barrier()
    check_inside(
        sdg.solve(outflow(unstructured(COMM, 2, 4, angle=ANGLE), 1e-7), checkpoint=path), 1e-7
    )


@parallel
def test_the_plot_of_a_layer_shows_it_whole(thin):
    start, end = np.array([[0.3, 1], [0.3, -2]]) @ rotation(2, ANGLE)
    figure = sdg.plots.layer(thin, start, end).figure
    (distances, mean), (_, std) = (ax.lines[0].get_data() for ax in figure.axes)
    pyplot.close(figure)
    expected = np.where(distances < 2, moments(rise, distances / 1e-7), np.nan)
    assert np.count_nonzero((mean > 0.05) & (mean < 0.95)) > 50
    np.testing.assert_allclose([mean, std], expected, atol=5e-3)
    with pytest.raises(ValueError, match=r"start: .* lies outside the mesh"):
        sdg.plots.layer(thin, end, start)


def test_a_reaction_layer_on_a_turned_mesh():
    c = sdg.expansion(1.0, [REACH])
    mesh = unstructured(COMM, 2, 8, seed=2, angle=ANGLE)
    bcs = [sdg.Dirichlet(0)]
    solution = sdg.solve(
        sdg.ConvectionDiffusion(mesh, diffusion=1e-10, reaction=c, source=c, bcs=bcs)
    )
    found = solution.at(below_the_top(2, np.full(40, 1e-5)))
    expected = moments(lambda t: rise(np.sqrt(t)), np.ones(40))
    np.testing.assert_allclose([found.mean, found.std], expected, rtol=0.05)
    assert solution.num_dofs <= 60_000


@parallel
def test_a_layer_on_the_weak_side_of_an_interface_is_cut_in_one_step():
    """-(a u')' + u = f is u = 0 on the right, which conducts well, and has a layer on the left."""
    mesh = square(4)
    tags = tag(mesh, 2, lambda x: 1 + (x[0] > 0.5))
    problem = sdg.ConvectionDiffusion(
        mesh,
        diffusion={1: 1e-10, 2: 1.0},
        reaction=1,
        source={1: sdg.expansion(1.0, [REACH]), 2: 0.0},
        cell_tags=tags,
    )
    solution = sdg.solve(problem, target="energy", rtol=2e-4)
    depths = np.array([0.5, 1, 3])
    found = solution.at(np.column_stack([0.5 - 1e-5 * depths, [0.1, 0.4, 0.8]]))
    np.testing.assert_allclose(found.mean, rise(depths), rtol=0.02)
    assert len(solution.history) <= 5
    assert (
        COMM.allreduce(
            np.count_nonzero(solution.refined_mesh.vertices[..., 0].min(axis=1) > 0.49999999)
        )
        < 200
    )


def test_a_layer_along_a_wall():
    """u = erf(y / √(4 ν (x + 1))) solves the equation but for ν u_xx, which is negligible."""

    def exact(x):
        return erf(x[1] / np.sqrt(4e-8 * (x[0] + 1)))

    bcs = [sdg.Dirichlet(exact, lambda x: x[0] * x[1] == 0)]
    problem = sdg.ConvectionDiffusion(square(4), diffusion=1e-8, velocity=(1, 0), bcs=bcs)
    solution = sdg.solve(problem, rtol=2e-5)
    points = np.array([[0.3, 1e-4], [0.6, 2e-4], [0.9, 5e-4]])
    np.testing.assert_allclose(solution.at(points).mean, exact(points.T), rtol=0.01)
    assert solution.num_dofs < 10_000


def test_a_wall_without_a_layer_is_not_cut():
    def smooth(x):
        return np.sin(5 * (x[0] - 2 * x[1]))

    mesh = unstructured(COMM, 2, 6)
    bcs = [sdg.Dirichlet(smooth)]
    solution = sdg.solve(sdg.ConvectionDiffusion(mesh, diffusion=1e-9, velocity=(2, 1), bcs=bcs))
    assert len(solution.history) > 1
    assert solution.refined_mesh.heights.min() > 1e-3


def test_an_oblique_inner_layer_takes_a_third_of_the_cells():
    c, s = np.cos(0.6), np.sin(0.6)

    def exact(x):
        return erf((c * (x[1] + 0.1) - s * x[0]) / np.sqrt(4e-5 * (c * x[0] + s * x[1] + 2)))

    mesh = dolfinx.mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [8, 8])
    bcs = [sdg.Dirichlet(exact, lambda x: (x[0] == -1) | (x[1] == -1))]
    problem = sdg.ConvectionDiffusion(mesh, diffusion=1e-5, velocity=(c, s), bcs=bcs)
    points = np.random.default_rng(0).uniform(-1, 1, (50_000, 2))
    cells = {}
    for refinement in ("auto", "isotropic"):
        solution = sdg.solve(problem, refinement=refinement)
        assert np.sqrt(np.mean((solution.at(points).mean - exact(points.T)) ** 2)) < 0.0125
        cells[refinement] = solution.history.cells[-1]
    assert cells["auto"] <= cells["isotropic"] / 3


def test_the_steps_by_hand_give_the_isotropic_meshes():
    problem = sdg.examples.convectivity(terms=3)
    history = sdg.solve(problem, rtol=0, max_dofs=6000, refinement="isotropic").history
    u = sdg.solve_galerkin(sdg.discretise(problem))
    assert sdg.refine(u, sdg.mark(sdg.estimate(u))).num_cells == history.cells[1]


def test_a_cut_that_the_budget_bars_gives_way_to_halving():
    problem = outflow(unstructured(COMM, 2, 4, angle=ANGLE), 1e-7)
    history = sdg.solve(problem, rtol=0, max_dofs=1000).history
    assert history.cells[-1] > history.cells[0]


@slow
def test_the_width_of_hemkers_layer():
    """0.0723 is from Augustin and others, CMAME 200 (2011)."""
    mesh, _, tags = sdg.read_mesh(Path(__file__).parents[2] / "demos/meshes/cylinder.msh", COMM)
    bcs = [sdg.Dirichlet(1, "cylinder"), sdg.Dirichlet(0, "inlet")]
    problem = sdg.ConvectionDiffusion(
        mesh, diffusion=1e-4, velocity=(1, 0), bcs=bcs, facet_tags=tags
    )
    y = np.linspace(0.8, 1.2, 4001)
    u = sdg.solve(problem, rtol=1e-3).at(np.column_stack([np.full(len(y), 4), y])).mean
    assert y[np.argmax(u < 0.1)] - y[np.argmax(u < 0.9)] == pytest.approx(0.0723, rel=0.02)


@slow
def test_an_outflow_layer_in_a_turned_cube():
    solution = sdg.solve(outflow(unstructured(COMM, 3, 3, angle=ANGLE), 1e-5), max_dofs=600_000)
    check_inside(solution, 1e-5)


@slow
@pytest.mark.parametrize("degree", [4, 5])
def test_high_degrees_in_the_plane(degree, shared_path):
    problem = outflow(unstructured(COMM, 2, 4, angle=ANGLE), 1e-5)
    sdg.solve(problem, degree=degree).save(shared_path / "high.h5")
    loaded = sdg.load(shared_path / "high.h5")
    loaded.write(shared_path / "high.pvd")
    check_inside(loaded, 1e-5)


def test_high_degrees_are_refused_in_three_dimensions():
    with pytest.raises(ValueError, match="degree must be at most 3 in 3D, not 4"):
        sdg.solve(outflow(unstructured(COMM, 3, 1, angle=ANGLE), 1e-5), degree=4)
