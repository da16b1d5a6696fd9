"""Keeps the last finished step of a run on disk, and takes the run up again from there."""

import h5py
import numpy as np

from ..fields.numbering import spread
from ..galerkin.approximation import Approximation
from ..galerkin.system import SpatialSystem
from ..mesh.root import RootMesh
from ..results.result import Result
from . import storage
from .files import PathLike, as_path, require_writable
from .fingerprint import Fingerprint, agree, fingerprint
from .hdf5 import FormatError, get, reading

SPACINGS = 8  # Of floating-point numbers, by which a vertex of the same mesh may differ.
WORDS = {  # What messages call the data that users do not name as the code does.
    "dirichlet": "Dirichlet values",
    "robin": "Robin coefficients",
    "flux": "Neumann or Robin values",
}


class Checkpoint:
    """The checkpoint file of one problem. Making one, and both methods, are collective.

    Args:
        path: The file, which need not exist. `load` opens it too.
        start: What `discretise` returned for the problem.

    Raises:
        OSError: The folder is not writable.
        ValueError: The file is no checkpoint of this problem and degree. It is left untouched.
    """

    def __init__(self, path: PathLike, start: Approximation) -> None:
        if not isinstance(start, Approximation):
            raise TypeError(f"start must come from `discretise`, not be {type(start).__name__}")
        self._problem = start.space.problem
        self._options = start.space.options
        comm = self._problem.comm
        self._path = as_path(path, comm, "checkpoint")
        require_writable(self._path, comm)
        self._fingerprint = fingerprint(start.space)
        if self._exists():
            self._require_same_problem()

    def resume(self) -> tuple[Approximation, np.recarray] | None:
        """Return the stored step's solution and the history up to it, or None if there is none."""
        if not self._exists():
            return None
        problem = self._problem
        stored = storage.read(self._path, problem.comm, problem.root)
        space = SpatialSystem(problem, stored["refined_mesh"], self._options)
        indices = spread(problem.variables, stored["inputs"], stored["indices"])
        history = stored["history"]
        iterations = int(history.iterations[-1]) if len(history) else 0
        return Approximation(space, indices, stored["coefficients"], iterations), history

    def save(self, solution: Result) -> None:
        """Replace the stored step; whatever happens, the file holds this one or the one before."""
        marks = {f"fingerprint/{name}": rows for name, rows in self._fingerprint.items()}
        storage.write(self._path, solution, marks)

    def _exists(self) -> bool:
        return self._problem.comm.bcast(self._path.exists())

    def _require_same_problem(self) -> None:
        advice = "; give another path, or delete the file to start afresh"
        with reading(self._path, self._problem.comm) as file:
            if "fingerprint" not in file:
                raise FormatError(f"{self._path} is a saved solution, not a checkpoint{advice}")
            stored = storage.read_root(file, storage.read_description(file))
            differences = _mesh_differences(self._problem.root, stored)
            if not differences:
                differences = _data_differences(self._fingerprint, file["fingerprint"])
            if differences:
                raise FormatError(
                    f"{self._path} is the checkpoint of a different problem "
                    f"(it differs in: {', '.join(differences)}){advice}"
                )


def _data_differences(ours: Fingerprint, theirs: h5py.Group) -> list[str]:
    differences = []
    for name, rows in ours.items():
        stored = get(theirs, name, float, None, None)
        if not agree(rows, stored):
            differences.append(WORDS.get(name, name))
    return differences


def _mesh_differences(ours: RootMesh, theirs: RootMesh) -> list[str]:
    tolerance = SPACINGS * np.spacing(np.abs(ours.points).max())
    if not (
        np.array_equal(ours.cells, theirs.cells)
        and ours.points.shape == theirs.points.shape
        and np.abs(ours.points - theirs.points).max() <= tolerance
    ):
        return ["mesh"]
    return [
        name
        for name in ("cell_tags", "facet_tags")
        if not np.array_equal(getattr(ours, name).values, getattr(theirs, name).values)
    ]
