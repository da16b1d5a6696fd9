"""Whole runs of example 2: on two ranks, the price of the check, and the choice of method."""

import time
import warnings
from math import inf
from unittest.mock import patch

from mpi4py import MPI

import sdg_dolfinx as sdg
from sdg_dolfinx.adapt.methods import galerkin_method

from .measure import at_least, at_most, figure, isolated, medians, timed, typical

LONG_RUNS = {"auto": 5e-4, "isotropic": 1.1e-3}  # The rtol that takes over ten seconds, ...
LONG_BUDGET = 3 * 10**7  # ... and the `max_dofs` that has room for it.
CHECKED = [(0.03, 1e-2), (0.03, 2e-3), (0.15, 1e-2)]  # Deviation and rtol.
CHOSEN = [(0.03, None), (0.15, None), (0.29, None), (0.5, 3)]  # Deviation and terms.
CHOSEN_RTOL = 0.02
METHODS = ("auto", "galerkin", "sampling")


def rank_rows():
    found = []
    for refinement, rtol in LONG_RUNS.items():
        one, two = (medians(run, refinement, rtol, ranks=ranks) for ranks in (1, 2))
        apart = medians(run, refinement, rtol, "apart", ranks=2)
        most = 2 * one["seconds"] / apart["seconds"]
        what = f"Speed on 2 ranks over 1, {refinement} refinement"
        details = f"{figure(two['seconds'])} s against {figure(one['seconds'])} s"
        details += f"; two separate runs gain {figure(most)}×"
        found.append(at_least(what, one["seconds"] / two["seconds"], 1.7, details))
    details = f"{one['steps']} steps, to {one['dofs']:,} unknowns"
    return [
        *found,
        at_most("That run over its last step", one["seconds"] / one["last"], 4, details),
    ]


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
    return [
        at_most(
            f"Automatic over the quicker method, at {100 * deviation:.0f} %"
            + (f", {terms} terms" if terms else ""),
            times["auto"] / min(times["galerkin"], times["sampling"]),
            1.5,
            ", ".join(f"{name} {figure(t)} s" for name, t in times.items() if t < inf),
        )
        for deviation, terms in CHOSEN
        for times in [isolated(times_of_methods, deviation, terms)]
    ]


def run(refinement, rtol, ranks="together"):
    """Time a run. Ranks that each make their own show what the machine's cores can give."""
    comm = {"together": MPI.COMM_WORLD, "apart": MPI.COMM_SELF}[ranks]
    options = {"rtol": rtol, "refinement": refinement, "max_dofs": LONG_BUDGET}
    _compile(refinement=refinement)
    seconds, solution = timed(lambda: sdg.solve(_example(comm=comm), **options))
    steps = {"steps": len(solution.history), "last": float(solution.history[-1].seconds)}
    return {"seconds": seconds, "dofs": solution.num_dofs, **steps}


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


def times_of_methods(deviation, terms):
    """Return the seconds of each; infinite if it does not converge in twice those of "auto"."""
    _compile()
    _compile(method="sampling")
    times = {}
    for method in METHODS:
        times[method] = _time_to_converge(deviation, terms, method, times.get("auto", inf))
    return times


def _time_to_converge(deviation, terms, method, limit):
    def solve():
        start = time.perf_counter()
        return sdg.solve(
            _example(deviation, terms),
            rtol=CHOSEN_RTOL,
            method=method,
            callback=lambda _: time.perf_counter() - start > 2 * limit,
        )

    with warnings.catch_warnings(action="ignore", category=sdg.ConvergenceWarning):
        seconds, solution = typical(solve)
    return seconds if solution.converged else inf


def _example(deviation=0.03, terms=None, comm=MPI.COMM_WORLD):
    return sdg.examples.convectivity(kappa=3**0.5 * deviation, terms=terms, comm=comm)


def _compile(**options):
    sdg.solve(_example(), rtol=0.1, **options)
