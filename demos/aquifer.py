# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # From a gmsh mesh to an exceedance probability
#
# A spill leaks into a sandy aquifer that drains to a river. Beneath it, under a layer of silt, lies
# gravel from which a waterworks draws. But the silt has a window. How likely is it that the
# drinking water exceeds its limit, and which uncertainty matters most?
#
# Lengths are in metres, times in days, and concentrations in g/m³.

# %%
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import chaospy
import dolfinx.fem.petsc
import ufl
from dolfinx import fem
from matplotlib import pyplot

import sdg_dolfinx as sdg

comm = MPI.COMM_WORLD
here = Path(globals().get("__file__", "")).parent  # A notebook runs in its own folder.
Path("out").mkdir(exist_ok=True)

# %% [markdown]
# ## The mesh
#
# `meshes/aquifer.geo` describes a vertical section, and names its layers and boundaries.
# `read_mesh` returns a DOLFINx mesh, and tags that know those names.

# %%
mesh, cell_tags, facet_tags = sdg.read_mesh(here / "meshes/aquifer.msh", comm)
layers, boundaries = cell_tags.names, facet_tags.names
layers, boundaries

# %% [markdown]
# ## The flow, in plain DOLFINx
#
# Darcy's law $q = -K\nabla h$ and $\nabla\cdot q = 0$ give the flux of water $q$ and the head $h$.
# The head is $h_D$ upstream, at the river and at the waterworks, and $q\cdot n = 0$ on the rest. In
# mixed form, for all $r$ and $k$,
#
# $$\int K^{-1} q\cdot r - h\,\nabla\cdot r - k\,\nabla\cdot q \,\mathrm dx
# = -\int h_D\, r\cdot n \,\mathrm ds.$$
#
# With Raviart–Thomas elements $q$ is exactly free of divergence, so that transport conserves mass.


# %%
def conductivity(mesh, cell_tags):
    K = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="conductivity")
    for name, value in {"sand": 10, "spill": 10, "silt": 0.05, "gravel": 30}.items():
        K.x.array[cell_tags.find(layers[name])] = value
    return K


K = conductivity(mesh, cell_tags)
heads = {"upstream": 1.0, "river": 0.3, "waterworks": 0.0}

elements = [basix.ufl.element("RT", "triangle", 2), basix.ufl.element("DG", "triangle", 1)]
W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
(q, h), (r, k) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
n, ds = ufl.FacetNormal(mesh), ufl.Measure("ds", mesh, subdomain_data=facet_tags)
a = (ufl.dot(q, r) / K - h * ufl.div(r) - k * ufl.div(q)) * ufl.dx
L = sum(-head * ufl.dot(r, n) * ds(boundaries[name]) for name, head in heads.items())

Q, _ = W.sub(0).collapse()
sealed = fem.locate_dofs_topological((W.sub(0), Q), 1, facet_tags.find(boundaries["sealed"]))
darcy = dolfinx.fem.petsc.LinearProblem(
    a,
    L,
    bcs=[fem.dirichletbc(fem.Function(Q), sealed, W.sub(0))],
    petsc_options={
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "ksp_error_if_not_converged": True,
    },
    petsc_options_prefix="darcy_",
)
flow = darcy.solve().sub(0).collapse()
pumped = comm.allreduce(
    fem.assemble_scalar(fem.form(ufl.dot(flow, n) * ds(boundaries["waterworks"])))
)

# %% [markdown]
# ## The transport
#
# The concentration solves
#
# $$-\nabla\cdot(D\nabla u) + q\cdot\nabla u = f, \qquad u = 0 \text{ upstream},$$
#
# and leaves freely with the water. The dispersion $D = \bar D z$ has a mean $\bar D$ for each
# layer. The field $z$ has the mean 1, the standard deviation 0.15 and a Matérn covariance that, as
# in sediments, reaches further along the layers than across them. The solver takes as many of its
# terms as it needs. The source $f$ is zero outside the spill, and gamma distributed in it.

# %%
covariance = sdg.Matern(length=(60, 15), smoothness=2.5)
z = sdg.karhunen_loeve(mesh, covariance, mean=1.0, std=0.15, name="dispersion")
leak = sdg.parameter(chaospy.Gamma(100, scale=0.001), name="leak")  # 0.1 ± 0.01 g/m³ a day.

problem = sdg.ConvectionDiffusion(
    mesh,
    diffusion=z * {"sand": 0.01, "spill": 0.01, "silt": 0.001, "gravel": 0.03},
    velocity=flow,
    source={"spill": leak, "sand": 0, "silt": 0, "gravel": 0},
    bcs=[sdg.Dirichlet(0.0, "upstream")],
    cell_tags=cell_tags,
    facet_tags=facet_tags,
)
solution = sdg.solve(problem, rtol=5e-3)
solution

# %% [markdown]
# Part of the plume sinks through the window. The tags follow the mesh as it is refined, so they can
# show the layers.

# %%
refined = conductivity(solution.mesh, solution.cell_tags)
figure, axes = pyplot.subplots(2, 2, figsize=(12, 4), layout="constrained")
sdg.plots.field(solution, refined, axes[0, 0], cmap="YlGnBu")
sdg.plots.mesh(solution, axes[0, 1])
sdg.plots.mean(solution, axes[1, 0])
sdg.plots.std(solution, axes[1, 1])
if comm.rank == 0:
    figure.savefig("out/aquifer.png")

# %% [markdown]
# ## The drinking water
#
# Its concentration is the flux of contaminant over the flux of water:
#
# $$c = \int_\text{waterworks} (q u - D\nabla u)\cdot n \,\mathrm ds \Big/
# \int_\text{waterworks} q\cdot n \,\mathrm ds.$$

# %%
limit = 0.5
tap = solution.flux("waterworks") / pumped
risk = tap.probability_above(limit)
if comm.rank == 0:
    print(f"drinking water: {tap.mean:.3f} ± {tap.std:.3f} g/m³")
    print(f"above {limit} g/m³ with probability {risk:.3f}")

# %% [markdown]
# The Sobol indices say what to measure. For the drinking water it is the leak. At a well on the
# fringe of the plume it is the dispersion, so that well would tell little about the leak.

# %%
well = solution.at([40, 28])
figure, axes = pyplot.subplots(1, 3, figsize=(11, 3), layout="constrained")
sdg.plots.density(tap, axes[0]).axvline(limit, color="C3")
sdg.plots.sobol(tap, axes[1]).set_title("drinking water")
sdg.plots.sobol(well, axes[2]).set_title("well at (40, 28)")
if comm.rank == 0:
    figure.savefig("out/aquifer_risk.png")

# %% [markdown]
# ## The balance
#
# In every outcome, all that leaks from the 32 m² of the spill must leave the section.

# %%
if comm.rank == 0:
    for name in ("waterworks", "river", "upstream", None):
        flux = solution.flux(name)
        print(f"{name or 'in all':>10}: {flux.mean:.4f} ± {flux.std:.4f} g/m a day")

# %%
solution.write("out/aquifer.pvd")  # For ParaView.
