"""The record of a run: a NumPy record array with a row for each step.

It holds numbers only, so it keeps no mesh alive. `history.dofs`, `history["dofs"]` and
`history[-1].dofs` all work, and so does `pandas.DataFrame(history)`.
"""

import numpy as np

from ..estimators.estimate import Errors
from ..galerkin.approximation import Approximation
from ..sampling.ensemble import Ensemble

COUNTS = ("step", "cells", "spatial_dofs", "num_indices", "num_variables", "dofs", "iterations")
MEASURES = (
    *("seconds", "eta", "eta_h", "eta_theta", "eta_q", "eta_z", "energy_norm"),
    *("error_mean", "error_std", "error_energy", "reference_error", "effectivity"),
)
ROW = np.dtype(
    [(name, np.int64) for name in COUNTS]
    + [(name, float) for name in MEASURES]
    + [("samples", np.int64), ("solves", np.int64), ("error_goal", float)]
)
COLUMNS = tuple(ROW.names or ())


def empty() -> np.recarray:
    """Return the history of a run that has not begun."""
    return np.empty(0, ROW).view(np.recarray)


def extended(
    history: np.ndarray, u: Approximation | Ensemble, found: Errors, seconds: float, solves: int
) -> np.recarray:
    """Return a history with one more step, which took some `solves` at given ξ (collective)."""
    if isinstance(u, Ensemble):
        sizes = {"num_variables": sum(u.design.terms.values()), "samples": len(u.weights)}
    else:
        sizes = {"num_variables": len(u.indices.variables), "iterations": u.iterations}
    values = dict.fromkeys(COLUMNS, 0.0) | sizes
    values |= {
        "step": len(history),
        "cells": u.space.mesh.num_cells,
        "spatial_dofs": u.space.num_dofs,
        "num_indices": u.num_dofs // u.space.num_dofs,
        "dofs": u.num_dofs,
        "solves": solves,
        "seconds": u.space.mesh.comm.bcast(seconds),
        "eta": found.eta,
        "eta_h": found.eta_h,
        "eta_theta": found.eta_theta,
        "eta_q": found.eta_q,
        "eta_z": found.eta_z,
        "energy_norm": found.norm.energy,
        "error_mean": found.error.mean,
        "error_std": found.error.std,
        "error_energy": found.error.energy,
        "error_goal": found.goals.worst if found.goals else np.nan,
        "reference_error": np.nan,
        "effectivity": np.nan,
    }
    row = tuple(values[name] for name in COLUMNS)
    return np.array([*history.tolist(), row], ROW).view(np.recarray)


def without_field_errors(history: np.recarray) -> np.recarray:
    """Return a history without what the loop of a run with goals has kept in their place."""
    history = history.copy()
    for name in ("error_mean", "error_std", "error_energy", "energy_norm"):
        history[name][~np.isnan(history.error_goal)] = np.nan
    return history


def compared(history: np.recarray, errors: np.ndarray) -> np.recarray:
    """Return a history with the reference errors of its last steps."""
    history = history.copy()
    history.reference_error[-len(errors) :] = errors
    with np.errstate(divide="ignore", invalid="ignore"):
        history.effectivity = history.eta / history.reference_error
    return history
