# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Flow past a cylinder, in an uncertain wind
#
# In Hemker's problem a wind $b$ carries heat away from a hot cylinder:
#
# $$-\varepsilon\Delta u + b\cdot\nabla u = 0, \qquad u = 1 \text{ on the cylinder}, \qquad
# u = 0 \text{ at the inlet},$$
#
# with no diffusive flux through the rest of the boundary. The wind is uniform, and does not bend
# round the cylinder. The temperature has a boundary layer of width $\varepsilon$ in front, and two
# layers of width $\sqrt\varepsilon$ along the wake, which move when the wind turns.

# %%
from pathlib import Path

from mpi4py import MPI

import chaospy
from matplotlib import pyplot

import sdg_dolfinx as sdg

comm = MPI.COMM_WORLD
here = Path(globals().get("__file__", "")).parent  # A notebook runs in its own folder.
Path("out").mkdir(exist_ok=True)

# %% [markdown]
# ## The problem
#
# `meshes/cylinder.geo` names the parts of the boundary. Its circle is a polygon of 96 sides, and
# stays that polygon when the mesh is refined. The data are
#
# $$\varepsilon = 0.01, \qquad b = (b_1, b_2), \qquad b_1 \sim U(0.8, 1.2), \qquad
# b_2 \sim U(-0.1, 0.1).$$

# %%
mesh, _, facet_tags = sdg.read_mesh(here / "meshes/cylinder.msh", comm)
speed = sdg.parameter(chaospy.Uniform(0.8, 1.2), name="speed")
crosswind = sdg.parameter(chaospy.Uniform(-0.1, 0.1), name="crosswind")
problem = sdg.ConvectionDiffusion(
    mesh,
    diffusion=0.01,
    velocity=(speed, crosswind),
    bcs=[sdg.Dirichlet(1.0, "cylinder"), sdg.Dirichlet(0.0, "inlet")],
    facet_tags=facet_tags,
)
solution = sdg.solve(problem, rtol=2e-3)
solution

# %% [markdown]
# ## The wake
#
# The mesh follows the layers. Inside the wake and far outside it the temperature is certain; on its
# edges it is not.

# %%
figure, axes = pyplot.subplots(2, 2, figsize=(10, 5.4), layout="constrained")
sdg.plots.mean(solution, axes[0, 0])
sdg.plots.std(solution, axes[0, 1])
sdg.plots.mesh(solution, axes[1, 0])
sdg.plots.line(solution, [4, -3], [4, 3], axes[1, 1])
if comm.rank == 0:
    figure.savefig("out/cylinder.png")

# %% [markdown]
# ## The loss of heat
#
# The heat that the wind takes from the cylinder leaves through the rest of the boundary:
#
# $$Q = \int_{\text{inlet, sides, outlet}} (b u - \varepsilon\nabla u)\cdot n \,\mathrm ds.$$
#
# The speed decides how much that is, and the crosswind where it goes.

# %%
heat = solution.flux(["inlet", "sides", "outlet"])
edge = solution.at([4, 1])
if comm.rank == 0:
    for name, quantity in ("loss of heat", heat), ("temperature at (4, 1)", edge):
        by_speed, by_crosswind = quantity.sobol(by="input")
        print(f"{name}: {quantity.mean:.3f} ± {quantity.std:.3f}")
        print(f"  share of the variance: speed {by_speed:.1%}, crosswind {by_crosswind:.1%}")
