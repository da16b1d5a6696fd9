"""The cube and the aquifer, which are too large for a reference, against Sobol' points on our mesh.

The points need only bring their scatter down to our estimated error. Their number is found on the
first mesh, and their time is extrapolated from a few solves on the last.
"""

from pathlib import Path

import chaospy
import numpy as np

import sdg_dolfinx as sdg
from sdg_dolfinx.galerkin.system import SpatialSystem
from sdg_dolfinx.problem.weights import weight_moments
from sdg_dolfinx.sampling.design import Design, first_design
from sdg_dolfinx.sampling.sampler import Sampler
from sdg_dolfinx.sampling.scatter import SCRAMBLINGS
from sdg_dolfinx.sampling.sequence import Sequence

from .. import cubes
from ..measure import at_least, at_most, figure, isolated, peak_memory, timed
from .levels import SLOWEST, SOLVE_SHARE, interpolated

FEWEST = 8


def rows():
    isolated(cubes.warm_up)
    cube = isolated(race_in_cube)
    assert cube["converged"]
    return [
        _row("Race in the cube", cube),
        _row("Race in the aquifer", isolated(race_in_aquifer)),
        at_most("The cube: peak memory", cube["peak"], 2.5, "", unit=" GB"),
        at_most("The cube: unknowns", cube["dofs"], 4_000_000, "", unit=""),
    ]


def race_in_cube():
    def cell_means(space, u):
        return u[..., 0] * space.mesh.volumes**0.5

    seconds, solution = timed(lambda: sdg.solve(cubes.cube(4)))
    found = {"seconds": seconds, "converged": solution.converged}
    found |= {"peak": peak_memory(), "dofs": solution.num_dofs}
    return found | _sobol(cubes.cube(4), solution, solution.error.std, cell_means)


def race_in_aquifer():
    """Both are given the flow, and find the mean and the deviation of the drinking water."""

    def in_wells(space, u):
        return np.tensordot(u, weight_moments(space.mesh, space.degree, 1.0, "wells"))[:, None]

    plume, water = smooth_aquifer(), sdg.Integral(1 / 400, "wells")
    sdg.solve(plume, target=water)  # Compiles.
    seconds, solution = timed(lambda: sdg.solve(plume, target=water))
    assert solution.converged
    error = solution.goals[0].error.std
    return {"seconds": seconds} | _sobol(plume, solution, error, in_wells)


def smooth_aquifer():
    """Return a plume in the solved flow through ten terms of a Gaussian covariance."""
    mesh, zones, sides = sdg.read_mesh(Path(__file__).with_name("smooth_aquifer.msh"))
    boreholes = [(60, 100), (90, 170), (150, 40), (280, 100), (330, 30), (350, 160)]
    found = (boreholes, [9.0, 6.5, 16.0, 13.0, 11.0, 7.0])
    covariance = sdg.Gaussian(length=(150, 100))
    darcy = sdg.ConvectionDiffusion(
        mesh,
        diffusion=sdg.lognormal_field(
            mesh, covariance, median=10, log_std=0.5, terms=10, measurements=found
        ),
        source={"wells": -2.5 / 400, "spill": 0, "sand": 0},
        bcs=[sdg.Dirichlet(2.0, "upstream"), sdg.Dirichlet(0.0, "river")],
        cell_tags=zones,
        facet_tags=sides,
    )
    flow = sdg.solve(darcy, target="energy", rtol=0.01)
    q = flow.flux_field
    return sdg.ConvectionDiffusion(
        flow.mesh,
        diffusion=sdg.dispersion(q, longitudinal=15, transverse=2, molecular=1e-4),
        velocity=q,
        source={"spill": sdg.parameter(chaospy.Gamma(25, scale=0.002)), "wells": 0, "sand": 0},
        bcs=[sdg.Dirichlet(0.0, "upstream")],
        cell_tags=flow.cell_tags,
        facet_tags=flow.facet_tags,
    )


def _sobol(problem, solution, goal, observe):
    """Return how many points reach a goal, and their seconds."""
    first = sdg.discretise(problem).space
    usual = first_design(first, FEWEST)
    sequence = Sequence(
        first.problem.variables, Design(FEWEST, usual.terms, usual.leading, {}), (0,)
    )

    def solve(sampler, start, stop):
        guesses = np.broadcast_to(sampler.mean_solution, (stop - start, *sampler.space.shape))
        return sampler.solve(sequence.take(start, stop).draws, guesses, SOLVE_SHARE * goal).values

    sampler = Sampler(first)
    values = observe(first, solve(sampler, 0, FEWEST * SCRAMBLINGS))
    errors = [np.inf, _scatter(values)]
    while errors[-1] > goal:
        for start in range(len(values), 2 * len(values), FEWEST * SCRAMBLINGS):
            more = solve(sampler, start, start + FEWEST * SCRAMBLINGS)
            values = np.vstack([values, observe(first, more)])
        errors.append(_scatter(values))
    count = interpolated(len(values) / SCRAMBLINGS, *errors[-2:], goal)

    setup, last = timed(
        lambda: Sampler(SpatialSystem(first.problem, solution.refined_mesh, first.options))
    )
    setup += timed(lambda: last.mean_solution)[0]
    each = timed(solve, last, 0, 2 * SCRAMBLINGS)[0] / (2 * SCRAMBLINGS)
    return {"count": count, "rival": setup + count * each}


def _scatter(values):
    """Return the relative error of one scrambling's deviation, for values (samples, numbers)."""
    deviations = values.reshape(-1, SCRAMBLINGS, values.shape[1]).std(axis=0)
    return np.linalg.norm(deviations.std(axis=0, ddof=1)) / np.linalg.norm(values.std(axis=0))


def _row(what, found):
    details = f"{figure(found['seconds'])} s against {figure(found['rival'])} s"
    details += f" for {found['count']:.0f} points"
    return at_least(
        f"{what}: speed over Sobol", found["rival"] / found["seconds"], SLOWEST, details
    )
