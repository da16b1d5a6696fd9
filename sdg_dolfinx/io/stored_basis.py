"""The random side of a saved solution: inputs, and an index set or samples."""

from itertools import pairwise
from typing import Any

import h5py
import numpy as np

from ..chaos.indices import IndexSet
from ..chaos.laws import Law
from ..chaos.polynomials import Chaos
from ..chaos.quantiles import Quantiles, quantiles
from ..chaos.random_input import RandomInput
from ..chaos.transformed_laws import TransformedLaw
from ..results.basis import Basis, Polynomials
from ..results.samples import Samples
from .hdf5 import get, require
from .recipes import build, recipe_of


def version_needed(basis: Basis) -> int:
    """Return the lowest format version whose readers understand a basis."""
    is_transformed = any(isinstance(source.law, TransformedLaw) for source in basis.inputs)
    return 2 if is_transformed or isinstance(basis, Samples) else 1


def describe_inputs(basis: Basis) -> list[dict[str, Any]]:
    """Return the entry `inputs` of the description."""
    return [
        {
            "name": source.name,
            "terms": len(source.variables),
            "distribution": recipe_of(source.law),
            "origin": source.law.origin if isinstance(source.law, TransformedLaw) else None,
        }
        for source in basis.inputs
    ]


def basis_arrays(basis: Basis, described: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the arrays of a basis by their names in a file, given `describe_inputs`."""
    arrays: dict[str, Any]
    if isinstance(basis, Samples):
        names = ("xi", "weights", "table", "sizes")
        arrays = {f"samples/{name}": getattr(basis, name) for name in names}
        arrays["samples/tolerance"] = np.array([basis.tolerance], dtype=float)
        degrees = np.full(len(basis.xi), 1)
    else:
        sparse = basis.chaos.indices.sparse
        arrays = {
            "indices/offsets": np.cumsum([0, *map(len, sparse)]),
            "indices/variables": np.array([v for index in sparse for v in index], dtype=np.int64),
        }
        degrees = basis.chaos.degrees
    for k, (source, entry) in enumerate(zip(basis.inputs, described, strict=True)):
        law = source.law
        degree = degrees[source.variables].max(initial=1)
        arrays[f"inputs/{k}/recurrence"] = (
            law.moments if isinstance(law, TransformedLaw) else law.recurrence(degree)
        )
        if entry["distribution"] is None:
            table = quantiles(law)
            kind = "atoms" if table.discrete else "quantiles"
            arrays[f"inputs/{k}/{kind}"] = np.array([table.scores, table.values])
    return arrays


def read_basis(file: h5py.File, described: list[dict[str, Any]]) -> tuple[Basis, int]:
    """Return the basis of a file, and its number of modes."""
    inputs = _read_inputs(file, described)
    num_variables = sum(len(source.variables) for source in inputs)
    if "samples" not in file:
        indices = _read_indices(file, num_variables)
        return Polynomials(Chaos(inputs, indices)), len(indices)
    group = file["samples"]
    table = get(group, "table", float, None, None)
    count, modes = table.shape
    weights = get(group, "weights", float, count)
    require(modes > 0 and (weights >= 0).all() and weights.any(), "the samples have no weights")
    xi = get(group, "xi", float, num_variables, count)
    (tolerance,) = get(group, "tolerance", float, 1).tolist()
    return Samples(inputs, xi, weights, table, get(group, "sizes", float, modes), tolerance), modes


def _read_inputs(file: h5py.File, described: list[dict[str, Any]]) -> tuple[RandomInput, ...]:
    inputs = []
    start = 0
    for k, entry in enumerate(described):
        group = file[f"inputs/{k}"]
        recurrence = get(group, "recurrence", float, 2, None)
        if entry["distribution"] is None:
            discrete = "atoms" in group
            scores, values = get(group, "atoms" if discrete else "quantiles", float, 2, None)
            from ..chaos.tabulated import Tabulated  # It imports chaospy.

            distribution = Tabulated(Quantiles(scores, values, discrete), recurrence)
        else:
            distribution = build(entry["distribution"])
        variables = range(start, start + entry["terms"])
        start = variables.stop
        law = Law(distribution, recurrence)
        if entry.get("origin") is not None:
            law = TransformedLaw(law, float(entry["origin"]))
        inputs.append(RandomInput(entry["name"], variables, law))
    return tuple(inputs)


def _read_indices(file: h5py.File, num_variables: int) -> IndexSet:
    variables = get(file, "indices/variables", np.int64, None)
    require((variables >= 0) & (variables < num_variables), "an index has an unknown variable")
    offsets = get(file, "indices/offsets", np.int64, None)
    sparse = tuple(tuple(sorted(variables[low:high].tolist())) for low, high in pairwise(offsets))
    indices = IndexSet.from_sparse(sparse, num_variables)
    require(indices.sparse == sparse, "the index set is not downward closed")
    return indices
