"""Solutions on regular grids, and the files that xarray makes of them."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
from numpy.testing import assert_allclose

import sdg_dolfinx as sdg
from tests.known_solutions import lognormal_rod, modes, prescribed

pytestmark = pytest.mark.parallel


def test_a_geotiff_has_the_right_values_at_the_right_coordinates(tmp_path):
    origin, size = np.array([500_000.0, 5_400_000.0]), 1000
    solution = prescribed(size=size, origin=origin)
    grid = solution.to_xarray(spacing=(50, 125), fields={"slope": solution.mode(2)})
    path = tmp_path / f"{MPI.COMM_WORLD.rank}.tif"
    grid.sortby("y", ascending=False).rio.write_crs("EPSG:32632").rio.to_raster(path)
    with rasterio.open(path) as file:
        assert file.crs.to_epsg() == 32632
        assert file.descriptions == ("mean", "std", "slope")
        assert_allclose(file.bounds, [*origin, *(origin + size)], rtol=1e-12)
        points = np.transpose(file.xy(*np.indices(file.shape).reshape(2, -1)))
        bands = file.read().reshape(3, -1)
    exact = modes((points - origin) / size)
    assert_allclose(bands, [exact[0], np.hypot(*exact[1:]), exact[2]], atol=1e-9)


def test_a_grid_in_3d():
    solution = prescribed(dim=3, n=1)
    grid = solution.to_xarray(0.25, fields=[solution.mode(1)])
    assert grid["mean"].dims == ("z", "y", "x")
    table = grid.to_dataframe().reset_index()
    exact = modes(table[["x", "y", "z"]].to_numpy())
    assert_allclose(table[["mean", "mode_1"]].T, exact[:2], atol=1e-12)


def test_outside_the_mesh_all_is_nan():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    mesh.geometry.x[:, 0] += mesh.geometry.x[:, 1]
    solution = sdg.solve(sdg.ConvectionDiffusion(mesh, diffusion=1, bcs=[sdg.Dirichlet(3)]))
    grid = solution.to_xarray((0.2, 0.25), fields={"risk": solution.probability_above(2)})
    inside = (grid.y < grid.x) & (grid.x < grid.y + 1)
    for name, value in {"mean": 3, "std": 0, "risk": 1}.items():
        assert_allclose(grid[name], np.where(inside, value, np.nan))


def test_a_sampled_solution():
    grid = lognormal_rod("sampling")[2].to_xarray(0.2).isel(y=0)
    mean = grid.x * (1 - grid.x) / 2 * np.exp(1 + 0.25 / 2)
    assert_allclose([grid["mean"], grid["std"]], [mean, mean * np.expm1(0.25) ** 0.5], rtol=0.01)


@pytest.mark.parametrize("spacing", [0, (1, 1, 1), 1e-6, "fine"])
def test_a_bad_spacing_is_named(spacing):
    with pytest.raises((TypeError, ValueError), match="spacing"):
        prescribed().to_xarray(spacing)
