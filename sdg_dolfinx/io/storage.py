"""The layout of a saved solution, which docs/file-format.md describes."""

import json
from collections.abc import Mapping
from dataclasses import astuple, fields, replace
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from ..adapt.history import COLUMNS, ROW
from ..estimators.field_budget import Error
from ..flux.flux_modes import FluxModes
from ..mesh import simplex
from ..mesh.refined import RefinedMesh
from ..mesh.root import RootMesh
from ..mesh.tags import Tags
from ..problem.features.jumps import Jumps
from ..results.result import Result
from ..sampling.replica import owned_share
from .files import PathLike, as_path
from .hdf5 import get, get_share, reading, require, write_file
from .stored_basis import basis_arrays, describe_inputs, read_basis, version_needed
from .stored_flux import flux_arrays, read_flux
from .stored_goals import goal_arrays, read_goals
from .stored_outflow import outflow_arrays, read_conditions, read_outflow

MESH_ARRAYS = ("mesh/points", "mesh/cells", "mesh/root", "mesh/corners")


def write(
    path: PathLike,
    solution: Result,
    extra: Mapping[str, Any] | None = None,
    flux: FluxModes | None = None,
) -> None:
    """Save a solution, `extra` arrays that all ranks hold, and its flux (collective)."""
    mesh = solution.refined_mesh
    root = mesh.root
    description = _description(solution)
    whole = {
        "/@format_version": version_needed(solution.basis),
        "description": np.frombuffer(json.dumps(description).encode(), dtype=np.uint8),
        "error": np.array(astuple(solution.error), dtype=float),
        "norm": np.array(astuple(solution.norm), dtype=float),
        "jumps": solution.jumps.segments,
        **outflow_arrays(root, solution.outflow),
        "domain/points": root.points,
        "domain/cells": root.cells,
        "domain/cell_tags": root.cell_tags.values,
        "domain/facet_tags": root.facet_tags.values,
        **basis_arrays(solution.basis, description["inputs"]),
        **goal_arrays(solution.goals),
        **{f"history/{name}": solution.history[name] for name in COLUMNS},
        **(extra or {}),
    }
    spread = dict(zip(MESH_ARRAYS, owned_share(mesh), strict=True))
    spread["coefficients"] = _swap_indices_and_cells(solution.coefficients)
    if flux:
        of_all_ranks, of_cells = flux_arrays(flux)
        whole |= of_all_ranks
        spread |= of_cells
    write_file(as_path(path, mesh.comm), mesh.comm, whole, spread)


def _description(solution: Result) -> dict[str, Any]:
    """Return all that is not an array."""
    root = solution.refined_mesh.root
    return {
        "degree": solution.degree,
        "converged": solution.converged,
        "reason": solution.reason,
        "uncounted": solution.uncounted,
        "goals": [goal.name for goal in solution.goals],
        "jump_radius": solution.jumps.radius,
        "cell_tag_names": {name: int(tag) for name, tag in root.cell_tags.names.items()},
        "facet_tag_names": {name: int(tag) for name, tag in root.facet_tags.names.items()},
        "condition_names": root.conditions.names if root.conditions else {},
        "inputs": describe_inputs(solution.basis),
    }


def _swap_indices_and_cells(coefficients: np.ndarray) -> np.ndarray:
    """Memory holds (indices, cells, basis size); a file has cells first, as ranks share those."""
    return coefficients.transpose(1, 0, 2)


def read(path: PathLike, comm: MPI.Comm, root: RootMesh | None = None) -> dict[str, Any]:
    """Return the fields of a stored Solution, on `root` if that is known (collective)."""
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, not {comm!r}")
    with reading(as_path(path, comm), comm) as file:
        description = read_description(file)
        root = root or read_root(file, description)
        basis, modes = read_basis(file, description["inputs"])
        mesh_arrays = _read_mesh(file, comm, root)
        degree = description["degree"]
        shape = (len(file["mesh/cells"]), modes, simplex.basis_size(root.dim, degree))
        coefficients = get_share(file, "coefficients", comm, float, *shape)
        flux = read_flux(file, comm, degree, root.dim)
        jumps = get(file, "jumps", float, None, 2, root.dim)
        stored = {
            "degree": degree,
            "basis": basis,
            "outflow": read_outflow(file, root, modes),
            "jumps": Jumps(jumps, float(description["jump_radius"])),
            "error": Error(*get(file, "error", float, len(fields(Error))).tolist()),
            "norm": Error(*get(file, "norm", float, len(fields(Error))).tolist()),
            "history": _read_history(file["history"]),
            "converged": bool(description["converged"]),
            "reason": str(description["reason"]),
            "uncounted": tuple(map(str, description.get("uncounted", ()))),
            "goals": read_goals(file, description.get("goals", ()), basis, modes),
        }
    mesh = RefinedMesh(comm, root, *mesh_arrays)
    coefficients = mesh.distribute(_swap_indices_and_cells(coefficients), axis=1)
    if flux:
        flux = replace(flux, coefficients=mesh.distribute(flux.coefficients, axis=1))
    return stored | {"refined_mesh": mesh, "coefficients": coefficients, "flow": flux}


def read_description(file: h5py.File) -> dict[str, Any]:
    """Return all that is not an array."""
    return json.loads(get(file, "description", np.uint8, None).tobytes())


def read_root(file: h5py.File, description: dict[str, Any]) -> RootMesh:
    """Return the first mesh."""
    points = get(file, "domain/points", float, None, None)
    require(points.shape[1] in (2, 3), "the mesh is neither 2D nor 3D")
    cells = get(file, "domain/cells", np.int64, None, points.shape[1] + 1)
    require((cells >= 0) & (cells < len(points)), "a cell has a vertex that does not exist")
    cell_tags = get(file, "domain/cell_tags", np.int32, len(cells))
    facet_tags = get(file, "domain/facet_tags", np.int32, *cells.shape)
    return RootMesh(
        points,
        cells,
        Tags(cell_tags, description["cell_tag_names"]),
        Tags(facet_tags, description["facet_tag_names"]),
        *read_conditions(file, description.get("condition_names", {}), cells.shape),
    )


def _read_mesh(file: h5py.File, comm: MPI.Comm, root: RootMesh) -> tuple[np.ndarray, ...]:
    """Return this rank's share of the last mesh, as `RefinedMesh` takes it."""
    count = len(file["mesh/cells"])
    num_corners = root.dim + 1
    points = get_share(file, "mesh/points", comm, float, None, root.dim)
    cells = get_share(file, "mesh/cells", comm, np.int64, count, num_corners)
    root_cells = get_share(file, "mesh/root", comm, np.int64, count)
    require(count > 0 and np.isfinite(points), "the mesh is empty or not finite")
    exists = (cells >= 0) & (cells < len(file["mesh/points"]))
    require(exists, "a cell has a vertex that does not exist")
    distinct = np.diff(np.sort(cells, axis=1), axis=1) != 0
    require(distinct, "a cell has a vertex twice")
    has_root = (root_cells >= 0) & (root_cells < len(root.cells))
    require(has_root, "a cell lies outside the first mesh")
    corners = get_share(file, "mesh/corners", comm, float, count, num_corners, num_corners)
    return points, cells, root_cells, corners


def _read_history(group: h5py.Group) -> np.recarray:
    """Read the columns that this release knows; one that the file lacks is NaN, or 0."""
    history = np.zeros(len(group["step"]), ROW).view(np.recarray)
    for name in COLUMNS:
        if name in group:
            history[name] = get(group, name, ROW[name], len(history))
        elif ROW[name].kind == "f":
            history[name] = np.nan
    return history
