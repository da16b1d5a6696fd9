"""The layout of a saved solution, which docs/file-format.md describes."""

import json
from collections.abc import Mapping, Sequence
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
from ..results.in_time.frames import Frames
from ..results.result import Result
from .files import PathLike, as_path
from .hdf5 import get, get_share, reading, require, write_file
from .stored_basis import basis_arrays, describe_inputs, read_basis, version_needed
from .stored_flux import flux_arrays, read_flux
from .stored_goals import goal_arrays, read_goals
from .stored_outflow import condition_arrays, outflow_arrays, read_conditions, read_outflow

MESH_ARRAYS = ("mesh/points", "mesh/cells", "mesh/root", "mesh/corners")
SERIES_VERSION = 3  # An earlier reader would take its last time for a steady solution.

# By their paths: those that all ranks hold, and this rank's cells of the others.
type Arrays = tuple[dict[str, Any], dict[str, np.ndarray]]


def write(
    path: PathLike,
    solutions: Sequence[Result],
    extra: Mapping[str, Any] | None = None,
    flux: FluxModes | None = None,
    times: np.ndarray | None = None,
) -> None:
    """Save a solution or one for each time, with `extra` arrays and a flux (collective)."""
    *earlier, solution = solutions
    whole, spread = _stage_arrays(solution)
    whole |= {
        "/@format_version": version_needed(solution.basis) if times is None else SERIES_VERSION,
        **basis_arrays(solution.basis, describe_inputs(solution.basis)),
        **{f"history/{name}": solution.history[name] for name in COLUMNS},
        **({} if times is None else {"series/times": times}),
        **(extra or {}),
    }
    groups = {f"series/{k}/": _frame_arrays(frame) for k, frame in enumerate(earlier)}
    if solution.flow:
        groups["flow/"] = _stage_arrays(solution.flow)
    if flux:
        groups[""] = flux_arrays(flux)
    for prefix, (of_all_ranks, of_cells) in groups.items():
        whole |= {prefix + name: array for name, array in of_all_ranks.items()}
        spread |= {prefix + name: array for name, array in of_cells.items()}
    comm = solution.refined_mesh.comm
    write_file(as_path(path, comm), comm, whole, spread)


def _stage_arrays(solution: Result) -> Arrays:
    """Return those of a solution with its mesh, but without its basis and its history."""
    mesh = solution.refined_mesh
    root = mesh.root
    whole, spread = _frame_arrays(solution)
    whole |= {
        "description": np.frombuffer(json.dumps(_description(solution)).encode(), dtype=np.uint8),
        "jumps": solution.jumps.segments,
        "domain/points": root.points,
        "domain/cells": root.cells,
        "domain/cell_tags": root.cell_tags.values,
        "domain/facet_tags": root.facet_tags.values,
        **condition_arrays(root),
    }
    return whole, spread | dict(zip(MESH_ARRAYS, mesh.owned_share(), strict=True))


def _frame_arrays(solution: Result) -> Arrays:
    """Return those that change with time."""
    whole = {
        "error": np.array(astuple(solution.error), dtype=float),
        "norm": np.array(astuple(solution.norm), dtype=float),
        **outflow_arrays(solution.refined_mesh.root, solution.outflow),
        **goal_arrays(solution.goals),
        **({} if solution.storing is None else {"storing": solution.storing}),
    }
    return whole, {"coefficients": _swap_indices_and_cells(solution.coefficients)}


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


def read(path: PathLike, comm: MPI.Comm, root: RootMesh | None = None) -> Frames:
    """Return the attributes of what is stored, on `root` if that is known (collective)."""
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, not {comm!r}")
    with reading(as_path(path, comm), comm) as file:
        basis, modes = read_basis(file, read_description(file)["inputs"])
        shared = {"basis": basis, "history": _read_history(file["history"])}
        times = get(file, "series/times", float, None) if "series" in file else None
        earlier = [] if times is None else [file[f"series/{k}"] for k in range(len(times) - 1)]
        last = _Stage(file, [*earlier, file], comm, shared, modes, root)
        flow = _Stage(file["flow"], [file["flow"]], comm, shared, modes) if "flow" in file else None
    return Frames(last.on_mesh(), flow.on_mesh()[0] if flow else None, times)


class _Stage:
    """This rank's share of a solution in a group, with its frames. Reading does not communicate."""

    def __init__(
        self,
        group: h5py.Group,
        frames: Sequence[h5py.Group],
        comm: MPI.Comm,
        shared: dict[str, Any],
        modes: int,
        root: RootMesh | None = None,
    ) -> None:
        description = read_description(group)
        self._comm = comm
        self._root = root = root or read_root(group, description)
        self._mesh_arrays = _read_mesh(group, comm, root)
        degree = description["degree"]
        self._flux = read_flux(group, comm, degree, root.dim)
        jumps = get(group, "jumps", float, None, 2, root.dim)
        shared = shared | {
            "degree": degree,
            "jumps": Jumps(jumps, float(description["jump_radius"])),
            "converged": bool(description["converged"]),
            "reason": str(description["reason"]),
            "uncounted": tuple(map(str, description.get("uncounted", ()))),
        }
        shape = (len(group["mesh/cells"]), modes, simplex.basis_size(root.dim, degree))
        self._frames = [
            {
                **shared,
                "coefficients": get_share(frame, "coefficients", comm, float, *shape),
                "outflow": read_outflow(frame, root, modes),
                "storing": get(frame, "storing", float, modes) if "storing" in frame else None,
                "error": Error(*get(frame, "error", float, len(fields(Error))).tolist()),
                "norm": Error(*get(frame, "norm", float, len(fields(Error))).tolist()),
                "goals": read_goals(frame, description.get("goals", ()), shared["basis"], modes),
            }
            for frame in frames
        ]

    def on_mesh(self) -> list[dict[str, Any]]:
        """Return the attributes of each frame (collective)."""
        mesh = RefinedMesh(self._comm, self._root, *self._mesh_arrays)
        flux = self._flux
        if flux:
            flux = replace(flux, coefficients=mesh.distribute(flux.coefficients, axis=1))
        for frame in self._frames:
            modes = mesh.distribute(_swap_indices_and_cells(frame["coefficients"]), axis=1)
            frame |= {"refined_mesh": mesh, "coefficients": modes, "flux_source": flux}
        return self._frames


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
