# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The four steps of the loop, by hand
#
# `solve` repeats
#
# $$\text{SOLVE} \to \text{ESTIMATE} \to \text{MARK} \to \text{REFINE}.$$
#
# Each step is a public function, so a loop with other rules takes ten lines. The problem is example
# 2 of P. Çiloğlu and H. Yücel, "An Adaptive Algorithm Based on Stochastic Discontinuous Galerkin
# for Convection Dominated Equations with Random Data":
#
# $$-0.01\,\Delta u + (z, z)\cdot\nabla u = \tfrac12 \quad\text{in } (-1, 1)^2,
# \qquad u = 0 \text{ on the boundary}.$$
#
# The speed $z$ is a random field with the covariance $\sigma^2 e^{-|x_1 - y_1| - |x_2 - y_2|}$, of
# which we keep three Karhunen–Loève terms:
#
# $$z = 1 + \sigma \sum_{k=0}^{2} \sqrt{3\lambda_k}\,\varphi_k(x)\,\xi_k, \qquad
# \xi_k \sim U(-1, 1), \qquad \sigma = 0.05 / \sqrt3.$$

# %%
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from matplotlib import pyplot

import sdg_dolfinx as sdg

comm = MPI.COMM_WORLD
Path("out").mkdir(exist_ok=True)

mesh = dolfinx.mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [8, 8])
covariance = sdg.SeparableExponential(length=1.0)
z = sdg.karhunen_loeve(mesh, covariance, mean=1.0, std=0.05 / np.sqrt(3), terms=3, name="z")
problem = sdg.ConvectionDiffusion(
    mesh, diffusion=0.01, velocity=(z, z), source=0.5, bcs=[sdg.Dirichlet(0.0)]
)

# %% [markdown]
# ## Solve
#
# `discretise` gives the function zero in $V_h \otimes \operatorname{span}\{\Psi_\nu\}$, with
# discontinuous polynomials on the problem's mesh and a first set of indices $\nu$. From that guess,
# `solve_galerkin` solves
#
# $$\Big(\sum_i G_i \otimes K_i\Big) u = f.$$

# %%
u = sdg.solve_galerkin(sdg.discretise(problem, degree=2))
u

# %% [markdown]
# ## Estimate
#
# The estimate of the energy error has parts for the mesh, the data, the index set and the terms of
# a field that are left out:
#
# $$\eta^2 = \eta_h^2 + \eta_\theta^2 + \eta_q^2 + \eta_z^2.$$
#
# `error` holds the relative errors of the mean, of the standard deviation and in energy.

# %%
estimate = sdg.estimate(u)
if comm.rank == 0:
    print(f"mesh {estimate.eta_h:.2e}, index set {estimate.eta_q:.2e}")
    print(estimate.error)

# %% [markdown]
# ## Mark
#
# `mark` picks the fewest cells $M$ that hold a share $\theta_h$ of the squared spatial error,
#
# $$\sum_{K \in M} \eta_K^2 \ge \theta_h \sum_K \eta_K^2,$$
#
# and likewise indices. It drops either kind if the other gains much more for its cost. An index
# lists its variables, so `(0, 0, 2)` is of degree two in $\xi_0$ and one in $\xi_2$.

# %%
marking = sdg.mark(estimate, theta_h=0.5, theta_q=0.5)
marked = comm.allreduce(marking.cells.sum())
if comm.rank == 0:
    print(f"{marked} cells, and the indices {marking.indices}")

# %% [markdown]
# ## Refine
#
# `refine` returns the same function in the larger space: the guess for the next solve. It takes any
# `sdg.Marking(cells, indices)`, so you may mark by a rule of your own.

# %%
u = sdg.refine(u, marking)
u

# %% [markdown]
# ## The loop
#
# This one marks more boldly than `solve` does, and looks only at the standard deviation.

# %%
unknowns, errors = [], []
while True:
    u = sdg.solve_galerkin(u)
    estimate = sdg.estimate(u)
    unknowns.append(u.num_dofs)
    errors.append(estimate.error.std)
    if estimate.error.std < 1e-3:
        break
    u = sdg.refine(u, sdg.mark(estimate, theta_h=0.7, theta_q=0.7))

# %% [markdown]
# `Solution.of` turns the result into what `solve` would have returned.

# %%
solution = sdg.Solution.of(u, error=estimate.error, norm=estimate.norm, converged=True)
probes = solution.at([[0.1, -0.3], [0.6, 0.7], [0.985, 0.3]])
if comm.rank == 0:
    print(probes)

# %%
figure, axes = pyplot.subplots(2, 2, figsize=(9, 7.5), layout="constrained")
sdg.plots.std(solution, axes[0, 0])
sdg.plots.mesh(solution, axes[0, 1])
sdg.plots.indices(solution, axes[1, 0])
axes[1, 1].loglog(unknowns, errors, "o-")
axes[1, 1].set(xlabel="unknowns", title="estimated relative error of std")
if comm.rank == 0:
    figure.savefig("out/four_steps.png")
