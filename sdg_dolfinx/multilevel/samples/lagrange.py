"""Continuous elements on a mesh, as linear maps from data at quadrature points to matrices."""

from functools import cache, cached_property

import basix
import dolfinx
import numpy as np
from scipy.sparse import csc_array

from ...galerkin.balance.accounts import Accounts
from ...linalg.shared_pattern import SharedPattern
from ...mesh import simplex
from ...mesh.points import barycentric_gradients
from ...mesh.refined import RefinedMesh


class Elements:
    """Those of degree 1 or 2, for one rank alone. Data have the samples as their first axis.

    Attributes:
        points: The quadrature points of the cells.
        weights: Theirs, (cells, points).
        values: Of the local basis there, (points, local).
        gradients: Of the same, (cells, dim, points, local).
        side_points: Those on the sides that `Accounts` keeps.
        side_cells: The cell of each of those sides.
        side_columns: Its column.
        side_normals: (sides, dim).
        side_heights: Those of their cells over them.
        side_weights: (sides, points).
        side_values: (sides, points, local).
        side_gradients: (sides, dim, points, local).
        pattern: Of the matrices.
        dofs: The unknowns of each cell, (cells, local).
    """

    def __init__(self, mesh: RefinedMesh, degree: int) -> None:
        dim = mesh.dim
        self._mesh = mesh
        self._degree = degree
        self._element = basix.create_element(basix.ElementFamily.P, simplex.SIMPLEX[dim], degree)
        inverses = barycentric_gradients(mesh.vertices)[:, 1:]
        nodes, weights = simplex.quadrature(dim, 2 * degree)
        self.points = mesh.cell_points(nodes)
        self.weights = mesh.volumes[:, None] * weights
        self.values, derivatives = self._tabulated(nodes)
        self.gradients = np.einsum("cra,rpl->capl", inverses, derivatives)
        self.projector = simplex.projector(dim, degree, 2 * degree)

        columns = mesh.by_side(Accounts(mesh.root).columns, -1)
        self.side_cells, sides = np.nonzero(columns >= 0)
        self.side_columns = columns[columns >= 0]
        nodes, weights = simplex.quadrature(dim - 1, 2 * degree)
        self.side_points = mesh.side_points(self.side_cells, sides, nodes)
        self.side_weights = mesh.areas[self.side_cells, sides, None] * weights
        self.side_normals = mesh.cell_normals[self.side_cells, sides]
        self.side_heights = mesh.heights[self.side_cells, sides]
        tables = [self._tabulated(nodes @ np.eye(dim + 1)[v]) for v in simplex.facet_vertices(dim)]
        values, derivatives = (np.array(table)[sides] for table in zip(*tables, strict=True))
        self.side_values = values
        self.side_gradients = np.einsum("sra,srpl->sapl", inverses[self.side_cells], derivatives)

        dofs = dolfinx.fem.functionspace(mesh.dolfinx_mesh, ("P", degree)).dofmap.list
        self.pattern = SharedPattern(*_pairs(dofs))
        self.dofs = self.pattern.numbers[dofs]
        self.size = len(self.pattern.numbers)
        self._to_matrix = summing(self.pattern.places(*_pairs(self.dofs)), self.pattern.size)
        self._to_vector = summing(self.dofs.ravel(), self.size)
        self._map = cache(self._cell_map)

    def matrices(self, terms: dict[str, np.ndarray], on_sides: np.ndarray | None) -> np.ndarray:
        """Return the values (entries, samples) of the pattern.

        Args:
            terms: Coefficients (samples, components, cells, points), as `_cell_map` names them.
            on_sides: That of u v on the sides, (samples, sides, points).
        """
        stacked = np.concatenate([a.transpose(2, 1, 3, 0) for a in terms.values()], axis=1)
        local = self._map(tuple(terms)) @ stacked.reshape(len(stacked), -1, stacked.shape[-1])
        if on_sides is not None:
            np.add.at(local, self.side_cells, self._side_map @ on_sides.transpose(1, 2, 0))
        return self._to_matrix @ local.reshape(-1, local.shape[-1])

    def vectors(self, local: np.ndarray) -> np.ndarray:
        """Sum entries (samples, cells, local) into vectors."""
        return (self._to_vector @ local.reshape(len(local), -1).T).T

    def averaged(self, coefficients: np.ndarray) -> np.ndarray:
        """Return continuous functions near orthonormal polynomials (samples, cells, size)."""
        local = coefficients @ np.linalg.inv(self.to_orthonormal)
        volumes = np.broadcast_to(self._mesh.volumes[:, None], (1, *self.dofs.shape))
        return self.vectors(volumes * local) / self.vectors(volumes)

    @cached_property
    def to_orthonormal(self) -> np.ndarray:
        """The map (local, size) from a cell's unknowns to its orthonormal coefficients."""
        return self.values.T @ self.projector

    def _tabulated(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = self._element.tabulate(1, np.ascontiguousarray(nodes[:, 1:]))[..., 0]
        return table[0], table[1:]

    def _cell_map(self, terms: tuple[str, ...]) -> np.ndarray:
        """Return (cells, test × trial, components × points) for the coefficients of some terms."""
        w, phi, grad = self.weights, self.values, self.gradients
        integrands = {
            "a∇u·∇v": ("cp,capi,capj->cijp", w, grad, grad),
            "A∇u·∇v": ("cp,capi,cbpj->cijabp", w, grad, grad),
            "b·∇u v": ("cp,pi,capj->cijap", w, phi, grad),
            "u b·∇v": ("cp,capi,pj->cijap", w, grad, phi),
            "c u v": ("cp,pi,pj->cijp", w, phi, phi),
        }
        shape = (len(w), phi.shape[1] ** 2, -1)
        return np.concatenate([np.einsum(*integrands[t]).reshape(shape) for t in terms], axis=2)

    @cached_property
    def _side_map(self) -> np.ndarray:
        products = np.einsum("sp,spi,spj->sijp", self.side_weights, *[self.side_values] * 2)
        return products.reshape(len(products), -1, products.shape[-1])


def map_size(mesh: RefinedMesh, degree: int) -> int:
    """Return how many values the largest map from data to matrices has."""
    _, weights = simplex.quadrature(mesh.dim, 2 * degree)
    local = simplex.basis_size(mesh.dim, degree)
    return mesh.num_cells * local**2 * (mesh.dim + 1) ** 2 * len(weights)


def _pairs(dofs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the columns of the entries of each cell's matrix."""
    local = dofs.shape[1]
    return np.repeat(dofs, local, axis=1).ravel(), np.tile(dofs, local).ravel()


def summing(places: np.ndarray, size: int) -> csc_array:
    """Return the map that adds entries into some places of a vector."""
    return csc_array(
        (np.ones(len(places)), places, np.arange(len(places) + 1)), (size, len(places))
    )
