"""Small problems that between them reach every mechanism. Each gives `solve` its arguments."""

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np

import sdg_dolfinx as sdg


def _square(divisions=4):
    return dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, divisions, divisions)


def _poisson(mesh, diffusion):
    return sdg.ConvectionDiffusion(mesh, diffusion=diffusion, source=1, bcs=[sdg.Dirichlet(0)])


def wind():
    return sdg.examples.convectivity(), {"rtol": 0.005}


def strong_wind():
    return sdg.examples.convectivity(kappa=0.45, terms=3, viscosity=0.05), {"rtol": 0.01}


def jump():
    return sdg.examples.jump("half", terms=3), {"rtol": 0.1, "target": "energy"}


def front():
    inflow = sdg.Dirichlet(lambda x: 1.0 * (x[1] > 0.25), lambda x: x[0] * x[1] < 1e-12)
    velocity = (1, sdg.parameter(chaospy.Uniform(0.35, 0.45)))
    problem = sdg.ConvectionDiffusion(_square(), diffusion=1e-3, velocity=velocity, bcs=[inflow])
    return problem, {"rtol": 0.03}


def lognormal():
    mesh = _square()
    K = sdg.lognormal_field(mesh, sdg.Gaussian(0.5), median=1, log_std=0.9, terms=6)
    return _poisson(mesh, K), {"rtol": 0.05}


def sampled_field():
    mesh = _square()
    z = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(0.3), mean=1, std=0.05)
    return _poisson(mesh, z), {"rtol": 0.03, "method": "sampling"}


def sampled_tail():
    diffusion = sdg.parameter(chaospy.LogNormal(0, 1.2))
    return _poisson(_square(2), diffusion), {"rtol": 0.01, "method": "sampling", "degree": 3}


def risk():
    a = sdg.parameter(chaospy.Uniform(0.02, 0.08))
    leak = sdg.parameter(chaospy.Normal(1, 0.2)) * (lambda x: np.exp(-30 * (x[0] - 0.3) ** 2))
    problem = sdg.ConvectionDiffusion(
        _square(), diffusion=a, velocity=(1, 0.2), source=leak, bcs=[sdg.Dirichlet(0)]
    )
    probe = sdg.PointValue([0.7, 0.6])
    return problem, {"rtol": 0.1, "target": [sdg.Flux(), sdg.Probability(probe, above=0.48)]}


def cube():
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)
    return _poisson(mesh, sdg.parameter(chaospy.Uniform(0.5, 1.5))), {"rtol": 0.03}


PROBLEMS = {
    problem.__name__: problem
    for problem in (
        wind,
        strong_wind,
        jump,
        front,
        lognormal,
        sampled_field,
        sampled_tail,
        risk,
        cube,
    )
}
