"""Assembly and solve on a fixed mesh: its cost, how that grows, and the iterations."""

from dataclasses import replace

import numpy as np

import sdg_dolfinx as sdg
from sdg_dolfinx.galerkin.loads import load_on

from .cases import LARGE_INDICES, Case
from .deterministic import DIRECT_SOLVERS, direct_solver, to_petsc
from .measure import Row, at_most, figure, isolated, medians, peak_memory, seconds, timed

RTOL = 1e-8
USUAL = {"divisions": 32, "degree": 2, "terms": 50}
USUAL_INDICES = 100


def solve_rows():
    ours = medians(assemble_and_solve, {}, LARGE_INDICES)
    single = isolated(deterministic_solves)
    jacobi = medians(assemble_and_solve, {}, LARGE_INDICES, "jacobi")
    best = min(single, key=single.get)
    return [
        at_most(
            f"Assembly and solve of {ours['dofs']:,} unknowns to 1e-8, in deterministic solves",
            ours["seconds"] / single[best],
            150,
            f"{figure(ours['seconds'])} s ({figure(ours['assembly'])} s of it assembly) against "
            f"{figure(single[best])} s with {DIRECT_SOLVERS[best]}",
            unit="",
        ),
        at_most("The same: peak memory", ours["peak"], 2, "the whole process", unit=" GB"),
        Row(
            "The same with the Jacobi sweep, over Gauss–Seidel",
            figure(jacobi["seconds"] / ours["seconds"]) + "× the time",
            f"{jacobi['iterations']} iterations against {ours['iterations']}",
        ),
    ]


def scaling_rows():
    usual = medians(assemble_and_solve, USUAL, USUAL_INDICES)
    divisions = int(np.ceil(USUAL["divisions"] * 10**0.5))
    larger = {
        "cells": (medians(assemble_and_solve, USUAL | {"divisions": divisions}, USUAL_INDICES), 15),
        "indices": (medians(assemble_and_solve, USUAL, 10 * USUAL_INDICES), 12),
    }
    return [
        at_most(
            f"Ten times the {name}: {measure}",
            run[key] / usual[key],
            target,
            f"{figure(run[key])} {unit} at {run['dofs']:,} unknowns against "
            f"{figure(usual[key])} {unit} at {usual['dofs']:,}",
        )
        for name, (run, slowdown) in larger.items()
        for measure, key, unit, target in [
            ("time", "seconds", "s", slowdown),
            ("memory", "growth", "GB", 12),
        ]
    ]


def iteration_rows():
    series = {
        "viscosity": [1, 1e-2, 1e-4, 1e-6],
        "divisions": [8, 16, 32, 64],
        "deviation": [0.01, 0.03, 0.1, 0.2, 0.3],
    }
    return [
        Row(
            f"Iterations to 1e-8 at {name} {_listed(values)}",
            _listed(ours),
            f"Jacobi: {_listed(jacobi)}",
        )
        for name, values in series.items()
        for ours, jacobi in [isolated(iterations, name, values)]
    ]


def assemble_and_solve(settings, count, sweep="gauss_seidel"):
    case = Case(**settings)
    case.warm_up()
    before = peak_memory()

    def assemble():
        guess = case.discretise(count, petsc_options={"pc_sweep": sweep})
        indices = guess.indices.sparse
        guess.space.operator(indices, lazy=guess.space.spares_matrices(indices))
        return guess

    assembly, guess = timed(assemble)
    solve, u = timed(lambda: sdg.solve_galerkin(guess, rtol=RTOL))
    times = {"seconds": assembly + solve, "assembly": assembly, "iterations": u.iterations}
    return times | {"dofs": u.num_dofs, "peak": peak_memory(), "growth": peak_memory() - before}


def deterministic_solves():
    """Return the seconds to analyse, factorise and solve the mean problem, by solver."""
    space = Case().discretise(1).space
    ((_, mean),) = space.operator([()]).terms
    matrix = to_petsc(mean.to_scipy())
    x, b = matrix.createVecs()
    b.array[:] = load_on(space, [()]).ravel()
    return {
        name: seconds(lambda name=name: direct_solver(matrix, name).solve(b, x), repeats=9)
        for name in DIRECT_SOLVERS
    }


def iterations(name, values):
    """Return the iterations of each sweep as one setting takes some values."""
    cases = [replace(Case(16, terms=20, deviation=0.1), **{name: value}) for value in values]
    return [
        [
            sdg.solve_galerkin(case.discretise(200, petsc_options=options), rtol=RTOL).iterations
            for case in cases
        ]
        for options in ({"pc_sweep": "gauss_seidel"}, {"pc_sweep": "jacobi"})
    ]


def _listed(values):
    return ", ".join(f"{value:g}" for value in values)
