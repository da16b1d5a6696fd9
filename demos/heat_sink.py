# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A heat sink, with a Stokes flow of your own
#
# A chip heats a copper plate with three fins, and water flows over them. The pump and the chip's
# power are uncertain. How hot does the metal get?
#
# Lengths are in millimetres, times in seconds, temperatures in kelvin, and heat in milliwatts for
# each millimetre of depth.

# %%
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from matplotlib import pyplot
from scipy import stats

import sdg_dolfinx as sdg

comm = MPI.COMM_WORLD
Path("out").mkdir(exist_ok=True)


def at(value, axis=0):
    """Return the marker of a line."""
    return lambda x: np.isclose(x[axis], value)


def is_metal(x):
    """Mark the plate and its fins."""
    return (x[1] < 1) | ((x[1] < 2) & np.isin(np.floor(x[0]), [2, 5, 8]))


METAL, WATER = 1, 2
mesh = dolfinx.mesh.create_rectangle(comm, [(0, 0), (12, 3)], (96, 24))
cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[1] > -1)
centres = dolfinx.mesh.compute_midpoints(mesh, 2, cells).T
zones = dolfinx.mesh.meshtags(mesh, 2, cells, np.where(is_metal(centres), METAL, WATER))

# %% [markdown]
# ## The flow
#
# This is plain DOLFINx: Taylor-Hood elements on the water alone, for a flow of 1 mm²/s. The
# errors of the goals below do not count that of this solve.

# %%
fluid = dolfinx.mesh.create_submesh(mesh, 2, zones.find(WATER))[0]
P2 = basix.ufl.element("P", "triangle", 2, shape=(2,))
P1 = basix.ufl.element("P", "triangle", 1)
W = fem.functionspace(fluid, basix.ufl.mixed_element([P2, P1]))
V = W.sub(0).collapse()[0]

given = fem.Function(V)
given.interpolate(lambda x: np.array([0.75 * (x[1] - 1) * (3 - x[1]) * at(0)(x), 0 * x[0]]))
fluid.topology.create_connectivity(1, 2)
outlet = dolfinx.mesh.locate_entities_boundary(fluid, 1, at(12))
closed = np.setdiff1d(dolfinx.mesh.exterior_facet_indices(fluid.topology), outlet)
fixed = fem.locate_dofs_topological((W.sub(0), V), 1, closed)

(u, p), (v, r) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
stokes = dolfinx.fem.petsc.LinearProblem(
    (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - r * ufl.div(u)) * ufl.dx,
    fem.Constant(fluid, 0.0) * r * ufl.dx,
    bcs=[fem.dirichletbc(given, fixed, W.sub(0))],
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    petsc_options_prefix="stokes_",
)
velocity = stokes.solve().sub(0).collapse()

# %% [markdown]
# ## The heat
#
# That velocity is free of divergence only on average, so it would create heat in proportion to the
# temperature. `divergence_free` mends it. Stokes flow is linear, so the pump just scales it.
#
# $$-\nabla\cdot(k\nabla T) + \rho c\, b\cdot\nabla T = 0$$

# %%
capacity = 4.18  # Of water, in mJ/(mm³ K).
pump = sdg.parameter(stats.uniform(4, 2), name="pump")  # 4 to 6 mm²/s.
power = sdg.parameter(stats.norm(200, 10), name="power")


def chip(x):
    """Mark the 4 mm that the chip covers."""
    return at(0, axis=1)(x) & (abs(x[0] - 6) < 2.01)


sink = sdg.ConvectionDiffusion(
    mesh,
    diffusion={METAL: 400, WATER: 0.6},
    velocity=capacity * pump * sdg.divergence_free(velocity),
    bcs=[sdg.Inflow(300, at(0)), sdg.Neumann(power / 4, chip)],
    cell_tags=zones,
)
goals = [sdg.Maximum(METAL), sdg.Average(facets=at(12), weight="flow")]
solution = sdg.solve(sink, target=goals, rtol=0, atol=0.05)
hottest, cup = solution.goals

# %% [markdown]
# ## The hot spot and the balance
#
# The water brings far more heat than the chip, as it is counted from 0 K. The balance still closes.

# %%
balance = solution.balance()
if comm.rank == 0:
    print(f"hottest metal: {hottest.mean:.2f} ± {hottest.std:.2f} K")
    print(f"water at the outlet: {cup.mean:.2f} ± {cup.std:.2f} K\n\n{balance}")

# %%
figure, axes = pyplot.subplots(2, 2, figsize=(11, 4.6), height_ratios=(2, 3), layout="constrained")
sdg.plots.mean(solution, axes[0, 0], cmap="inferno")
sdg.plots.std(solution, axes[0, 1])
sdg.plots.density(hottest, axes[1, 0]).set_title("hottest metal")
sdg.plots.sobol(hottest, axes[1, 1])
if comm.rank == 0:
    figure.savefig("out/heat_sink.png")
