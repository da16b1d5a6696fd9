# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Stochastic Galerkin beside Monte Carlo
#
# A plume meanders in a crosswind that changes along its way:
#
# $$-a\Delta u + b\cdot\nabla u = f \quad\text{in } (0, 2)\times(-0.5, 0.5), \qquad
# u = 0 \text{ on } x_1 = 0,$$
#
# $$a = 0.02, \qquad f = 20\,e^{-50((x_1 - 0.4)^2 + x_2^2)}, \qquad
# b = \Big(1, \sum_{k=1}^{6} \frac{0.2}{k} \sin\frac{k\pi x_1}{2}\,\xi_k\Big), \qquad
# \xi_k \sim U(-1, 1).$$
#
# We want the mean and the standard deviation of $u$ at a row of sensors, and compute them in two
# ways that share only these formulas.

# %%
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from matplotlib import pyplot

import sdg_dolfinx as sdg

comm = MPI.COMM_WORLD
Path("out").mkdir(exist_ok=True)

corners, diffusion, terms = [[0, -0.5], [2, 0.5]], 0.02, 6
sensors = np.array([[1.5, y] for y in np.linspace(-0.375, 0.375, 7)])


def source(x):
    return 20 * ufl.exp(-50 * ((x[0] - 0.4) ** 2 + x[1] ** 2))


def gusts(x):
    return [0.2 / k * ufl.sin(k * np.pi * x[0] / 2) for k in range(1, terms + 1)]


def inlet(x):
    return np.isclose(x[0], 0)


# %% [markdown]
# ## Stochastic Galerkin
#
# One adaptive solve. A rough one before it compiles the forms, so that the clock sees only solving.

# %%
mesh = dolfinx.mesh.create_rectangle(comm, corners, [12, 6])
x = ufl.SpatialCoordinate(mesh)
problem = sdg.ConvectionDiffusion(
    mesh,
    diffusion=diffusion,
    velocity=(1, sdg.expansion(0.0, gusts(x))),
    source=source(x),
    bcs=[sdg.Dirichlet(0.0, inlet)],
)
sdg.solve(problem, rtol=0.5, progress=False)

start = perf_counter()
solution = sdg.solve(problem, rtol=1e-3)
galerkin = solution.at(sensors)
galerkin_seconds = perf_counter() - start

# %% [markdown]
# ## Monte Carlo, in plain DOLFINx
#
# For each sample of $\xi$, continuous quadratic elements solve
#
# $$\int a\nabla u\cdot\nabla v + (b\cdot\nabla u)\,v \,\mathrm dx = \int f v \,\mathrm dx
# \quad\text{for all } v.$$
#
# To be fair to the method, the form is compiled once, the mesh is about as coarse as an error of
# 0.1 % allows, and each rank solves its own samples on its own copy of the mesh.

# %%
own_mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, corners, [24, 12])
V = fem.functionspace(own_mesh, ("Lagrange", 2))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(own_mesh)
xi = fem.Constant(own_mesh, np.zeros(terms))
b = ufl.as_vector([1, ufl.dot(xi, ufl.as_vector(gusts(x)))])
dx = ufl.dx(degree=4)
deterministic = dolfinx.fem.petsc.LinearProblem(
    (diffusion * ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.dot(b, ufl.grad(u)) * v) * dx,
    source(x) * v * dx,
    bcs=[fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, inlet), V)],
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
    petsc_options_prefix="sample_",
    jit_options={"timeout": 120},  # One rank compiles the form, and the others wait for it.
)
nodes = V.tabulate_dof_coordinates()[:, :2]
at_sensors = [np.linalg.norm(nodes - sensor, axis=1).argmin() for sensor in sensors]
assert np.allclose(nodes[at_sensors], sensors)


def measure(sample):
    xi.value = sample
    return deterministic.solve().x.array[at_sensors]


N = 2000
samples = np.random.default_rng(seed=1).uniform(-1, 1, (N, terms))
start = perf_counter()
own_values = [measure(sample) for sample in np.array_split(samples, comm.size)[comm.rank]]
values = np.concatenate(comm.allgather(own_values))
sampling_seconds = perf_counter() - start

# %% [markdown]
# The sample mean $m$ and deviation $s$ are themselves random. With the kurtosis $\kappa$, their
# standard errors are
#
# $$e_m = \frac{s}{\sqrt N}, \qquad e_s \approx s\sqrt{\frac{\kappa - 1}{4N}}.$$

# %%
mean, std = values.mean(axis=0), values.std(axis=0, ddof=1)
kurtosis = ((values - mean) ** 4).mean(axis=0) / std**4
mean_error, std_error = std / np.sqrt(N), std * np.sqrt((kurtosis - 1) / (4 * N))

# %% [markdown]
# ## Side by side
#
# The bars are 95 % confidence intervals, so about one in twenty should miss. The Galerkin solution
# is a polynomial in $\xi$, so we can also evaluate it at the very samples that Monte Carlo drew.
# That comparison has no sampling error, and shows the discretisation errors of both.

# %%
difference = np.linalg.norm(galerkin(samples.T) - values) / np.linalg.norm(values)

figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
heights = np.linspace(-0.5, 0.5, 101)
section = solution.at([[1.5, y] for y in heights])
for ax, title, curve, sampled, error in (
    (axes[0], "mean", section.mean, mean, mean_error),
    (axes[1], "standard deviation", section.std, std, std_error),
):
    ax.plot(heights, curve, label="Galerkin")
    ax.errorbar(sensors[:, 1], sampled, 1.96 * error, fmt=".", capsize=4, label="Monte Carlo")
    ax.set(xlabel="y", title=title, ylim=0)
axes[0].legend(loc="lower center")
axes[2].plot(values[:200], galerkin(samples[:200].T), "C0.", markersize=2)
axes[2].set(xlabel="Monte Carlo", ylabel="Galerkin", title=f"samples differ by {difference:.1%}")
if comm.rank == 0:
    figure.savefig("out/monte_carlo.png")

# %% [markdown]
# ## The cost
#
# The sampling error falls as $N^{-1/2}$, which tells how many samples would match the error of the
# Galerkin solution. That error is estimated over the whole domain, so the comparison is a rough
# one.

# %%
sampling_error = np.linalg.norm(std_error) / np.linalg.norm(std)
factor = (sampling_error / solution.error.std) ** 2
if comm.rank == 0:
    print(f"Galerkin:    std to {solution.error.std:.1%} in {galerkin_seconds:.1f} s")
    print(f"Monte Carlo: std to {sampling_error:.1%} in {sampling_seconds:.1f} s")
    print(f"To match, it needs {factor * N:,.0f} samples and {factor * sampling_seconds:.0f} s")

# %% [markdown]
# Each further digit costs Monte Carlo a hundred times the samples. But its rate depends neither on
# the number of variables nor on how smoothly $u$ depends on them, and it needs no affine data. For
# a rough mean, or for many variables with large effects, it is the better choice; quasi-Monte Carlo
# and multilevel sampling, not tried here, do better still.
