"""The rows of the aquifer. Each run of ours is measured once, in a fresh process on one core."""

from functools import cache

from mpi4py import MPI

import dolfinx
import numpy as np

import sdg_dolfinx as sdg
from tests.multilevel import aquifer

from ..measure import (
    COMMUNICATORS,
    WAYS_TO_RUN,
    Row,
    at_least,
    at_most,
    figure,
    gain_of_two_ranks,
    isolated,
    peak_memory,
    timed,
)
from . import modflow, monte_carlo, script, site

RTOL, RTOL_IN_TIME, RTOL_OF_SINGLES, RTOL_TO_COMPILE = 0.02, 0.03, 0.01, 0.2
RTOL_IN_3D = 0.05
SCRIPT_SAMPLES = (6000, 60, 10)
RUNS, RUNS_IN_TIME, SINGLES = 50, 6, 5
# The sizes of MODFLOW's cells with its numbers of time steps, the cheapest first.
GRIDS = [(20, 0), (10, 0), (5, 0)]
GRIDS_IN_TIME = [(20, 80), (10, 80), (10, 160)]
GRIDS_OF_SINGLES = [(10, 40), (5, 80)]


def steady_rows():
    coarse = ours(2 * RTOL)
    yield _accuracy(f"Aquifer at rtol {2 * RTOL}", coarse)
    fine = ours(RTOL)
    yield _accuracy(f"Aquifer at rtol {RTOL}", fine)
    yield at_most("Aquifer: cost of halving rtol", fine["seconds"] / coarse["seconds"], 4.5, "")
    yield at_most("Aquifer: peak memory", fine["peak"], 1, f"at rtol {RTOL}", " GB")


def script_rows():
    seconds, mean, std = isolated(run_script, SCRIPT_SAMPLES)
    our_seconds = ours(RTOL)["seconds"]
    details = f"{figure(our_seconds)} s against {figure(seconds)} s; "
    details += f"the script's {_errors(mean, std, aquifer.RECEPTOR)}"
    yield at_most("Aquifer: time over the multilevel script's", our_seconds / seconds, 2, details)


def modflow_rows():
    tried = monte_carlo.grids(GRIDS, RUNS, RTOL)
    yield _grid("Aquifer", tried, RTOL)
    runs = monte_carlo.random_runs(script.steady, RTOL)
    speed, details = _speed(ours(RTOL), runs, tried[-1])
    yield at_least("Aquifer: speed over MODFLOW", speed, 30, details)
    runs = monte_carlo.sobol_runs(script.steady, RTOL)
    speed, details = _speed(ours(RTOL), runs, tried[-1])
    yield Row("Aquifer: speed over MODFLOW with Sobol points", f"{figure(speed)}×", details)


def rank_rows():
    seconds = [isolated(run_on_ranks, way, ranks=n) for way, n in WAYS_TO_RUN]
    yield gain_of_two_ranks("Aquifer", 0.9, *seconds)


def box_rows():
    seconds, peak = isolated(run_box)
    what = f"Aquifer in 3D at rtol {RTOL_IN_3D}: time with compilation"
    yield at_most(what, seconds, 600, f"{figure(peak)} GB", " s")


def time_rows():
    series = ours(RTOL_IN_TIME, site.TIMES)
    yield _accuracy(f"Aquifer in time at rtol {RTOL_IN_TIME}", series)
    seconds = series["seconds"], ours(RTOL_IN_TIME)["seconds"]
    details = " s against ".join(map(figure, seconds)) + " s"
    yield at_most("Aquifer in time: time over the steady run's", np.divide(*seconds), 4, details)


def modflow_time_rows():
    tried = monte_carlo.grids(GRIDS_IN_TIME, RUNS_IN_TIME, RTOL_IN_TIME)
    yield _grid("Aquifer in time", tried, RTOL_IN_TIME)
    runs = monte_carlo.random_runs(script.breakthrough, RTOL_IN_TIME)
    speed, details = _speed(ours(RTOL_IN_TIME, site.TIMES), runs, tried[-1])
    yield at_least("Aquifer in time: speed over MODFLOW", speed, 30, details)


