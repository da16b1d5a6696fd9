"""The site in FloPy. `modflow.run` starts this in the environment that has it.

The flow is solved once, and handed to the transport in a file. That has central differences, as
upstream weighting needs far finer cells. A run rewrites only the files that depend on the field.
"""

import sys
import time
from pathlib import Path

import numpy as np
from flopy import mf6

from . import site

FOREVER = 1e12  # One step of this length gives the steady state, with the decay.


def simulation(folder, duration, steps, **solver):
    program = Path(sys.executable).with_name("mf6")
    made = mf6.MFSimulation(sim_ws=folder, exe_name=program, verbosity_level=0)
    mf6.ModflowTdis(made, perioddata=[(duration, steps, 1)])
    mf6.ModflowIms(made, outer_maximum=50, inner_maximum=300, **solver)
    return made


def grid(shape):
    """Rows run along y, and columns along x."""
    h = site.SIZE[0] / shape[0]
    return {"ncol": shape[0], "nrow": shape[1], "delr": h, "delc": h, "top": 1, "botm": 0}


def flow_model(folder, shape):
    solver = {"outer_dvclose": 1e-5, "inner_dvclose": 1e-6, "relaxation_factor": 0.97}
    model = mf6.ModflowGwf(simulation(folder, 1, 1, **solver), modelname="flow", save_flows=True)
    mf6.ModflowGwfdis(model, **grid(shape))
    mf6.ModflowGwfic(model, strt=site.DROP / 2)
    mf6.ModflowGwfnpf(model, save_specific_discharge=True, save_saturation=True)
    mf6.ModflowGwfghb(model, stress_period_data=ends(np.ones(shape)))
    mf6.ModflowGwfoc(model, budget_filerecord="flow.bud", saverecord=[("BUDGET", "ALL")])
    return model


def ends(K):
    """Return the heads at both ends, each behind the conductance of half a cell."""
    columns = {0: site.DROP, len(K) - 1: 0.0}
    return [((0, j, i), head, 2 * k) for i, head in columns.items() for j, k in enumerate(K[i])]


def plume_model(folder, shape, steps):
    solver = {"outer_dvclose": 1e-5, "inner_dvclose": 1e-6, "linear_acceleration": "bicgstab"}
    made = simulation(folder, site.TIMES[-1] if steps else FOREVER, steps or 1, **solver)
    model = mf6.ModflowGwt(made, modelname="plume")
    mf6.ModflowGwtdis(model, **grid(shape))
    mf6.ModflowGwtic(model, strt=0)
    mf6.ModflowGwtfmi(model, packagedata=[("GWFBUDGET", "../flow/flow.bud")])
    mf6.ModflowGwtadv(model, scheme="central")
    mf6.ModflowGwtdsp(model, alh=site.ALONG, ath1=site.ACROSS)
    decay = site.REACTION / site.POROSITY
    mf6.ModflowGwtmst(model, porosity=site.POROSITY, first_order_decay=True, decay=decay)
    mf6.ModflowGwtssm(model)
    h = site.SIZE[0] / shape[0]
    spill = np.mgrid[site.cells_of(site.SOURCE, h)].reshape(2, -1).T
    mf6.ModflowGwtsrc(model, stress_period_data=[((0, j, i), site.LEAK * h * h) for i, j in spill])
    saved = [("CONCENTRATION", "FREQUENCY", steps // len(site.TIMES) or 1)]
    mf6.ModflowGwtoc(model, concentration_filerecord="plume.ucn", saverecord=saved)
    return model


def receptor(flow, plume, field):
    """Return its concentration at each saved time, or None if MODFLOW fails."""
    K = site.MEDIAN * np.exp(field)
    flow.npf.k.set_data({"filename": "k.bin", "binary": True, "data": K.T[None].copy()})
    flow.ghb.stress_period_data.set_data({0: ends(K)})
    flow.npf.write()
    flow.ghb.write()
    if not all(model.simulation.run_simulation(silent=True)[0] for model in (flow, plume)):
        return None
    cells = site.cells_of(site.RECEPTOR, site.SIZE[0] / len(K))
    with plume.output.concentration() as saved:
        return [u[0].T[cells].mean() for u in saved.get_alldata()]


def main(folder, steps):
    fields = np.load(folder / "fields.npy")
    flow = flow_model(folder / "flow", fields.shape[1:])
    plume = plume_model(folder / "plume", fields.shape[1:], steps)
    for model in (flow, plume):
        model.simulation.write_simulation(silent=True)
    values = np.full((len(fields), len(site.TIMES) if steps else 1), np.nan)
    seconds = []
    for k, field in enumerate(fields):
        start = time.perf_counter()
        found = receptor(flow, plume, field)
        seconds.append(time.perf_counter() - start)
        if found is None:
            break
        values[k] = found
    np.savez(folder / "results.npz", values=values, seconds=seconds)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
