"""The record of a run: a NumPy record array with a row for each step.

It holds numbers only, so it keeps no mesh alive. `history.dofs`, `history["dofs"]` and
`history[-1].dofs` all work, and so does `pandas.DataFrame(history)`.
"""

import numpy as np

from ..estimators.estimate import Estimate
from ..estimators.field_budget import ETAS
from ..galerkin.approximation import Approximation

ROW = np.dtype(
    [(name, np.int64) for name in ("step", "cells", "spatial_dofs", "num_indices")]
    + [(name, np.int64) for name in ("num_variables", "dofs", "iterations")]
    + [(name, float) for name in ("seconds", "eta", *ETAS, "energy_norm", "error_mean")]
    + [(name, float) for name in ("error_std", "error_energy", "reference_error", "effectivity")]
    + [("samples", np.int64), ("solves", np.int64), ("error_goal", float)]
)
COLUMNS = tuple(ROW.names or ())


def empty() -> np.recarray:
    """Return the history of a run that has not begun."""
    return np.empty(0, ROW).view(np.recarray)


def extended(history: np.ndarray, estimate: Estimate, seconds: float) -> np.recarray:
    """Return a history with one more step. What the step lacks is NaN, or 0 (collective)."""
    u = estimate.approximation
    if isinstance(u, Approximation):
        sizes = {"num_variables": len(u.indices.variables), "iterations": u.iterations}
    else:
        sizes = {"num_variables": u.num_variables, "samples": u.num_samples}
    values = {
        **sizes,
        **estimate.budget.columns(),
        "step": len(history),
        "cells": u.space.mesh.num_cells,
        "spatial_dofs": u.space.num_dofs,
        "num_indices": u.num_dofs // u.space.num_dofs,
        "dofs": u.num_dofs,
        "solves": estimate.solves,
        "seconds": u.space.mesh.comm.bcast(seconds),
    }
    row = tuple(values.get(name, np.nan if ROW[name].kind == "f" else 0) for name in COLUMNS)
    return np.array([*history.tolist(), row], ROW).view(np.recarray)


def compared(history: np.recarray, errors: np.ndarray) -> np.recarray:
    """Return a history with the reference errors of its last steps."""
    history = history.copy()
    history.reference_error[-len(errors) :] = errors
    with np.errstate(divide="ignore", invalid="ignore"):
        history.effectivity = history.eta / history.reference_error
    return history