def single_rows():
    """MODFLOW is of first order in time, so two grids give its error and its limit."""
    fields = np.array(list(script.fields(script.COARSEST, SINGLES, np.random.default_rng(4))))
    coarse, fine = (
        modflow.run(np.kron(fields, np.ones((script.COARSEST // h,) * 2)), steps)[0]
        for h, steps in GRIDS_OF_SINGLES
    )
    found = np.array([single(field) for field in fields])
    to_fine, to_limit, errors = (
        abs(change).max(axis=1) / fine.max(axis=1)
        for change in (found - fine, found - (2 * fine - coarse), fine - coarse)
    )
    details = f"of the peak: {_shares(to_limit)}; from its finer run {_shares(to_fine)}; "
    details += f"its errors are {_shares(errors)}"
    what = f"Aquifer in time, {SINGLES} realisations: distance from MODFLOW's limit over its error"
    yield at_most(what, max(to_limit / errors), 1, details)


def single(field):
    """Return our breakthrough for one field, which is constant on each of its cells."""
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), site.SIZE], field.shape)
    K = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    K.interpolate(lambda x: site.MEDIAN * np.exp(field[*(x[:2] // script.COARSEST).astype(int)]))
    plume = _plume(mesh, K, aquifer.square(*site.SOURCE, site.LEAK))
    series = sdg.solve(plume, times=site.TIMES, target=aquifer.receptor, rtol=RTOL_OF_SINGLES)
    assert series.converged
    return series.goals[0].mean


def _plume(mesh, K, source):
    heads = [sdg.Dirichlet(site.DROP, aquifer.at(0)), sdg.Dirichlet(0, aquifer.at(site.SIZE[0]))]
    q = sdg.ConvectionDiffusion(mesh, diffusion=K, bcs=heads).flux_field
    return sdg.ConvectionDiffusion(
        mesh,
        diffusion=sdg.dispersion(q, longitudinal=site.ALONG, transverse=site.ACROSS),
        velocity=q,
        reaction=site.REACTION,
        source=source,
        storage=site.POROSITY,
        bcs=[sdg.Dirichlet(0, aquifer.at(0))],
    )


@cache
def ours(rtol, times=None):
    _compile(times)
    return isolated(run_ours, rtol, times)


@cache
def _compile(times):
    isolated(run_ours, RTOL_TO_COMPILE, times)


def run_ours(rtol, times):
    """Time the whole call, with the making of the problem."""
    options = {"target": aquifer.receptor, "rtol": rtol, "times": times}
    seconds, solution = timed(lambda: sdg.solve(aquifer.flow_and_plume()[1], **options))
    assert solution.converged
    (goal,) = solution.goals
    right = aquifer.IN_TIME if times else aquifer.RECEPTOR
    return {
        "seconds": seconds,
        "peak": peak_memory(),
        "excess": aquifer.excess(goal, right, rtol),
        "errors": _errors(goal.mean, goal.std, right),
    }


def run_on_ranks(way):
    def solve(rtol):
        _, plume = aquifer.flow_and_plume(COMMUNICATORS[way])
        return sdg.solve(plume, target=aquifer.receptor, rtol=rtol)

    solve(RTOL_TO_COMPILE)
    return timed(solve, RTOL)[0]


def run_box():
    """The same aquifer is 500 m wide and deep. Leak and receptor are cubes of 100 m."""

    def cube(x0, value):
        return lambda x: value * (abs(x.T - [x0, 250, 250]) < 50).all(axis=1)

    mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), (1000, 500, 500)], [10, 5, 5])
    K = sdg.lognormal_field(mesh, sdg.Exponential(100), median=site.MEDIAN, log_std=1)
    plume = _plume(mesh, K, cube(150, site.LEAK))
    receptor = sdg.Integral(cube(550, 1e-6))
    seconds, solution = timed(lambda: sdg.solve(plume, target=receptor, rtol=RTOL_IN_3D))
    assert solution.converged
    return seconds, peak_memory()


def run_script(counts):
    seconds, moments = timed(script.multilevel, counts)
    return seconds, *moments


def _errors(mean, std, right):
    of_mean = np.max(abs(mean - right["mean"])) / np.max(np.hypot(right["mean"], right["std"]))
    of_std = np.max(abs(std - right["std"])) / np.max(right["std"])
    return f"mean is off by {of_mean:.1%}, and std by {of_std:.1%}"


def _shares(values):
    return ", ".join(f"{value:.1%}" for value in values)


def _accuracy(what, run):
    details = f"{figure(run['seconds'])} s, {figure(run['peak'])} GB; the {run['errors']}"
    return at_most(f"{what}: error over tolerance", run["excess"], 1, details)


def _grid(what, tried, rtol):
    details = "; ".join(map(str, tried))
    return at_most(f"{what}: MODFLOW's bias over tolerance", tried[-1].bias / rtol, 1, details)


def _speed(run, runs, grid):
    details = f"{figure(run['seconds'])} s against {runs:,.0f} runs of {figure(grid.seconds)} s"
    return runs * grid.seconds / run["seconds"], details
