"""A velocity whose divergence creates or removes what it carries."""

import warnings

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np
import pytest

import sdg_dolfinx as sdg

pytestmark = pytest.mark.parallel


def channel(velocity, level=0.0, **form):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    inlet = sdg.Dirichlet(level, lambda x: np.isclose(x[0], 0))
    source = sdg.parameter(chaospy.Uniform(1, 3))
    return sdg.ConvectionDiffusion(
        mesh, diffusion=1e-4, velocity=velocity, source=source, bcs=[inlet], **form
    )


def growing(x):
    return np.array([1 + x[0], 0 * x[0]])


@pytest.mark.parametrize("level", [0.0, 300.0])
def test_the_warning_says_how_much_is_created(level):
    """With b = 1 + x and f = 2, u = 2 log(1 + x), and ∫u ∇·b = 4 log 2 − 2 = 0.773."""
    with pytest.warns(UserWarning, match=r"velocity: its divergence creates 0\.77.*conservative"):
        sdg.solve(channel(growing, level))


@pytest.mark.parametrize(
    ("velocity", "conservative"),
    [(growing, True), (lambda x: np.array([1 + x[1], 0 * x[0]]), False)],
    ids=["recharge", "shear"],
)
def test_a_flow_that_keeps_its_mass_gives_no_warning(velocity, conservative):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert sdg.solve(channel(velocity, 300.0, conservative=conservative)).converged


def test_a_divergence_that_changes_from_cell_to_cell_is_called_numerical():
    def uneven(x):
        return np.array([1 + 0.05 * np.cos(8 * np.pi * (x[0] - x[1]) + 1), 0 * x[0]])

    with pytest.warns(UserWarning, match="numerical divergence"):
        sdg.solve(channel(uneven, 300.0, conservative=True), rtol=0.1)


def test_a_computed_flow_warns_of_its_recharge_and_not_of_its_wells():
    def plume(water):
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        ends = [sdg.Dirichlet(1 - end, lambda x, end=end: np.isclose(x[0], end)) for end in (0, 1)]
        K = sdg.parameter(chaospy.Uniform(0.9, 1.1))
        flow = sdg.solve(sdg.ConvectionDiffusion(mesh, diffusion=K, source=water, bcs=ends))
        inlet = sdg.Dirichlet(0.0, lambda x: np.isclose(x[0], 0))
        data = {"diffusion": 0.01, "velocity": flow.flux_field, "source": 1.0}
        return sdg.solve(sdg.ConvectionDiffusion(flow.mesh, **data, bcs=[inlet]), rtol=0.05)

    with pytest.warns(UserWarning, match="divergence creates"):
        plume(0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert plume(-0.5).converged


def catchment(velocity):
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[-3, -2], [1, 2]], [3, 3])
    source = 0.2 * sdg.parameter(chaospy.Uniform(4, 6))
    return sdg.ConvectionDiffusion(
        mesh, diffusion=0.3, velocity=velocity, source=source, conservative=True
    )


def test_a_catchment_that_only_recharge_feeds_has_the_concentration_of_the_recharge():
    solution = sdg.solve(catchment(lambda x: 0.1 * x[:2]))
    assert solution.at([0.5, 1]).mean == pytest.approx(5)


def test_a_flow_that_only_passes_through_fixes_no_level():
    with pytest.raises(ValueError, match="no unique solution"):
        catchment((1, 0.5))
