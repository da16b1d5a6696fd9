"""What a whole run costs on a first mesh of a user's size, and on one with a tenth of the cells."""

import time
from unittest.mock import patch

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np

import sdg_dolfinx as sdg
from sdg_dolfinx.linalg.mean import mean_solver

from .measure import at_most, figure, isolated, medians, peak_memory

SMALL = 71  # Squares along a side: 10,082 triangles, ...
LARGE = 224  # ... and 100,352.


def rows():
    isolated(warm_up)
    small = medians(run, SMALL)
    large = isolated(run, LARGE)
    name = f"A first mesh of {large['cells']:,} cells"
    per_cell = f"{figure(1e6 * large['peak'] / large['cells'])} kB a cell"
    yield at_most(f"{name}: peak memory", large["peak"], 4, per_cell, unit=" GB")
    times = f"{figure(large['seconds'])} s against {figure(small['seconds'])} s"
    ratio = large["seconds"] / small["seconds"]
    yield at_most(f"{name}: time, over that of {small['cells']:,}", ratio, 13, times)


def problem(squares):
    return sdg.ConvectionDiffusion(
        dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, squares, squares),
        diffusion=0.05 * sdg.parameter(chaospy.Uniform(0.8, 1.2)),
        velocity=(sdg.parameter(chaospy.Uniform(0.9, 1.1)), 0.3),
        source=lambda x: np.sin(3 * x[0]),
        bcs=[sdg.Dirichlet(0.0)],
    )


def warm_up():
    """Compile the kernels of the iteration too, at both degrees."""
    with patch.multiple(mean_solver, ITERATED_VALUES=0, factor_cost=lambda *_: 1e6):
        sdg.solve(problem(12))


def run(squares):
    sdg.solve(problem(12))  # Compiles.
    given = problem(squares)
    start = time.process_time()
    solution = sdg.solve(given)
    seconds = time.process_time() - start
    assert solution.converged
    return {"seconds": seconds, "peak": peak_memory(), "cells": 2 * squares**2}
