"""The conservative flux of a Galerkin solution through the boundary."""

import numpy as np

from ..linalg.kronecker import rows_of
from ..mesh import simplex
from ..parallel import total
from . import forms
from .approximation import Approximation
from .symbols import FormData
from .system import SpatialSystem


class Outflow:
    """∫(b u - a∇u)·n over each boundary facet of a mesh. Making one is collective."""

    def __init__(self, space: SpatialSystem) -> None:
        mesh = space.mesh
        self._space = space
        self._assembler = space.assembler(forms.outflow)
        self._cell = mesh.facets.cell[mesh.facets.boundary]
        self._side = mesh.facets.side[mesh.facets.boundary]
        # Two piecewise constants meet in the form, and each is scaled as its basis is.
        scale = simplex.constant_value(mesh.dim) ** 2
        self._sides = {"facet_side": np.eye(mesh.dim + 1)[mesh.facets.side] / scale}

    def of(self, data: FormData, u: np.ndarray | None = None) -> np.ndarray:
        """Return it for some data and a function (owned cells, size), (boundary facets,)."""
        arrays = data | self._sides
        if u is not None:
            arrays["u"] = np.zeros((len(self._space.mesh.root_cells), u.shape[1]))
            arrays["u"][self._cell] = u[self._cell]
        return self._assembler.vector(arrays)[self._cell, self._side]

    def on_first_mesh(self, values: np.ndarray) -> np.ndarray:
        """Sum values (rows, boundary facets) over each boundary facet of the first mesh.

        The shape is (rows, facets in `root.exterior`), and every rank gets the whole. Collective.
        """
        mesh = self._space.mesh
        exterior = mesh.root.exterior
        numbers = np.cumsum(exterior).reshape(exterior.shape) - 1
        sums = np.zeros((np.count_nonzero(exterior), len(values)))
        root_facets = mesh.inherit(numbers, -1)[mesh.facets.boundary]
        np.add.at(sums, root_facets, values.T)
        return total(mesh.comm, sums.T)


def boundary_outflow(u: Approximation) -> np.ndarray:
    """Return the chaos modes of the outflow, (indices, boundary facets) (collective)."""
    space = u.space
    facets = space.mesh.facets
    indices = u.indices.sparse
    outflow = Outflow(space)
    cell = facets.cell[facets.boundary]
    result = np.zeros((len(indices), len(cell)))
    for row, arrays in space.load_terms(indices):
        result[row] += outflow.of(arrays)
    G = space.couplings(indices)
    for index, mode in space.modes(G).items():
        operator = {name: mode[name] for name in mode.keys() - {"dirichlet", "flux"}}
        for row, columns, weights in rows_of(G[index]):
            w = np.zeros(space.shape)
            w[cell] = np.tensordot(weights, u.coefficients[columns[:, None], cell], 1)
            result[row] += outflow.of(operator, w)
    return result


def first_mesh_outflow(u: Approximation) -> np.ndarray:
    """Return those modes on the boundary facets of the first mesh (collective)."""
    return Outflow(u.space).on_first_mesh(boundary_outflow(u))
