"""The layout of a saved solution, which docs/file-format.md describes."""

import json
from collections.abc import Mapping
from dataclasses import astuple
from itertools import pairwise
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from ..adapt.history import ROW
from ..chaos.indices import IndexSet
from ..chaos.laws import Law
from ..chaos.polynomials import Chaos
from ..chaos.quantiles import Quantiles, Tabulated, quantiles
from ..chaos.random_input import RandomInput
from ..estimators.estimate import Error
from ..mesh import simplex
from ..mesh.refined import RefinedMesh
from ..mesh.root import RootMesh
from ..mesh.tags import Tags
from ..problem.jumps import Jumps
from ..results.result import Result
from .files import PathLike, as_path
from .hdf5 import get, get_share, reading, require, write_file
from .recipes import build, recipe_of


def write(path: PathLike, solution: Result, extra: Mapping[str, Any] | None = None) -> None:
    """Save a solution, and `extra` arrays that all ranks hold (collective)."""
    mesh, root, sparse = solution.refined_mesh, solution.refined_mesh.root, solution.indices.sparse
    degrees = Chaos(solution.inputs, solution.indices).degrees
    description = {
        "degree": solution.degree,
        "converged": solution.converged,
        "reason": solution.reason,
        "jump_radius": solution.jumps.radius,
        "cell_tag_names": {name: int(tag) for name, tag in root.cell_tags.names.items()},
        "facet_tag_names": {name: int(tag) for name, tag in root.facet_tags.names.items()},
        "inputs": [
            {"name": s.name, "terms": len(s.variables), "distribution": recipe_of(s.law)}
            for s in solution.inputs
        ],
    }
    whole = {
        "description": np.frombuffer(json.dumps(description).encode(), dtype=np.uint8),
        "error": np.array(astuple(solution.error), dtype=float),
        "norm": np.array(astuple(solution.norm), dtype=float),
        "jumps": solution.jumps.segments,
        "outflow": solution.outflow,
        "domain/points": root.points,
        "domain/cells": root.cells,
        "domain/cell_tags": root.cell_tags.values,
        "domain/facet_tags": root.facet_tags.values,
        "indices/offsets": np.cumsum([0, *map(len, sparse)]),
        "indices/variables": np.array([v for index in sparse for v in index], dtype=np.int64),
        **{f"history/{name}": solution.history[name] for name in ROW.names or ()},
        **(extra or {}),
    }
    for k, source in enumerate(solution.inputs):
        degree = degrees[source.variables].max(initial=1)
        whole[f"inputs/{k}/recurrence"] = source.law.recurrence(degree)
        if description["inputs"][k]["distribution"] is None:  # type: ignore[index]
            table = quantiles(source.law)
            kind = "atoms" if table.discrete else "quantiles"
            whole[f"inputs/{k}/{kind}"] = np.array([table.scores, table.values])

    geometry, owned = mesh.dolfinx_mesh.geometry, slice(mesh.num_owned)
    nodes, cells = geometry.index_map(), geometry.dofmaps[0][owned]
    spread = {
        "mesh/points": geometry.x[: nodes.size_local, : mesh.dim],
        "mesh/cells": nodes.local_to_global(cells.ravel()).reshape(cells.shape),
        "mesh/root": mesh.root_cells[owned].astype(np.int64),
        "mesh/corners": mesh.corners[owned],
        "coefficients": solution.coefficients.transpose(1, 0, 2),
    }
    write_file(as_path(path, mesh.comm), mesh.comm, whole, spread)


def read(path: PathLike, comm: MPI.Comm, root: RootMesh | None = None) -> dict[str, Any]:
    """Return the fields of a stored Solution, on `domain` if that is known (collective)."""
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, not {comm!r}")
    with reading(as_path(path, comm), comm) as file:
        description = read_description(file)
        root = root or read_root(file, description)
        inputs = _read_inputs(file, description)
        indices = _read_indices(file, sum(len(source.variables) for source in inputs))
        mesh = _read_mesh(file, comm, root)
        degree = description["degree"]
        shape = (len(file["mesh/cells"]), len(indices), simplex.basis_size(root.dim, degree))
        coefficients = get_share(file, "coefficients", comm, float, *shape)
        jumps = get(file, "jumps", float, None, 2, root.dim)
        fields = {
            "degree": degree,
            "indices": indices,
            "inputs": inputs,
            "outflow": get(file, "outflow", float, len(indices), root.exterior.sum()),
            "jumps": Jumps(jumps, float(description["jump_radius"])),
            "error": Error(*get(file, "error", float, 3).tolist()),
            "norm": Error(*get(file, "norm", float, 3).tolist()),
            "history": _read_history(file["history"]),
            "converged": bool(description["converged"]),
            "reason": str(description["reason"]),
        }
    refined = RefinedMesh(comm, root, *mesh)
    coefficients = refined.distribute(coefficients.transpose(1, 0, 2), axis=1)
    return fields | {"refined_mesh": refined, "coefficients": coefficients}


