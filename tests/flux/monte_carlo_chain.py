"""The chain from flow to plume in plain DOLFINx, at randomised Sobol' points.

`python -m tests.flux.monte_carlo_chain` prints the table that test_chain.py holds.
"""

from itertools import product

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, geometry
from scipy.special import ndtri
from scipy.stats import qmc

DISPERSIVITIES = {"longitudinal": 0.05, "transverse": 0.02, "molecular": 0.02}
POINTS = np.array(list(product([0.31, 0.57, 0.83], [0.33, 0.52])))
CELLS = 20  # A side. Twice as many move no value by more than 0.1 % of the largest.
SCRAMBLINGS = 8
SAMPLES = 256  # In each.
WIDENING = 1.5  # Of the normal law that is drawn from, so that the points reach its tails.
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True}


def modes(x):
    """Of log K; the sum of their squares has the mean 1."""
    along, across = ufl.cos(np.pi * x[0]), ufl.cos(np.pi * x[1])
    return [0.9 * along, 0.9 * across, 2 * 0.19**0.5 * along * across]


def spill(x):
    return 30 * ufl.exp(-30 * ((x[0] - 0.3) ** 2 + (x[1] - 0.45) ** 2))


def solver(cells=CELLS):
    """Return the function that gives the concentration at `POINTS` for the factors of `modes`."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(mesh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    dx = ufl.dx(degree=6)
    factors = fem.Constant(mesh, np.zeros(3))
    K = ufl.exp(ufl.dot(factors, ufl.as_vector(modes(x))))

    def fixed(value, position):
        dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], position))
        return fem.dirichletbc(value, dofs, V)

    def problem(integrand, source, bcs, name):
        return dolfinx.fem.petsc.LinearProblem(
            integrand * dx,
            source * v * dx,
            bcs=bcs,
            petsc_options=DIRECT,
            petsc_options_prefix=name,
        )

    darcy = K * ufl.dot(ufl.grad(u), ufl.grad(v))
    flow = problem(darcy, fem.Constant(mesh, 0.0), [fixed(1.0, 0), fixed(0.0, 1)], "flow_")
    q = -K * ufl.grad(flow.u)
    speed = ufl.sqrt(ufl.dot(q, q))
    longitudinal, transverse, molecular = DISPERSIVITIES.values()
    D = (molecular + transverse * speed) * ufl.Identity(2)
    D += (longitudinal - transverse) * ufl.outer(q, q) / speed
    carried = ufl.dot(D * ufl.grad(u), ufl.grad(v)) + ufl.dot(q, ufl.grad(u)) * v
    transport = problem(carried, spill(x), [fixed(0.0, 0)], "transport_")

    points = np.column_stack([POINTS, np.zeros(len(POINTS))])
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, 2), points)
    holding = geometry.compute_colliding_cells(mesh, near, points)
    holders = np.array([holding.links(k)[0] for k in range(len(points))])

    def solve(values):
        factors.value[:] = values
        flow.solve()
        return transport.solve().eval(points, holders)[:, 0]

    return solve


def moments(solve, deviation):
    """Return mean and standard deviation (2, points), and their standard errors."""
    found = []
    for seed in range(SCRAMBLINGS):
        scores = WIDENING * ndtri(qmc.Sobol(3, rng=seed).random(SAMPLES))
        weights = np.exp((scores**2).sum(axis=1) * (WIDENING**-2 - 1) / 2)
        values = np.array([solve(deviation * xi) for xi in scores])
        mean = np.average(values, axis=0, weights=weights)
        found.append([mean, np.average((values - mean) ** 2, axis=0, weights=weights) ** 0.5])
    return np.mean(found, axis=0), np.std(found, axis=0, ddof=1) / SCRAMBLINGS**0.5


if __name__ == "__main__":
    solve = solver()
    for deviation in (0.5, 1.0):
        print(deviation, np.round(moments(solve, deviation), 4).tolist(), flush=True)
