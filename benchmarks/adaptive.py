"""Whole runs of the examples: on two ranks, the price of the check, and the choice of method."""

import time
import warnings
from functools import partial
from math import inf
from unittest.mock import patch

from mpi4py import MPI

import sdg_dolfinx as sdg
from sdg_dolfinx.adapt.methods import galerkin_method

from .measure import (
    COMMUNICATORS,
    WAYS_TO_RUN,
    at_most,
    figure,
    gain_of_two_ranks,
    isolated,
    medians,
    timed,
    typical,
)

LONG_RUNS = {"auto": 5e-4, "isotropic": 1.1e-3}  # The rtol that takes over ten seconds, ...
LONG_BUDGET = 3 * 10**7  # ... and the `max_dofs` that has room for it.
CHECKED = [(0.03, 1e-2), (0.03, 2e-3), (0.15, 1e-2)]  # Deviation and rtol.
CHOSEN = {  # The example, its keywords, and the rtol.
    "example 1": ("diffusivity", {}, 0.01),
    "example 2": ("convectivity", {}, 0.01),
    "example 2 at 15 %": ("convectivity", {"kappa": 0.26}, 0.02),
    "example 2 at 29 %": ("convectivity", {"kappa": 0.5}, 0.02),
    "example 2 at 50 %, 3 terms": ("convectivity", {"kappa": 0.866, "terms": 3}, 0.02),
    "example 3": ("both", {}, 0.01),
    "example 4": ("jump", {}, 0.01),
}
METHODS = ("auto", "galerkin", "sampling")


def rank_rows():
    for refinement, rtol in LONG_RUNS.items():
        seconds = [isolated(run, refinement, rtol, way, ranks=n) for way, n in WAYS_TO_RUN]
        yield gain_of_two_ranks(f"Example 2, {refinement} refinement", 0.85, *seconds)


def check_rows():
    return [
        at_most(
            f"The check adds, at {100 * deviation:.0f} %, rtol {rtol:g}",
            100 * found["check"] / (found["seconds"] - found["check"]),
            20,
            f"{found['solves']} solves in a run of {figure(found['seconds'])} s",
            unit=" %",
        )
        for deviation, rtol in CHECKED
        for found in [medians(checked_run, deviation, rtol)]
    ]


def method_rows():
    for name in CHOSEN:
        times = isolated(times_of_methods, name)
        quicker = min(times["galerkin"], times["sampling"])
        details = ", ".join(f"{method} {figure(t)} s" for method, t in times.items() if t < inf)
        what = f"Automatic over the quicker method, on {name}"
        yield at_most(what, times["auto"] / quicker, 1.3, details)


def run(refinement, rtol, way):
    options = {"rtol": rtol, "refinement": refinement, "max_dofs": LONG_BUDGET}
    _compile(refinement=refinement)
    return timed(lambda: sdg.solve(_example(comm=COMMUNICATORS[way]), **options))[0]


def checked_run(deviation, rtol):
    _compile()
    check = galerkin_method.checked_in_xi
    times = []

    def timed_check(*arguments):
        seconds, finding = timed(check, *arguments)
        times.append(seconds)
        return finding

    with patch.object(galerkin_method, "checked_in_xi", timed_check):
        seconds, solution = timed(lambda: sdg.solve(_example(deviation), rtol=rtol))
    return {"seconds": seconds, "check": sum(times), "solves": int(solution.history.solves.sum())}


def times_of_methods(name):
    """Return the seconds of each; infinite if it does not converge in twice those of "auto"."""
    example, keywords, rtol = CHOSEN[name]
    problem = partial(getattr(sdg.examples, example), **keywords)
    for method in METHODS[1:]:
        sdg.solve(problem(terms=3), rtol=0.2, method=method)  # Compiles.
    times = {}
    for method in METHODS:
        times[method] = _time_to_converge(problem, rtol, method, 2 * times.get("auto", inf))
    return times


def _time_to_converge(problem, rtol, method, limit):
    def solve():
        end = time.perf_counter() + limit
        return sdg.solve(
            problem(), rtol=rtol, method=method, callback=lambda _: time.perf_counter() > end
        )

    with warnings.catch_warnings(action="ignore", category=sdg.ConvergenceWarning):
        seconds, solution = typical(solve)
    return seconds if solution.converged else inf


def _example(deviation=0.03, comm=MPI.COMM_WORLD):
    return sdg.examples.convectivity(kappa=3**0.5 * deviation, comm=comm)


def _compile(**options):
    sdg.solve(_example(), rtol=0.1, **options)
