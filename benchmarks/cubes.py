"""3D: what a run in the unit cube costs, and how the cost of a step grows with the cells."""

import time

from mpi4py import MPI

import dolfinx

import sdg_dolfinx as sdg

from .measure import Row, at_most, figure, isolated, peak_memory, timed

DIVISIONS = (12, 26)  # 10,368 and 105,456 tetrahedra.
RTOL = 1e-6


def rows():
    isolated(warm_up)
    small, large = (isolated(step, divisions) for divisions in DIVISIONS)
    return [
        at_most(
            f"Ten times the tetrahedra, to solve and estimate: {measure}",
            large[key] / small[key],
            target,
            f"{figure(large[key])} {unit} at {large['cells']:,} cells against "
            f"{figure(small[key])} {unit} at {small['cells']:,}",
        )
        for measure, key, unit, target in [
            ("time", "seconds", "s", 14),
            ("memory", "growth", "GB", 11),
        ]
    ]


def run_rows():
    isolated(warm_up)
    found = isolated(whole_run)
    return [
        Row("The cube: time", f"{figure(found['seconds'])} s"),
        at_most("The cube: peak memory", found["peak"], 2.5, "", unit=" GB"),
        at_most("The cube: unknowns", found["dofs"], 4_000_000, "", unit=""),
    ]


def whole_run():
    seconds, solution = timed(lambda: sdg.solve(cube(4)))
    assert solution.converged
    return {"seconds": seconds, "peak": peak_memory(), "dofs": solution.num_dofs}


def cube(divisions, terms=None):
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, divisions, divisions, divisions)
    z = sdg.karhunen_loeve(mesh, sdg.Matern(1.0, 2.5), mean=1.0, std=0.1, terms=terms)
    data = {"diffusion": 0.01, "velocity": (z, z, z), "source": 1.0}
    return sdg.ConvectionDiffusion(mesh, **data, bcs=[sdg.Dirichlet(0.0)])


def warm_up():
    """Compile the forms and kernels, on a mesh that is just large enough for the iteration."""
    solve_and_estimate(cube(9, terms=1))


def step(divisions):
    """Return the cost of one step, with one term of the field; its expansion is not counted."""
    solve_and_estimate(cube(2, terms=1))
    problem = cube(divisions, terms=1)
    before = peak_memory()
    start = time.process_time()
    solve_and_estimate(problem)
    seconds = time.process_time() - start
    return {"seconds": seconds, "growth": peak_memory() - before, "cells": 6 * divisions**3}


def solve_and_estimate(problem):
    sdg.estimate(sdg.solve_galerkin(sdg.discretise(problem), rtol=RTOL))
