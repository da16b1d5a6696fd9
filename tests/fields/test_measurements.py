"""Measurements as they come from the field: with gaps, and from beyond the model's edge."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import sdg_dolfinx as sdg

POINTS = np.array([[1.0, 0.5], [2.2, 1.4], [3.1, 0.3], [0.4, 1.8]])
VALUES = np.array([1.2, 0.7, 1.9, 1.4])


@pytest.fixture
def mesh():
    return dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [4, 2]], [4, 2])


def assert_kriged(mesh, field, points, values):
    """Compare with simple kriging for the mean 1, the deviation 0.5 and `Gaussian(1.5)`."""
    shown = sdg.preview(mesh, field)
    x = shown.mean.function_space.tabulate_dof_coordinates()[:, :2]

    def covariance(a, b):
        return np.exp(-np.sum((a[:, None] - b) ** 2, axis=2) / 1.5**2)

    weights = np.linalg.solve(covariance(points, points), covariance(points, x))
    variance = 0.25 * (1 - np.sum(weights * covariance(points, x), axis=0))
    assert shown.mean.x.array == pytest.approx(1 + (values - 1) @ weights, abs=1e-3)
    assert shown.std.x.array**2 == pytest.approx(variance, abs=2e-3)


def conditioned(mesh, points, values):
    return sdg.karhunen_loeve(
        mesh, sdg.Gaussian(1.5), mean=1, std=0.5, measurements=(points, values)
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    "values", [np.ma.masked_equal([1.2, -999, 1.9, 1.4], -999), [1.2, np.nan, 1.9, 1.4]]
)
def test_a_missing_value_is_left_out(mesh, values):
    with pytest.warns(UserWarning, match=r"rows \[1\] are masked or NaN"):
        field = conditioned(mesh, POINTS, values)
    assert_kriged(mesh, field, POINTS[[0, 2, 3]], VALUES[[0, 2, 3]])


def test_a_lognormal_field_takes_no_logarithm_of_what_is_masked(mesh):
    def mean(*measurements):
        field = sdg.lognormal_field(
            mesh, sdg.Gaussian(1.5), median=1, log_std=0.5, measurements=measurements
        )
        return sdg.preview(mesh, field).mean.x.array

    with pytest.warns(UserWarning, match="left out"):
        found = mean(POINTS, np.ma.masked_less([1.2, 0.7, 1.9, -1], 0))
    assert found == pytest.approx(mean(POINTS[:3], VALUES[:3]))


@pytest.mark.parallel
def test_a_borehole_beyond_the_mesh_counts(mesh):
    points = np.vstack([POINTS[:3], [-0.5, 2.4]])
    assert_kriged(mesh, conditioned(mesh, points, VALUES), points, VALUES)


def test_points_in_other_units_are_refused(mesh):
    with pytest.raises(ValueError, match=r"measurements: .* check its units"):
        conditioned(mesh, 1000 * POINTS, VALUES)


@pytest.mark.parametrize(
    "data",
    [
        {"source": lambda x: np.ma.masked_greater(x[0], 2)},
        {"velocity": lambda x: np.ma.masked_greater(x[:2], 2)},
        {"velocity": np.ma.masked_less([1.0, -9999], 0)},
    ],
)
def test_a_mask_in_other_data_is_refused(mesh, data):
    with pytest.raises(ValueError, match=f"{next(iter(data))}.* masked"):
        sdg.ConvectionDiffusion(mesh, diffusion=1, reaction=1, **data)
