"""Keeps the last finished step of a run on disk, and takes the run up again from there."""

import h5py
import numpy as np

from ..adapt.methods.choice import Start
from ..fields.numbering import spread
from ..fields.variables import Variables
from ..galerkin.approximation import Approximation
from ..galerkin.system import SpatialSystem
from ..mesh.root import RootMesh
from ..problem.stages.model import Model
from ..results.in_time.series_result import SeriesResult
from ..results.result import Result
from ..results.samples import Samples
from ..sampling.design import Design
from ..sampling.proposals import ProposalDensity
from . import storage
from .files import PathLike, as_path, require_writable
from .fingerprint import Fingerprint, agree, fingerprint, further_marks
from .hdf5 import FormatError, get, reading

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
        model: All its stages, if it has several or is in time.

    Raises:
        OSError: The folder is not writable.
        ValueError: The file is no checkpoint of this problem and degree. It is left untouched.
    """

    def __init__(self, path: PathLike, start: Approximation, model: Model | None = None) -> None:
        if not isinstance(start, Approximation):
            raise TypeError(f"start must come from `discretise`, not be {type(start).__name__}")
        self._problem = start.space.problem
        self._first_indices = start.indices
        self._options = start.space.options
        comm = self._problem.comm
        self._path = as_path(path, comm, "checkpoint")
        require_writable(self._path, comm)
        self._has_flows = bool(model and model.flows)
        self._fingerprint = fingerprint(start.space) | (further_marks(model) if model else {})
        if self._exists():
            self._require_same_problem()

    def resume(self) -> Start | None:
        """Return the start that redoes the stored step, or None if there is none."""
        if not self._exists():
            return None
        problem = self._problem
        stored = storage.read(self._path, problem.comm, problem.root).attributes[-1]
        space = SpatialSystem(problem, stored["refined_mesh"], self._options)
        history = stored["history"]
        earlier = history[:-1].view(np.recarray)
        basis = stored["basis"]
        if isinstance(basis, Samples) or self._has_flows:
            design = None
            with reading(self._path, problem.comm) as file:
                if isinstance(basis, Samples) and "design" in file:
                    design = _read_design(file["design"], problem.variables, len(basis.weights))
            guess = np.zeros((len(self._first_indices), *space.shape))
            u = Approximation(space, self._first_indices, guess)
            return Start(u, earlier, design, was_sampled=isinstance(basis, Samples))
        indices = spread(problem.variables, basis.inputs, basis.chaos.indices)
        iterations = int(history.iterations[-1]) if len(history) else 0
        return Start(Approximation(space, indices, stored["coefficients"], iterations), earlier)

    def save(self, solution: Result | SeriesResult, design: Design | None = None) -> None:
        """Replace the stored step; whatever happens, the file holds this one or the one before.

        A sampled step comes with the `design` of its points.
        """
        marks = {f"fingerprint/{name}": rows for name, rows in self._fingerprint.items()}
        marks |= _design_arrays(design) if design else {}
        if isinstance(solution, SeriesResult):
            storage.write(self._path, list(solution), marks, times=solution.times)
        else:
            storage.write(self._path, [solution], marks)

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


def _design_arrays(design: Design) -> dict[str, np.ndarray]:
    arrays = {
        "design/terms": np.array(list(design.terms.values()), dtype=np.int64),
        "design/leading": np.array(design.leading, dtype=np.int64),
        "design/tilted": np.array(list(design.proposals), dtype=np.int64),
    }
    for variable, proposal in design.proposals.items():
        arrays[f"design/tilts/{variable}"] = np.array([proposal.knots, proposal.levels])
    return arrays


def _read_design(group: h5py.Group, variables: Variables, count: int) -> Design:
    terms = get(group, "terms", np.int64, len(variables.inputs)).tolist()
    leading = get(group, "leading", np.int64, None).tolist()
    tilted = get(group, "tilted", np.int64, None).tolist()
    proposals = {
        variable: ProposalDensity(*get(group, f"tilts/{variable}", float, 2, None))
        for variable in tilted
    }
    return Design(count, dict(zip(variables.inputs, terms, strict=True)), tuple(leading), proposals)


def _data_differences(ours: Fingerprint, theirs: h5py.Group) -> list[str]:
    differences = [name for name in theirs if name not in ours]
    for name, rows in ours.items():
        if name not in theirs or not agree(rows, get(theirs, name, float, None, None)):
            differences.append(WORDS.get(name, name))
    return differences


def _mesh_differences(ours: RootMesh, theirs: RootMesh) -> list[str]:
    spacings = 8  # Of floating-point numbers, by which a vertex of the same mesh may differ.
    tolerance = spacings * np.spacing(np.abs(ours.points).max())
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
