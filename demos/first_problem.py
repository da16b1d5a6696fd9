# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A first uncertain problem
#
# Smoke leaves a chimney, the wind carries it away, and turbulence spreads it. Seen from above, its
# concentration $u$ solves
#
# $$-\nabla\cdot(a\nabla u) + b\cdot\nabla u = f \quad\text{in } (-0.5, 2)\times(-0.75, 0.75).$$
#
# We know neither the wind $b$ nor the emission $f$ exactly. What can we still say about $u$?

# %%
from pathlib import Path

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np
from matplotlib import pyplot

import sdg_dolfinx as sdg

comm = MPI.COMM_WORLD
Path("out").mkdir(exist_ok=True)

# %% [markdown]
# ## The problem
#
# The crosswind $v$ lies between $-0.2$ and $0.2$, most likely near 0. The rate of emission $q$ is
# known to 10 %. Each is a `parameter` with a chaospy distribution.

# %%
v = sdg.parameter(chaospy.Beta(2, 2, lower=-0.2, upper=0.2), name="crosswind")
q = sdg.parameter(chaospy.Normal(1, 0.1), name="emission")

# %% [markdown]
# They enter the data just as they do the formulas:
#
# $$a = 0.01, \qquad b = (1, v), \qquad f = \frac{q}{2\pi s^2} e^{-|x|^2 / 2s^2}, \qquad s = 0.08.$$
#
# The air that enters on the left is clean, and elsewhere the smoke is free to leave. A coarse mesh
# is enough to start from.


# %%
def chimney(x, s=0.08):
    return np.exp(-(x[0] ** 2 + x[1] ** 2) / (2 * s**2)) / (2 * np.pi * s**2)


mesh = dolfinx.mesh.create_rectangle(comm, [[-0.5, -0.75], [2, 0.75]], [10, 6])
problem = sdg.ConvectionDiffusion(
    mesh,
    diffusion=0.01,
    velocity=(1, v),
    source=q * chimney,
    bcs=[sdg.Dirichlet(0.0, where=lambda x: np.isclose(x[0], -0.5))],
)

# %% [markdown]
# ## The solution
#
# `solve` looks for $u(x, v, q) = \sum_\nu u_\nu(x) \Psi_\nu(v, q)$, with orthonormal polynomials
# $\Psi_\nu$. It refines the mesh and adds indices $\nu$ until it estimates that the mean and the
# standard deviation are within 0.1 %. The first run also compiles the forms, which takes longer
# than solving.

# %%
solution = sdg.solve(problem, rtol=1e-3)
solution

# %% [markdown]
# `solution.mean` and `solution.std` are DOLFINx Functions. The concentration is least certain on
# the flanks of the plume, which sweep from side to side with the wind.

# %%
figure = solution.plot()
figure.set_size_inches(8, 6)
if comm.rank == 0:
    figure.savefig("out/first_problem.png")

# %% [markdown]
# ## At one house
#
# The value at a point is a random number. Its distribution needs no further solve.

# %%
house = solution.at([1.5, 0.25])
low, high = house.quantile([0.05, 0.95])
if comm.rank == 0:
    print(f"mean {house.mean:.3f}, standard deviation {house.std:.3f}")
    print(f"between {low:.2f} and {high:.2f} with probability 0.9")
    print(f"above 1.5 with probability {house.probability_above(1.5):.3f}")

# %% [markdown]
# Below are the concentration along the house's street, its density at the house, and the Sobol
# indices: each input's share of the variance. Here it pays to measure the wind, not the emission.

# %%
figure, axes = pyplot.subplots(1, 3, figsize=(10, 3), layout="constrained")
sdg.plots.line(solution, [0, 0.25], [2, 0.25], axes[0]).legend(loc="lower right")
sdg.plots.density(house, axes[1])
sdg.plots.sobol(house, axes[2])
if comm.rank == 0:
    figure.savefig("out/first_problem_house.png")

# %% [markdown]
# ## Next
#
# An input may also be a random field, from `sdg.karhunen_loeve`. `aquifer.py` has one, on a gmsh
# mesh, and `four_steps.py` shows what `solve` does.
