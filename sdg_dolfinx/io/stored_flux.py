"""The flux field of a saved solution: the group `flux_field` of a file."""

import json
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from ..flux.flux_modes import FluxModes
from ..mesh import simplex
from ..results.basis import Polynomials
from .hdf5 import get, get_share
from .stored_basis import basis_arrays, describe_inputs, read_basis

GROUP = "flux_field"


def flux_arrays(modes: FluxModes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the arrays that all ranks hold, and this rank's cells of the others."""
    basis = Polynomials(modes.chaos)
    described = describe_inputs(basis)
    whole = basis_arrays(basis, described) | {
        "description": np.frombuffer(json.dumps({"inputs": described}).encode(), dtype=np.uint8),
        "misfit": np.array([modes.misfit, modes.tolerance]),
    }
    spread = {f"{GROUP}/coefficients": modes.coefficients.swapaxes(0, 1)}
    return {f"{GROUP}/{name}": array for name, array in whole.items()}, spread


def read_flux(file: h5py.File, comm: MPI.Comm, degree: int, dim: int) -> FluxModes | None:
    """Return the flux on this rank's share of the cells of the file, if it holds one."""
    if GROUP not in file:
        return None
    group = file[GROUP]
    described = json.loads(get(group, "description", np.uint8, None).tobytes())["inputs"]
    basis, modes = read_basis(group, described)
    shape = (len(file["mesh/cells"]), modes, simplex.basis_size(dim, degree), dim)
    coefficients = get_share(group, "coefficients", comm, float, *shape)
    misfit, tolerance = get(group, "misfit", float, 2).tolist()
    return FluxModes(basis.chaos, coefficients.swapaxes(0, 1), misfit, tolerance)