def read_description(file: h5py.File) -> dict[str, Any]:
    """Return all that is not an array."""
    return json.loads(get(file, "description", np.uint8, None).tobytes())


def read_root(file: h5py.File, description: dict[str, Any]) -> RootMesh:
    """Return the first mesh."""
    points = get(file, "domain/points", float, None, None)
    require(points.shape[1] in (2, 3), "the mesh is neither 2D nor 3D")
    cells = get(file, "domain/cells", np.int64, None, points.shape[1] + 1)
    require((cells >= 0) & (cells < len(points)), "a cell has a vertex that does not exist")
    tags = (
        Tags(get(file, f"domain/{kind}_tags", np.int32, *shape), description[f"{kind}_tag_names"])
        for kind, shape in (("cell", cells.shape[:1]), ("facet", cells.shape))
    )
    return RootMesh(points, cells, *tags)


def _read_mesh(file: h5py.File, comm: MPI.Comm, root: RootMesh) -> tuple[np.ndarray, ...]:
    """Return this rank's share of the last mesh, as `RefinedMesh` takes it."""
    count, corners = len(file["mesh/cells"]), root.dim + 1
    points = get_share(file, "mesh/points", comm, float, None, root.dim)
    cells = get_share(file, "mesh/cells", comm, np.int64, count, corners)
    root_cells = get_share(file, "mesh/root", comm, np.int64, count)
    require(count > 0 and np.isfinite(points), "the mesh is empty or not finite")
    exists = (cells >= 0) & (cells < len(file["mesh/points"]))
    require(exists, "a cell has a vertex that does not exist")
    require(np.diff(np.sort(cells, axis=1), axis=1), "a cell has a vertex twice")
    require(
        (root_cells >= 0) & (root_cells < len(root.cells)), "a cell lies outside the first mesh"
    )
    return (
        points,
        cells,
        root_cells,
        get_share(file, "mesh/corners", comm, float, count, corners, corners),
    )


def _read_inputs(file: h5py.File, description: dict[str, Any]) -> tuple[RandomInput, ...]:
    inputs, start = [], 0
    for k, entry in enumerate(description["inputs"]):
        group = file[f"inputs/{k}"]
        recurrence = get(group, "recurrence", float, 2, None)
        if entry["distribution"] is None:
            discrete = "atoms" in group
            scores, values = get(group, "atoms" if discrete else "quantiles", float, 2, None)
            distribution = Tabulated(Quantiles(scores, values, discrete), recurrence)
        else:
            distribution = build(entry["distribution"])
        variables = range(start, start := start + entry["terms"])
        inputs.append(RandomInput(entry["name"], variables, Law(distribution, recurrence)))
    return tuple(inputs)


def _read_indices(file: h5py.File, num_variables: int) -> IndexSet:
    variables = get(file, "indices/variables", np.int64, None)
    require((variables >= 0) & (variables < num_variables), "an index has an unknown variable")
    offsets = get(file, "indices/offsets", np.int64, None)
    sparse = tuple(tuple(sorted(variables[low:high].tolist())) for low, high in pairwise(offsets))
    indices = IndexSet.from_sparse(sparse, num_variables)
    require(indices.sparse == sparse, "the index set is not downward closed")
    return indices


def _read_history(group: h5py.Group) -> np.recarray:
    """Read the columns that this release knows; one that the file lacks is NaN, or 0."""
    history = np.zeros(len(group["step"]), ROW).view(np.recarray)
    for name in ROW.names or ():
        if name in group:
            history[name] = get(group, name, ROW[name], len(history))
        elif ROW[name].kind == "f":
            history[name] = np.nan
    return history
