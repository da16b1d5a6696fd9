# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # From boreholes to the risk at the well
#
# A spill leaks into a sandy aquifer that drains to a river. A well pumps from it, 400 m downstream
# and a little to the side. The conductivity is rough, and known at six boreholes only. How likely
# is it that the drinking water exceeds its limit, and where else is the water at risk?
#
# Lengths are in metres, times in days, and concentrations in mg/m³. Rates are per metre of depth.

# %%
from pathlib import Path

from mpi4py import MPI

from matplotlib import pyplot

import sdg_dolfinx as sdg

here = Path(globals().get("__file__", "")).parent  # A notebook runs in its own folder.

# %% [markdown]
# ## The conductivity
#
# `meshes/aquifer.geo` shows the site from above, and names its parts. It is ten correlation lengths
# long. The conductivity $K$ is lognormal, and takes the values that were found in the boreholes.
# The field is not truncated: the solver draws all of it that matters.

# %%
mesh, zones, sides = sdg.read_mesh(here / "meshes/aquifer.msh")
boreholes = [(120, 260), (250, 120), (330, 330), (450, 210), (640, 350), (740, 130)]
found = (boreholes, [9.0, 4.5, 21.0, 13.0, 16.0, 6.0])
K = sdg.lognormal_field(
    mesh, sdg.Exponential(100), median=10, log_std=1, measurements=found, name="conductivity"
)

# %% [markdown]
# ## The flow
#
# Darcy's law $q = -K\nabla h$ and $\nabla\cdot q = w$ give the head $h$ and the flux of water $q$.
# Rain recharges the aquifer, and a well field of radius 20 m takes 4 m³ a day. The river has the
# stage 0, and its bed a conductance of 2 m a day.

# %%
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
# ## The plume
#
# The flux of the flow, which is not solved yet, carries and disperses the solute:
#
# $$-\nabla\cdot(D(q)\nabla u) + q\cdot\nabla u + c u = f, \qquad u = 0 \text{ upstream}.$$
#
# The solute decays, and the clean rain dilutes it. Both are part of $c$.

# %%
q = flow.flux_field
plume = sdg.ConvectionDiffusion(
    mesh,
    diffusion=sdg.dispersion(q, longitudinal=10, transverse=1),
    velocity=q,
    reaction=1e-4 + recharge,
    source={"spill": 1, "sand": 0},
    bcs=[sdg.Dirichlet(0, "upstream")],
    cell_tags=zones,
    facet_tags=sides,
)

# %% [markdown]
# ## The risk
#
# The drinking water, and the risk that it exceeds 100 mg/m³, are the goals. One run adapts flow and
# plume to them, and their errors count those of both.

# %%
limit = 100
water = sdg.Average(weight=well)
goals = [water, sdg.Probability(water, above=limit)]
solution = sdg.solve(plume, target=goals, rtol=0.05, atol=0.03)  # The risk needs only `atol`.
tap, risk = solution.goals

# %% [markdown]
# The balances show where the water and the solute go. What the well and the river take of
# the solute is in the row of the velocity's divergence.

# %%
of_water, of_solute = solution.flow.balance(), solution.balance()
solution.write("out/aquifer.pvd")  # For ParaView.
if MPI.COMM_WORLD.rank == 0:
    print(f"drinking water: {tap.mean:.1f} ± {tap.std:.1f} mg/m³")
    print(f"risk: {risk.value:.3f}, to within {risk.uncertainty:.3f}")
    print(f"\nWater\n{of_water}\n\nSolute\n{of_solute}")


# %% [markdown]
# ## The maps
#
# Triangles mark the boreholes, and a circle the well. Maps and balances have no error
# estimate: they show which places and terms deserve a goal.


# %%
def mark(ax):
    """Draw the boreholes and the well."""
    ax.plot(*zip(*boreholes, strict=True), "w^", markeredgecolor="k")
    ax.plot(580, 290, "co", markeredgecolor="k")


figure, axes = pyplot.subplots(2, 2, figsize=(11, 5.5), layout="constrained")
sdg.plots.mean(solution.flow, axes[0, 0]).set_title("mean head")
sdg.plots.mean(solution, axes[0, 1]).set_title("mean concentration")
sdg.plots.std(solution, axes[1, 0]).set_title("its standard deviation")
sdg.plots.density(tap, axes[1, 1]).axvline(limit, color="C3")
axes[1, 1].set_title("drinking water")
for ax in axes.flat[:3]:
    mark(ax)

# %%
risk_map, ax = pyplot.subplots(figsize=(7, 3.4), layout="constrained")
mark(sdg.plots.probability_above(solution, limit, ax))
ax.set_title(f"the chance of more than {limit} mg/m³")
if MPI.COMM_WORLD.rank == 0:
    figure.savefig("out/aquifer.png")
    risk_map.savefig("out/aquifer_risk.png")
