"""A few numbers that tell one discretised problem from another, on any number of ranks."""

from math import ceil

import numpy as np

from ..galerkin.system import SpatialSystem
from ..parallel import together, total
from ..policy.machine import NOISE
from ..problem.checked import CheckedProblem
from ..problem.nonaffine.datum import Datum
from ..problem.roles import INNER_DATA, ROLES, home_points
from ..problem.stages.model import Model
from .recipes import DEVIATIONS, outline

# Stored fingerprints depend on these two.
RULE = 10  # Degree of the quadrature at whose points the data are sampled on the first mesh.
SUMS = 4  # Randomly weighted sums of a datum's samples; a change would have to cancel in all.
SIMPLICES = 4096  # Sampled at a time.

Fingerprint = dict[str, np.ndarray]


def fingerprint(space: SpatialSystem) -> Fingerprint:
    """Return an array (rows, numbers) for each aspect but the mesh (collective)."""
    problem = space.problem
    inputs = problem.variables.inputs
    with together(problem.comm):
        sums = {name: _sums(problem, name) for name in ROLES if name not in INNER_DATA}
        for name in INNER_DATA:  # Further rows of their namesakes on the boundary.
            namesake = name.removeprefix("inner_")
            sums[namesake] = np.vstack([sums[namesake], _sums(problem, name)])
        laws = [outline(source.law) for source in inputs]
    terms = [source.num_terms if source.truncated else -1 for source in inputs]
    users = [[source in datum.inputs for source in inputs] for datum in _random_data(problem)]
    is_dirichlet = problem.is_dirichlet[problem.root.exterior]
    inner = problem.root.exchanging | (problem.is_dirichlet & ~problem.root.outer)
    walls = np.r_[is_dirichlet, np.flatnonzero(inner)]
    if problem.conservative:  # A row more, so that the entries of other problems stay as stored.
        sums["velocity"] = np.vstack([sums["velocity"], np.zeros(SUMS)])
    return {
        "degree": np.array([[space.degree]], dtype=float),
        "penalty": np.array([[space.options.penalty or 0.0]], dtype=float),
        "random inputs": np.array([terms, *users], dtype=float),
        "distributions": np.array(laws).reshape(-1, len(DEVIATIONS)),
        "Dirichlet boundary": np.array([walls], dtype=float),
        **{name: total(problem.comm, rows) for name, rows in sums.items()},
    }


def further_marks(model: Model) -> Fingerprint:
    """Return the same for the flows and the evolution of a model, if it has any (collective)."""
    evolution = model.evolution
    groups = {"flow": list(model.flows.values())}
    if evolution:
        groups |= {"storage or initial": [evolution.state], "schedules": list(evolution.loads)}
    marks = {}
    for name, problems in groups.items():
        with together(model.last.comm):
            sums = [_sums(problem, role) for problem in problems for role in ROLES]
        if sums:
            marks[name] = total(model.last.comm, np.vstack(sums))
    if model.flows:
        walls = [np.flatnonzero(flow.is_dirichlet) for flow in model.flows.values()]
        marks["Dirichlet boundary of the flow"] = np.concatenate(walls)[None].astype(float)
    if marks:
        laws = [outline(source.law) for source in model.variables.inputs]
        marks["distributions of all stages"] = np.reshape(laws, (-1, len(DEVIATIONS)))
    if evolution:
        marks["times"] = evolution.times[None]
        for k, signal in enumerate(evolution.signals):
            is_linear = np.full(len(signal.times), signal.linear)
            marks[f"schedule {k}"] = np.array([signal.times, signal.values, is_linear])
    return marks


def agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Return whether two arrays differ by no more than round-off of the size of each row."""
    if ours.shape != theirs.shape:
        return False
    size = np.abs(ours).max(axis=1, keepdims=True, initial=0)
    return bool((np.abs(ours - theirs) <= NOISE * size).all())


def _random_data(problem: CheckedProblem) -> list[Datum]:
    data = [problem.data[name] for name in sorted(problem.data)]
    return [datum for datum in data if datum.inputs]


def _sums(problem: CheckedProblem, name: str) -> np.ndarray:
    """Return this rank's part of the sums of a datum's mean and modes, (modes, SUMS)."""
    if name not in problem.data:
        return np.zeros((0, SUMS))
    points = home_points(problem.root, name, RULE)
    num_simplices, num_points = points.shape
    generator = np.random.RandomState(0)  # The one generator whose stream NumPy never changes.
    by_component = generator.uniform(-1, 1, (problem.root.dim, SUMS))
    by_simplex = generator.uniform(-1, 1, (num_simplices, SUMS))
    by_point = generator.uniform(-1, 1, (num_points, SUMS))

    if problem.data[name].mean.size > problem.root.dim:
        by_component = generator.uniform(-1, 1, (problem.data[name].mean.size, SUMS))

    def weigh(simplices: np.ndarray) -> np.ndarray:
        rows = []
        for values in problem.data[name].outline(points[simplices]):
            of_simplices = (
                values @ by_point * by_simplex[simplices]
            )  # (components, simplices, SUMS)
            of_components = of_simplices.sum(axis=1) * by_component[: len(values)]
            rows.append(of_components.sum(axis=0))
        return np.array(rows)

    sums = np.zeros_like(weigh(np.arange(1)))  # A rank without a batch needs the shape too.
    batches = np.array_split(np.arange(num_simplices), ceil(num_simplices / SIMPLICES))
    for batch in batches[problem.comm.rank :: problem.comm.size]:
        sums += weigh(batch)
    return sums
