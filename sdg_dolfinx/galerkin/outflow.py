"""The conservative flux of a Galerkin solution through the boundary."""

import numpy as np

from ..linalg.kronecker import rows_of
from ..mesh import simplex
from ..parallel import total
from . import forms
from .approximation import Approximation


def boundary_outflow(u: Approximation) -> np.ndarray:
    """Return the chaos modes of ∫(b u - a∇u)·n, (indices, boundary facets) (collective)."""
    space = u.space
    mesh = u.space.mesh
    indices = u.indices.sparse
    cell = mesh.facets.cell[mesh.facets.boundary]
    side = mesh.facets.side[mesh.facets.boundary]
    # Two piecewise constants meet in the form, and each is scaled as its basis is.
    scale = simplex.constant_value(mesh.dim) ** 2
    sides = {"facet_side": np.eye(mesh.dim + 1)[mesh.facets.side] / scale}
    assembler = space.assembler(forms.outflow)
    result = np.zeros((len(indices), len(cell)))
    for row, arrays in space.load_terms(indices):
        result[row] += assembler.vector(arrays | sides)[cell, side]
    G = space.couplings(indices)
    for index, mode in space.modes(G).items():
        operator = {name: mode[name] for name in mode.keys() - {"dirichlet", "flux"}} | sides
        for row, columns, weights in rows_of(G[index]):
            w = np.zeros((len(mesh.root_cells), space.shape[1]))
            w[cell] = np.tensordot(weights, u.coefficients[columns[:, None], cell], 1)
            result[row] += assembler.vector(operator | {"u": w})[cell, side]
    return result


def first_mesh_outflow(u: Approximation) -> np.ndarray:
    """Return those modes summed over each boundary facet of the first mesh (collective).

    The shape is (indices, facets in `root.exterior`), and every rank gets the whole.
    """
    mesh = u.space.mesh
    exterior = u.space.mesh.root.exterior
    numbers = np.cumsum(exterior).reshape(exterior.shape) - 1
    sums = np.zeros((np.count_nonzero(exterior), len(u.indices)))
    root_facets = mesh.inherit(numbers, -1)[mesh.facets.boundary]
    np.add.at(sums, root_facets, boundary_outflow(u).T)
    return total(mesh.comm, sums.T)
