"""Sobol indices and samples of a quantity with 200 variables and 2,000 indices; maps."""

from statistics import median

from mpi4py import MPI

import dolfinx

import sdg_dolfinx as sdg

from .cases import Case
from .measure import REPEATS, at_most, isolated, timed

CASE = Case(8, terms=200)
INDICES = 2000
SAMPLES = 100_000
SQUARES = 224  # Along a side, for 100,352 cells.


def rows():
    sobol, sample = isolated(times)
    size = f"{CASE.terms} variables, {INDICES:,} indices"
    return [
        at_most("First-order and total Sobol indices of a point value", sobol, 0.1, size, " s"),
        at_most(f"{SAMPLES:,} samples of it", sample, 2, size, " s"),
        *map_rows(),
    ]


def map_rows():
    solve, maps, size = isolated(map_times)
    return [
        at_most(f"A map of {name}, over the solve", seconds / solve, 1, f"{size}; {seconds:.1f} s")
        for name, seconds in maps.items()
    ]


def map_times():
    """Time one Galerkin solve, with no estimate and no check, and the maps of its solution."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, SQUARES, SQUARES)
    flow = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(1.0), mean=1, std=0.15, terms=8)
    problem = sdg.ConvectionDiffusion(
        mesh, diffusion=0.01, velocity=(flow, flow), source=1, bcs=[sdg.Dirichlet(0)]
    )
    indices = sdg.IndexSet.total_degree(8, 2)
    solve, u = timed(lambda: sdg.solve_galerkin(sdg.discretise(problem, indices), rtol=1e-4))
    solution = sdg.Solution.of(u)
    maps = {
        "a probability": timed(solution.probability_above, 0.4)[0],
        "a quantile": timed(solution.quantile, 0.95)[0],
    }
    return solve, maps, f"{u.num_cells:,} cells, {len(indices)} indices"


def times():
    u = sdg.solve_galerkin(CASE.discretise(INDICES))

    def seconds(question):
        """Time a question on new solutions, which have nothing cached; the first one compiles."""
        values = [sdg.Solution.of(u).at([[0.5, 0.5]]) for _ in range(1 + REPEATS)]
        return median([timed(question, value)[0] for value in values][1:])

    return seconds(lambda q: (q.sobol(), q.sobol(total=True))), seconds(lambda q: q.sample(SAMPLES))
