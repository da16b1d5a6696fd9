# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # From boreholes to the risk at the waterworks
#
# A spill leaks into a sandy aquifer that drains to a river. A waterworks pumps from it, 220 m
# downstream and a little to the side. The conductivity is known at six boreholes only. How likely
# is it that the drinking water exceeds its limit, and what should be measured next?
#
# Lengths are in metres, times in days, and concentrations in g/m³. Rates are per metre of depth.

# %%
from pathlib import Path

from mpi4py import MPI

import chaospy
from matplotlib import pyplot

import sdg_dolfinx as sdg

here = Path(globals().get("__file__", "")).parent  # A notebook runs in its own folder.

# %% [markdown]
# ## The conductivity
#
# `meshes/aquifer.geo` shows the site from above, and names its parts. The conductivity $K$ is
# lognormal, and takes the values that were found in the boreholes. Its ten leading terms are the
# model here; without `terms`, the solver would take as many as it needs.

# %%
mesh, zones, sides = sdg.read_mesh(here / "meshes/aquifer.msh")
boreholes = [(60, 100), (90, 170), (150, 40), (280, 100), (330, 30), (350, 160)]
found = (boreholes, [9.0, 6.5, 16.0, 13.0, 11.0, 7.0])
covariance = sdg.Gaussian(length=(150, 100))
K = sdg.lognormal_field(
    mesh, covariance, median=10, log_std=0.5, terms=10, measurements=found, name="conductivity"
)
site = sdg.preview(mesh, K).plot()

# %% [markdown]
# ## The flow
#
# Darcy's law $q = -K\nabla h$ and $\nabla\cdot q = w$ give the head $h$ and the flux of water $q$.
# The wells take 2.5 m³ a day from their 400 m². The flux is a gradient, so the tolerance is set for
# the energy norm.

# %%
w = {"wells": -2.5 / 400, "spill": 0, "sand": 0}
h = [sdg.Dirichlet(2.0, "upstream"), sdg.Dirichlet(0.0, "river")]
darcy = sdg.ConvectionDiffusion(
    mesh, diffusion=K, source=w, bcs=h, cell_tags=zones, facet_tags=sides
)
flow = sdg.solve(darcy, target="energy", rtol=0.01)

# %% [markdown]
# ## The plume
#
# The flux is now a random datum, in the variables of $K$. It carries and disperses the solute:
#
# $$-\nabla\cdot(D(q)\nabla u) + q\cdot\nabla u = f, \qquad u = 0 \text{ upstream}.$$
#
# The leak $f$ is uncertain too.

# %%
q = flow.flux_field
leak = sdg.parameter(chaospy.Gamma(25, scale=0.002), name="leak")  # 0.05 ± 0.01 g/m³ a day.
transport = sdg.ConvectionDiffusion(
    flow.mesh,
    diffusion=sdg.dispersion(q, longitudinal=15, transverse=2, molecular=1e-4),
    velocity=q,
    source={"spill": leak, "wells": 0, "sand": 0},
    bcs=[sdg.Dirichlet(0.0, "upstream")],
    cell_tags=flow.cell_tags,
    facet_tags=flow.facet_tags,
)

# %% [markdown]
# ## The risk
#
# The drinking water has the mean concentration of the well field. It and the risk that it exceeds
# 3 g/m³ are the goals: the tolerance is on them, and they come with their relative errors. Those
# leave out the error of the flow.

# %%
water = sdg.Integral(1 / 400, "wells")
goals = [water, sdg.Probability(water, above=3.0)]
solution = sdg.solve(transport, target=goals, rtol=0.01, atol=0.003)  # The risk needs only `atol`.
tap, risk = solution.goals

# %% [markdown]
# Triangles mark the boreholes, and a square the wells.
# The Sobol indices say what to measure next: the conductivity, or the leak.

# %%
figure, axes = pyplot.subplots(2, 2, figsize=(11, 5.5), layout="constrained")
sdg.plots.mean(solution, axes[0, 0]).plot(*zip(*boreholes, strict=True), "w^")
sdg.plots.std(solution, axes[0, 1]).plot(280, 80, "ws")
sdg.plots.density(tap, axes[1, 0]).axvline(3.0, color="C3")
sdg.plots.sobol(tap, axes[1, 1]).set_title("drinking water")

# %%
solution.write("out/aquifer.pvd")  # For ParaView.
if MPI.COMM_WORLD.rank == 0:
    print(f"drinking water: {tap}\nrisk: {risk}")
    site.savefig("out/aquifer_conductivity.png")
    figure.savefig("out/aquifer.png")
