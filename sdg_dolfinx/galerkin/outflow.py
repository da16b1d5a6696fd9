"""The conservative flux of a Galerkin solution through the boundary."""

import numpy as np

from ..geometry import reference
from ..parallel import total
from . import forms
from .approximation import Approximation
from .operator import rows_of


def boundary_outflow(u: Approximation) -> np.ndarray:
    """Return the chaos modes of ∫(b u - a∇u)·n, (indices, boundary facets) (collective)."""
    space, grid, indices = u.space, u.space.grid, u.indices.sparse
    cell, side = grid.facets.cell[grid.facets.boundary], grid.facets.side[grid.facets.boundary]
    # Two piecewise constants meet in the form, and each is scaled as its basis is.
    sides = {
        "facet_side": np.eye(grid.dim + 1)[grid.facets.side]
        / reference.constant_value(grid.dim) ** 2
    }
    assembler = space.assembler(forms.outflow)
    result = np.zeros((len(indices), len(cell)))
    for row, arrays in space.load_terms(indices):
        result[row] += assembler.vector(arrays | sides)[cell, side]
    G = space.couplings(indices)
    for variable, mode in space.modes(G).items():
        operator = mode | sides | {"dirichlet": None, "flux": None}
        for row, columns, weights in rows_of(G[variable]):
            w = np.zeros((len(grid.root), space.shape[1]))
            w[cell] = np.tensordot(weights, u.coefficients[columns[:, None], cell], 1)
            result[row] += assembler.vector(operator | {"u": w})[cell, side]  # type: ignore[arg-type]
    return result


def first_mesh_outflow(u: Approximation) -> np.ndarray:
    """Return those modes summed over each boundary facet of the first mesh (collective).

    The shape is (indices, facets in `domain.exterior`), and every rank gets the whole.
    """
    grid, exterior = u.space.grid, u.space.grid.domain.exterior
    numbers = np.cumsum(exterior).reshape(exterior.shape) - 1
    sums = np.zeros((np.count_nonzero(exterior), len(u.indices)))
    np.add.at(sums, grid.inherit(numbers, -1)[grid.facets.boundary], boundary_outflow(u).T)
    return total(grid.comm, sums.T)
