# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Calibrating two inputs
#
# A solute enters a channel of speed $b = 1$, spreads with the dispersion $a$, and decays at the
# rate $c$:
#
# $$-a\Delta u + b\,\partial_x u + c u = 0, \qquad u = 1 \text{ at the inlet}.$$
#
# Both $a$ and $c$ are known only roughly. Four wells narrow them down.

# %%
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from matplotlib import pyplot
from scipy import optimize, stats

import sdg_dolfinx as sdg

comm = MPI.COMM_WORLD
Path("out").mkdir(exist_ok=True)

mesh = dolfinx.mesh.create_rectangle(comm, [(0, 0), (1, 0.25)], (8, 2))
problem = sdg.ConvectionDiffusion(
    mesh,
    diffusion=sdg.parameter(stats.uniform(0.05, 0.45), name="dispersion"),
    velocity=(1, 0),
    reaction=sdg.parameter(stats.uniform(0.5, 2.5), name="decay"),
    bcs=[sdg.Dirichlet(1, lambda x: np.isclose(x[0], 0))],
)

# %% [markdown]
# ## The model
#
# `forward_model` adapts one mesh to the wells, for the whole range of the inputs. Each call then
# solves on it, and the gradient comes from one adjoint solve for each well.

# %%
wells = np.array([0.2, 0.45, 0.7, 0.95])
model = sdg.forward_model(problem, [sdg.PointValue([x, 0.1]) for x in wells], rtol=0.002)
solution = model.solution

# %% [markdown]
# ## The fit
#
# The measurements are the closed form for $a = 0.2$ and $c = 1.5$, rounded to three decimals. The
# gradient at the optimum turns their error into that of the inputs.

# %%
measured = np.array([0.786, 0.582, 0.438, 0.360])
noise = 0.001
fit = optimize.least_squares(
    lambda xi: (model(xi) - measured) / noise,
    x0=[0.4, 2.5],
    jac=lambda xi: model.gradient(xi) / noise,
    bounds=([0.05, 0.5], [0.5, 3.0]),
)
errors = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
if comm.rank == 0:
    for source, value, error in zip(model.inputs, fit.x, errors, strict=True):
        print(f"{source.name}: {value:.3f} ± {error:.3f}")
    print(f"in {model.solves} solves")

# %%
ax = sdg.plots.line(solution, (0, 0.1), (1, 0.1))
ax.plot(wells, measured, "ko", markerfacecolor="none", markersize=9, label="measured")
ax.plot(wells, model(fit.x), "C3x", label="calibrated")
ax.set_title("the range before calibration, and the fit")
ax.legend()
if comm.rank == 0:
    pyplot.savefig("out/calibration.png")
