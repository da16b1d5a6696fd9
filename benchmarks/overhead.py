"""What a run of `solve` costs, in Galerkin solves on its own last mesh and index set."""

import warnings
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import dolfinx
import numpy as np

import sdg_dolfinx as sdg
from sdg_dolfinx.galerkin.system import SpatialSystem

from .measure import Row, at_most, figure, isolated, timed, typical


def square():
    return dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [8, 8])


def field(mesh, length=1.0, std=0.15, terms=80):
    covariance = sdg.SeparableExponential(length)
    return sdg.karhunen_loeve(mesh, covariance, mean=1.0, std=std, terms=terms)


def wind():
    mesh = square()
    z = field(mesh)
    data = {"diffusion": 0.01, "velocity": (z, z), "source": 0.5}
    return sdg.ConvectionDiffusion(mesh, **data, bcs=[sdg.Dirichlet(0.0)])


def heat():
    mesh = square()
    return sdg.ConvectionDiffusion(
        mesh, diffusion=field(mesh), source=1.0, bcs=[sdg.Dirichlet(0.0)]
    )


def box():
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4)
    z = field(mesh, length=2.0, std=0.1, terms=12)
    data = {"diffusion": 0.02, "velocity": (z, z, z), "source": 1.0}
    return sdg.ConvectionDiffusion(mesh, **data, bcs=[sdg.Dirichlet(0.0)])


def plume():
    mesh = square()
    source = sdg.spot([-0.5, 0.0], 0.1)
    data = {"diffusion": 0.01, "velocity": (field(mesh, terms=20), 0.2), "source": source}
    return sdg.ConvectionDiffusion(mesh, **data, bcs=[sdg.Dirichlet(0.0)])


RUNS = {  # The problem, its rtol, and the solves that a run should cost at most.
    "wind": (wind, 0.004, 7),
    "heat": (heat, 0.001, 7),
    "box": (box, 0.02, 3),
    "plume": (plume, 0.01, None),
    "diffusivity": (sdg.examples.diffusivity, 0.01, None),
    "convectivity": (sdg.examples.convectivity, 0.002, None),
    "thin convectivity": (partial(sdg.examples.convectivity, viscosity=1e-4), 0.002, None),
    "jump": (sdg.examples.jump, 0.01, None),
}


def rows():
    for name, (_, rtol, most) in RUNS.items():
        found = isolated(run_and_solve, name)
        what = f"A run of `{name}` at rtol {rtol:g}, in solves"
        ratio = found["run"] / found["solve"]
        details = f"{figure(found['run'])} s against {figure(found['solve'])} s"
        details += f" for {found['dofs']:,} unknowns"
        yield at_most(what, ratio, most, details, "") if most else Row(what, figure(ratio), details)


def run_and_solve(name):
    """The solve starts from zero, and includes assembly and factorisation."""
    problem, rtol, _ = RUNS[name]
    warnings.simplefilter("ignore", sdg.PositivityWarning)
    sdg.solve(problem(), rtol=0.2, method="galerkin")  # Compiles.
    stated = problem()
    run, solution = timed(lambda: sdg.solve(stated, rtol=rtol, method="galerkin"))
    assert solution.converged
    first = sdg.discretise(stated, solution.indices)
    space = first.space

    def solve():
        last = SpatialSystem(
            space.problem, solution.refined_mesh.with_root(space.mesh.root), space.options
        )
        zero = np.zeros((len(first.indices), *last.shape))
        return sdg.solve_galerkin(replace(first, space=last, coefficients=zero), rtol=1e-4)

    return {"run": run, "solve": typical(solve)[0], "dofs": solution.num_dofs}
