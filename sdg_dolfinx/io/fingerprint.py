"""A few numbers that tell one discretised problem from another, on any number of ranks."""

from collections.abc import Iterator

import numpy as np

from ..fields.inputs import KarhunenLoeve
from ..galerkin.system import SpatialSystem
from ..mesh import simplex
from ..mesh.points import MeshPoints
from ..parallel import together, total
from ..problem.affine import Affine
from ..problem.checked import BOUNDARY_DATA, CELL_DATA, CheckedProblem
from .recipes import DEVIATIONS, outline

# Stored fingerprints depend on these three.
RULE = 10  # Degree of the quadrature at whose points the data are sampled on the first mesh.
SUMS = 4  # Randomly weighted sums of a datum's samples; a change would have to cancel in all.
LEADING_TERMS = 4  # Of a KL field; they tell covariances apart.
ROUND_OFF = 1e-9  # Relative: data that come from a parallel solve differ this much between runs.
SIMPLICES = 4096  # Sampled at a time.

Fingerprint = dict[str, np.ndarray]


def fingerprint(space: SpatialSystem) -> Fingerprint:
    """Return an array (rows, numbers) for each aspect but the mesh (collective)."""
    problem, variables = space.problem, space.problem.variables
    with together(problem.comm):
        sums = {name: _sums(problem, name) for name in CELL_DATA + BOUNDARY_DATA}
        laws = [outline(source.law) for source in variables.inputs]
    terms = [source.num_terms if source.truncated else -1 for source in variables.inputs]
    users = [[source in datum.parts for source in variables.inputs] for datum in _data(problem)]
    return {
        "degree": np.array([[space.degree]], dtype=float),
        "penalty": np.array([[space.options.penalty or 0.0]], dtype=float),
        "random inputs": np.array([terms, *users], dtype=float),
        "distributions": np.array(laws).reshape(-1, len(DEVIATIONS)),
        "Dirichlet boundary": problem.is_dirichlet[problem.root.exterior][None].astype(float),
        **{name: total(problem.comm, rows) for name, rows in sums.items()},
    }


def agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Return whether two arrays differ by no more than round-off of the size of each row."""
    if ours.shape != theirs.shape:
        return False
    size = np.abs(ours).max(axis=1, keepdims=True, initial=0)
    return bool((np.abs(ours - theirs) <= ROUND_OFF * size).all())


def _data(problem: CheckedProblem) -> list[Affine]:
    return [problem.data[name] for name in sorted(problem.data) if problem.data[name].parts]


def _sums(problem: CheckedProblem, name: str) -> np.ndarray:
    """Return this rank's part of the sums of a datum's mean and modes, (modes, SUMS)."""
    root, comm = problem.root, problem.comm
    if name not in problem.data:
        return np.zeros((0, SUMS))
    if name in CELL_DATA:
        points, _ = simplex.quadrature(root.dim, RULE)
        sites = MeshPoints.in_cells(root, np.arange(len(root.cells)), points)
    else:
        points, _ = simplex.quadrature(root.dim - 1, RULE)
        sites = MeshPoints.on_facets(root, root.exterior, points)
    generator = np.random.RandomState(0)  # The one generator whose stream NumPy never changes.
    by_component, by_simplex, by_point = (
        generator.uniform(-1, 1, (count, SUMS)) for count in (root.dim, *sites.shape)
    )

    def weigh(chosen: np.ndarray) -> np.ndarray:
        return np.array(
            [
                ((values @ by_point * by_simplex[chosen]).sum(axis=1) * by_component[: len(values)])
                for values in _samples(problem, problem.data[name], sites[chosen])
            ]
        ).sum(axis=1)

    batches = np.array_split(np.arange(len(by_simplex)), -(-len(by_simplex) // SIMPLICES))
    mine = batches[comm.rank :: comm.size]
    return sum(map(weigh, mine), 0 * weigh(np.arange(1)))


def _samples(problem: CheckedProblem, datum: Affine, sites: MeshPoints) -> Iterator[np.ndarray]:
    yield datum.mean(sites)
    for source in problem.variables.inputs:
        count = source.num_terms
        if isinstance(source, KarhunenLoeve):
            count = min(count, LEADING_TERMS)
        if source in datum.parts and count:
            yield from datum.modes(source, range(count), sites)
