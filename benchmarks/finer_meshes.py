"""What the check in space adds to the five examples and to the cube."""

from unittest.mock import patch

import sdg_dolfinx as sdg
from sdg_dolfinx.adapt.methods import galerkin_method, sampling_method
from sdg_dolfinx.estimators.finer.spatial_check import checked_in_space

from . import cubes
from .examples import EXAMPLES
from .measure import at_most, figure, isolated, timed


def rows():
    yield _row("the five examples", [isolated(example, *each) for each in EXAMPLES])
    yield _row("the cube", [isolated(cube)])


def _row(name, runs):
    assert all(run["converged"] for run in runs)
    check, whole = (sum(run[key] for run in runs) for key in ("check", "seconds"))
    details = ", ".join(f"{figure(run['check'])} of {figure(run['seconds'])} s" for run in runs)
    share = 100 * check / (whole - check)
    return at_most(f"The check in space adds, to {name}", share, 25, details, unit=" %")


def example(name, keywords):
    make = getattr(sdg.examples, name)
    sdg.solve(make(**keywords, terms=3), rtol=0.05)  # Compiles.
    return _timed_run(make(**keywords))


def cube():
    sdg.solve(cubes.cube(2, terms=1), rtol=0.3)  # Compiles.
    return _timed_run(cubes.cube(4))


def _timed_run(problem):
    times = []

    def check(*arguments):
        seconds, estimate = timed(checked_in_space, *arguments)
        times.append(seconds)
        return estimate

    with (
        patch.object(galerkin_method, "checked_in_space", check),
        patch.object(sampling_method, "checked_in_space", check),
    ):
        seconds, solution = timed(sdg.solve, problem)
    return {"seconds": seconds, "check": sum(times), "converged": solution.converged}
