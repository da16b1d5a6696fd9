# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A spill that stops: when does it reach the well?
#
# In the aquifer of `aquifer.py`, a tank leaks for two years, and is then removed. When does the
# solute reach the well, and how likely is it to have exceeded its limit there by each year?
#
# Lengths are in metres, times in days, and concentrations in mg/m³. Rates are per metre of depth.

# %%
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib import pyplot

import sdg_dolfinx as sdg

here = Path(globals().get("__file__", "")).parent  # A notebook runs in its own folder.
Path("out").mkdir(exist_ok=True)
YEAR = 365.25

# %% [markdown]
# ## The flow
#
# It is steady and random, with recharge, a river and a pumped well.

# %%
mesh, zones, sides = sdg.read_mesh(here / "meshes/aquifer.msh")
boreholes = [(120, 260), (250, 120), (330, 330), (450, 210), (640, 350), (740, 130)]
found = (boreholes, [9.0, 4.5, 21.0, 13.0, 16.0, 6.0])
K = sdg.lognormal_field(
    mesh, sdg.Exponential(100), median=10, log_std=1, measurements=found, name="conductivity"
)
recharge = 1e-5
well = sdg.spot([580, 290], 20)
flow = sdg.ConvectionDiffusion(
    mesh,
    diffusion=K,
    source=recharge - 4 * well,
    bcs=[sdg.Dirichlet(5, "upstream"), sdg.Robin(2, 0, "river")],
    cell_tags=zones,
    facet_tags=sides,
)

# %% [markdown]
# ## The spill
#
# The porosity is the storage $s$, and a schedule stops the source:
#
# $$s\,\partial_t u - \nabla\cdot(D(q)\nabla u) + q\cdot\nabla u + c u = f(t), \qquad u = 0
# \text{ at first}.$$

# %%
q = flow.flux_field
leak = sdg.schedule([0, 2 * YEAR], [1, 0])
plume = sdg.ConvectionDiffusion(
    mesh,
    storage=0.3,
    diffusion=sdg.dispersion(q, longitudinal=10, transverse=1),
    velocity=q,
    reaction=1e-4 + recharge,
    source={"spill": leak, "sand": 0},
    bcs=[sdg.Dirichlet(0, "upstream")],
    cell_tags=zones,
    facet_tags=sides,
)

# %% [markdown]
# ## Breakthrough and arrival
#
# `times` says when answers are wanted; there is no time step to choose. An arrival counts even if
# the water is above the limit only between two of those times.

# %%
limit = 20
years = np.arange(16)
water = sdg.Average(weight=well)
goals = [water, sdg.Arrival(water, above=limit)]
solution = sdg.solve(plume, times=YEAR * years, target=goals, rtol=0.15, atol=0.08)
tap, arrival = solution.goals
if MPI.COMM_WORLD.rank == 0:
    for year, mean, std, chance in zip(years, tap.mean, tap.std, arrival.value, strict=True):
        print(f"year {year:2}: {mean:4.1f} ± {std:4.1f} mg/m³, chance of arrival {chance:.2f}")

# %%
figure, axes = pyplot.subplots(2, 2, figsize=(11, 6), layout="constrained")
for ax, year in zip(axes[0], (2, 6), strict=True):
    sdg.plots.mean(solution[year], ax).set_title(f"mean concentration after {year} years")
    ax.plot(580, 290, "co", markeredgecolor="k")
sdg.plots.curve(solution, tap, axes[1, 0]).axhline(limit, color="C3")
sdg.plots.curve(solution, arrival, axes[1, 1])
for ax, title in zip(axes[1], ("drinking water", "has exceeded its limit"), strict=True):
    ax.set_xticks(YEAR * years[::3], years[::3])
    ax.set(title=title, xlabel="years")
if MPI.COMM_WORLD.rank == 0:
    figure.savefig("out/spill.png")
