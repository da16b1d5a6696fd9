"""The right-hand side of the Galerkin system. Every function of a space is collective.

The source of mode i multiplies the constant polynomial. The Dirichlet value is itself a chaos
expansion, which mode i of the operator multiplies through G_i.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..chaos.coupling import MEAN, couplings
from ..chaos.indices import Index, first_order
from ..linalg.sparse_entries import rows_of
from ..parallel import total
from . import forms
from .symbols import FormData
from .system import SpatialSystem

NATURAL_DATA = ("source", "flux", "inner_flux")  # They enter the load with no operator.
LOAD_DATA = (*NATURAL_DATA, "dirichlet")


def without_loads(mode: FormData) -> FormData:
    """Return the arrays of a mode that belong to the operator."""
    return {name: array for name, array in mode.items() if name not in LOAD_DATA}


def load_on(space: SpatialSystem, indices: Sequence[Index]) -> np.ndarray:
    """Return the right-hand side on some indices, (indices, owned cells, size)."""
    load = np.zeros((len(indices), *space.shape))
    facets = space.mesh.facets
    at_boundary = np.unique(facets.cell[facets.boundary])
    for row, arrays in load_terms(space, indices):
        has_source = "source" in arrays or "inner_flux" in arrays
        cells = slice(None) if has_source else at_boundary  # Pages that stay zero take no memory.
        load[row, cells] += space.assembler(forms.load, boundary_only=not has_source).vector(
            arrays
        )[cells]
    return load


def dirichlet_modes(space: SpatialSystem, indices: Sequence[Index]) -> dict[Index, np.ndarray]:
    """Return the Dirichlet value's modes (boundary facets, size) in the indices' variables."""
    problem = space.problem
    if "dirichlet" not in problem.data:
        return {}
    if "dirichlet" in problem.nonaffine:
        modes = space.modes([MEAN, *indices])
        return {i: mode["dirichlet"] for i, mode in modes.items() if "dirichlet" in mode}
    inputs = problem.data["dirichlet"].inputs
    locate = problem.variables.locate
    variables = [v for v in sorted(set().union(*indices)) if locate(v)[0] in inputs]
    modes = space.modes([MEAN, *first_order(variables)])
    values = {MEAN: modes[MEAN]["dirichlet"]}
    for variable in variables:
        degree = max(index.count(variable) for index in indices)
        powers = [(variable,) * k for k in range(1, degree + 1)]
        G = couplings(problem.variables.law, powers, [MEAN])[variable,]
        for row, _, (weight,) in rows_of(G):
            values[powers[row]] = weight * modes[variable,]["dirichlet"]
    return values


def load_terms(space: SpatialSystem, indices: Sequence[Index]) -> Iterator[tuple[int, FormData]]:
    """Yield rows of the right-hand side, each with the arrays of one of its terms."""
    values = dirichlet_modes(space, indices)
    if not total(space.mesh.comm, sum(g.any() for g in values.values())):
        values = {}
    natural = {name: datum for name, datum in space.problem.data.items() if name in NATURAL_DATA}
    if not values and not any(datum.inputs for datum in natural.values()):  # Spares making the G.
        if natural and MEAN in indices:
            mean = space.scheme | space.data.mean
            yield indices.index(MEAN), without_loads(mean) | {name: mean[name] for name in natural}
        return
    columns = [MEAN, *(index for index in values if index != MEAN)]
    G = space.couplings(indices, columns)
    g = np.array([values[index] for index in columns if values])
    for index, mode in space.modes(G).items():
        operator = without_loads(mode)
        for row, used, weights in rows_of(G[index]):
            own: FormData = {}
            if columns[used[0]] == MEAN:
                own = {name: weights[0] * mode[name] for name in NATURAL_DATA if name in mode}
            if values and mode.keys() & {"diffusion", "velocity"}:
                own["dirichlet"] = np.einsum("c,cfk->fk", weights, g[used])
            if own:
                yield row, operator | own
