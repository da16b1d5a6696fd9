"""A site of ten correlation lengths, and its reference values.

They come from cell-centred finite volumes for the flow and bilinear elements for the plume, under
multilevel Monte Carlo on cells of 20 to 2.5 m with 60,000 samples, in SciPy alone.
"""

from mpi4py import MPI

import dolfinx
import numpy as np

import sdg_dolfinx as sdg

RECEPTOR = {"mean": 0.0642, "std": 0.0492, "standard errors": (0.0002, 0.0001)}
DISCHARGE = {"mean": 23.86, "std": 7.41, "standard errors": (0.03, 0.03)}
LIMIT, ABOVE, ITS_STANDARD_ERROR = 0.13, 0.112, 0.006
IN_TIME = {
    "times": [1000, 2000, 3000, 4000],
    "mean": np.array([0.00204, 0.0215, 0.0428, 0.0546]),
    "std": np.array([0.0077, 0.031, 0.0433, 0.0477]),
    "standard errors": (0.0003, 0.0003),
}


def square(x0, y0, value):
    return lambda x: value * ((abs(x[0] - x0 - 20) < 20) & (abs(x[1] - y0 - 20) < 20))


def at(x0):
    return lambda x: np.isclose(x[0], x0)


receptor = sdg.Integral(square(560, 200, 1 / 1600))
discharge = sdg.Flux(at(1000))


def flow_and_plume(comm=MPI.COMM_WORLD):
    mesh = dolfinx.mesh.create_rectangle(comm, [[0, 0], [1000, 480]], [25, 12])
    K = sdg.lognormal_field(mesh, sdg.Exponential(100), median=10, log_std=1)
    heads = [sdg.Dirichlet(5, at(0)), sdg.Dirichlet(0, at(1000))]
    flow = sdg.ConvectionDiffusion(mesh, diffusion=K, bcs=heads)
    plume = sdg.ConvectionDiffusion(
        mesh,
        diffusion=sdg.dispersion(flow.flux_field, longitudinal=10, transverse=1),
        velocity=flow.flux_field,
        reaction=1e-4,
        source=square(160, 200, 1e-3),
        storage=0.3,
        bcs=[sdg.Dirichlet(0, at(0))],
    )
    return flow, plume


def excess(goal, right, rtol):
    """The largest error over the tolerance and the reference's standard error."""
    norms = np.max(np.hypot(right["mean"], right["std"])), np.max(right["std"])
    errors = np.abs(goal.mean - right["mean"]).max(), np.abs(goal.std - right["std"]).max()
    return max(np.array(errors) / (rtol * np.array(norms) + right["standard errors"]))
