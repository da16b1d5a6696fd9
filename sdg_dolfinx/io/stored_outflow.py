"""The fluxes in a saved solution, and the places of the conditions that their order depends on."""

import h5py
import numpy as np

from ..galerkin.balance.accounts import Accounts
from ..mesh.root import RootMesh
from ..mesh.tags import Tags
from .hdf5 import get, require


def outflow_arrays(root: RootMesh, outflow: np.ndarray) -> dict[str, np.ndarray]:
    """Return the arrays, by path."""
    on_boundary, others = np.split(outflow, [np.count_nonzero(root.exterior)], axis=1)
    arrays = {"outflow": on_boundary}
    if others.size:
        arrays["accounts"] = others
    return arrays


def condition_arrays(root: RootMesh) -> dict[str, np.ndarray]:
    """Return the arrays that say where the conditions are, by path."""
    arrays = {}
    if root.conditions is not None:
        arrays["domain/conditions"] = root.conditions.values
    if root.cuts is not None:
        arrays["domain/cuts"] = root.cuts.astype(np.uint8)
    return arrays


def read_conditions(
    file: h5py.File, names: dict[str, int], shape: tuple[int, ...]
) -> tuple[Tags | None, np.ndarray | None]:
    """Return the `conditions` and the `cuts` of the first mesh."""
    conditions = cuts = None
    if "domain/conditions" in file:
        conditions = Tags(get(file, "domain/conditions", np.int32, *shape), dict(names))
    if "domain/cuts" in file:
        cuts = get(file, "domain/cuts", np.uint8, *shape) > 0
    return conditions, cuts


def read_outflow(file: h5py.File, root: RootMesh, modes: int) -> np.ndarray:
    """Return the modes of the fluxes, (modes, columns)."""
    outflow = get(file, "outflow", float, modes, root.exterior.sum())
    if "accounts" not in file:
        return outflow
    outflow = np.hstack([outflow, get(file, "accounts", float, modes, None)])
    accounts = Accounts(root)
    widths = (accounts.in_zones.stop, accounts.flows.stop)
    require(outflow.shape[1] in widths, "the accounts do not fit the mesh")
    return outflow
