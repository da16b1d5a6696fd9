"""A series is shown, written, saved and resumed; and bad input in time is refused by name."""

import shutil
import xml.etree.ElementTree as ET
from pathlib import Path

from mpi4py import MPI

import chaospy
import h5py
import numpy as np
import pytest

import sdg_dolfinx as sdg
from tests.in_time.closed_forms import at, column, misses, moments, ogata_banks, rectangle

pytestmark = pytest.mark.parallel

TIMES = [0, 0.5, 1, 2]
WELL = sdg.PointValue([1, 0.1])


def spill(stop=0.6):
    v = sdg.parameter(chaospy.Uniform(0.8, 1.2), name="v")
    return column(3, v=v, D=0.1, inlet=sdg.schedule([0, stop], [1, 0]), cells=4)


@pytest.mark.parametrize("method", ["galerkin", "sampling"])
def test_a_run_resumes_and_its_series_comes_back_whole(method, shared_path):
    goals = [WELL, sdg.Arrival(WELL, above=0.45), sdg.Flux(at(3))]
    given = {"times": TIMES, "target": goals, "rtol": 0.05, "method": method}
    path = shared_path / "run.h5"
    with pytest.warns(sdg.ConvergenceWarning):
        first = sdg.solve(
            spill(), **given | {"rtol": 1e-6}, checkpoint=path, callback=lambda _: True
        )
    assert len(sdg.load(path)) == len(first) == 4
    for other, cause in (({"times": [1, 2]}, "times"), ({}, "schedule 0")):
        with pytest.raises(ValueError, match=f"differs in: {cause}"):
            sdg.solve(spill(0.6 if other else 0.7), **given | other, checkpoint=path)
    series = sdg.solve(spill(), **given, checkpoint=path)
    assert series.converged and "4 from 0 to 2" in repr(series)

    series.save(path)
    with h5py.File(path, locking=False) as file:
        assert file.attrs["format_version"] == 3
    loaded = sdg.load(path)
    np.testing.assert_array_equal(loaded.times, TIMES)
    np.testing.assert_array_equal(loaded.goals[1].value, series.goals[1].value)
    np.testing.assert_array_equal(loaded.goals[0].error.std, series.goals[0].error.std)
    np.testing.assert_allclose(loaded.at(WELL.point).std, series.goals[0].std, atol=0.003)
    np.testing.assert_allclose(loaded.flux(at(3)).mean, series.goals[2].mean, atol=1e-9)
    assert loaded[2].balance()["storage"].mean == series[2].balance()["storage"].mean
    assert loaded.at([[1, 0.1], [2, 0.1]]).quantile([0.1, 0.5, 0.9]).shape == (3, 4, 2)


def test_the_file_of_format_3_still_opens_and_resumes(shared_path):
    """It holds `spill()`, sampled to rtol 0.1 for the well and its arrival above 0.45."""
    stored = Path(__file__).parents[1] / "data" / "format-3.h5"
    series = sdg.load(stored)
    np.testing.assert_array_equal(series.times, TIMES)
    if MPI.COMM_WORLD.rank == 0:
        shutil.copy(stored, shared_path / "run.h5")
    MPI.COMM_WORLD.Barrier()
    resumed = sdg.solve(
        spill(), times=TIMES, target=WELL, rtol=0.05, checkpoint=shared_path / "run.h5"
    )
    assert resumed.converged
    assert resumed.history.seconds[0] == series.history.seconds[0]
    t = np.array(TIMES)
    right = moments(
        lambda v: ogata_banks(1, t, v, 0.1) - ogata_banks(1, t - 0.6, v, 0.1), (0.8, 1.2)
    )
    assert misses(resumed.goals[0], *right) < 0.05
    assert misses(series.goals[0], *right) < 0.1
    assert misses(series.at(WELL.point), *right) < 0.1
    assert series.goals[1].value[0] == 0 < series.goals[1].value[-1]


def test_a_series_is_handed_on(shared_path):
    series = sdg.solve(spill(), times=TIMES, target=WELL, rtol=0.05)
    series.write(shared_path / "u.pvd")
    listed = ET.parse(shared_path / "u.pvd").iter("DataSet")
    assert [float(each.get("timestep")) for each in listed] == TIMES
    grid = series.to_xarray(0.25)
    assert grid["mean"].dims == ("time", "y", "x")
    there = grid["std"].sel(x=1.125, y=0.375)
    np.testing.assert_allclose(there, series.at([1.125, 0.375]).std)
    (ax,) = series.plot().axes
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), series.goals[0].mean)
    with pytest.raises(ValueError, match="one number for each of the 4 times"):
        sdg.plots.curve(series, series[1].at(WELL.point))


def box(**data):
    mesh = rectangle([0, 0], [1, 1], [2, 2])
    return sdg.ConvectionDiffusion(mesh, **{"diffusion": 1.0, "bcs": [sdg.Dirichlet(0)]} | data)


ON = sdg.schedule([1], [1])
REFUSED = {
    "times must not be negative": lambda: sdg.solve(box(), times=[-1, 1]),
    "times must be ascending, but 1 follows 2": lambda: sdg.solve(box(), times=[2, 1]),
    "times must be finite": lambda: sdg.solve(box(), times=[1, np.inf]),
    "times must be a list": lambda: sdg.solve(box(), times=[]),
    "storage must not be negative": lambda: box(storage=lambda x: x[0] - 0.1),
    "storage must not .* bounded": lambda: box(storage=sdg.parameter(chaospy.Normal(1, 0.1))),
    "storage must be a scalar": lambda: box(storage=(1, 1)),
    "initial is NaN": lambda: box(initial=lambda x: np.nan * x[0]),
    "there are 2 times, but 1 values": lambda: sdg.schedule([0, 1], [1]),
    "schedule: values must be finite": lambda: sdg.schedule([0, 1], [1, np.nan]),
    "schedule: times must be ascending": lambda: sdg.schedule([0, 0], [1, 2]),
    "initial is given, but there are no times": lambda: sdg.solve(box(initial=1)),
    "source holds a schedule, but there are no times": lambda: sdg.solve(box(source=ON)),
    "diffusion holds a schedule, but only": lambda: box(diffusion=1 + ON),
    r"bcs\[0\].coefficient holds a schedule": lambda: box(bcs=[sdg.Robin(ON, 1, None)]),
    "source holds a function of a schedule": lambda: box(source=sdg.exp(ON)),
    "source holds .* a product of two": lambda: box(source=ON * ON),
    "flux_field is that of a steady problem": lambda: box(source=ON).flux_field,
    "Arrival, but there are no times": lambda: sdg.solve(box(), target=sdg.Arrival(WELL, above=1)),
    "estimator='residual' does not go with `times`": lambda: sdg.solve(
        box(), times=[1], estimator="residual"
    ),
    "bcs: the problem has no unique solution": lambda: sdg.solve(box(bcs=[], storage=2)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
    MPI.COMM_WORLD.Barrier()
