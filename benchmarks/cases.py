"""The paper's example 2 on a fixed mesh, and index sets of any size for it."""

import heapq
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

import sdg_dolfinx as sdg

# Ranks indices a priori: the squared response to the first term, relative to the mean, roughly.
RESPONSE = 0.01
LARGE_INDICES = 784  # With the default `Case`, 14.75 million unknowns.


@dataclass(frozen=True)
class Case:
    """-ν Δu + (z, z)·∇u = 1/2 on [-1, 1]², with u = 0 on the boundary."""

    divisions: int = 56
    degree: int = 1
    terms: int = 154
    deviation: float = 0.05 / 3**0.5
    viscosity: float = 1e-2

    def problem(self):
        """Return the problem and its field z."""
        n = self.divisions
        covariance = sdg.SeparableExponential(1.0)
        mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [n, n])
        z = sdg.karhunen_loeve(mesh, covariance, mean=1.0, std=self.deviation, terms=self.terms)
        data = {"diffusion": self.viscosity, "velocity": (z, z), "source": 0.5}
        return sdg.ConvectionDiffusion(mesh, **data, bcs=[sdg.Dirichlet(0.0)]), z

    def discretise(self, count, **options):
        """Return zero on the `count` leading indices; nothing is assembled yet."""
        problem, z = self.problem()
        eigenvalues = z.eigenvalues(self.terms)
        indices = leading_indices(RESPONSE * eigenvalues / eigenvalues[0], count)
        return sdg.discretise(problem, indices, degree=self.degree, **options)

    def warm_up(self):
        """Compile the forms and kernels."""
        sdg.solve_galerkin(Case(4, self.degree, terms=400).discretise(404))


def leading_indices(weights, count):
    """Return all the indices of degree 1, and then those with the largest products of weights."""
    order = np.argsort(-np.asarray(weights), kind="stable").tolist()
    ranked = [float(weights[variable]) for variable in order]
    chosen = [(), *((v,) for v in range(len(ranked)))]
    waiting = [(-(ranked[0] ** 2), (0, 0))]
    waiting += [(-(ranked[v] ** 2), (v, v)) for v in range(1, len(ranked))]
    while len(chosen) < count:
        product, ranks = heapq.heappop(waiting)
        chosen.append(tuple(sorted(order[rank] for rank in ranks)))
        *rest, last = ranks
        heapq.heappush(waiting, (product * ranked[last], (*ranks, last)))
        if last + 1 < len(ranked):
            heapq.heappush(waiting, (product * ranked[last + 1] / ranked[last], (*rest, last + 1)))
    return sdg.IndexSet.from_sparse(chosen[:count])
