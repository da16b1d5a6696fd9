"""DOLFINx Functions on the user's mesh, copied into polynomials on the cells of the domain."""

from dataclasses import dataclass, field

import dolfinx
import numpy as np

from ..mesh import simplex
from ..mesh.points import MeshPoints, barycentric_gradients
from ..mesh.root import RootMesh, as_dolfinx_points


@dataclass(frozen=True, eq=False)
class CellPolynomials:
    """A polynomial on each cell of the domain; `coefficients` is (cells, components, size)."""

    root: RootMesh
    degree: int
    coefficients: np.ndarray

    def __call__(self, sites: MeshPoints, component: int) -> np.ndarray:
        """Return one component at sites, (simplices, points)."""
        points = (sites.points @ sites.corners).reshape(-1, self.root.dim + 1)
        basis = simplex.basis(self.degree, points).reshape(*sites.shape, -1)
        return np.einsum("spk,sk->sp", basis, self.coefficients[sites.root_cells, component])

    def gradient(self) -> "CellPolynomials":
        """Return the gradient, whose components run over the axes fastest."""
        root, rule = self.root, 2 * self.degree
        slopes = simplex.basis(self.degree, simplex.quadrature(root.dim, rule)[0], 1)
        derivatives = slopes.transpose(0, 2, 1) @ simplex.projector(root.dim, self.degree, rule)
        inverse = barycentric_gradients(root.points[root.cells])[:, 1:]
        result = np.einsum(
            "cmk,rkl,cra->cmal", self.coefficients, derivatives, inverse, optimize=True
        )
        return CellPolynomials(root, self.degree, result.reshape(len(result), -1, result.shape[-1]))


@dataclass(frozen=True, eq=False)
class Functions:
    """Copies each Function on the user's mesh once.

    Attributes:
        mesh: The user's mesh.
        root: The same as arrays.
        owned: The number in the domain of each owned cell of the mesh.
    """

    mesh: dolfinx.mesh.Mesh
    root: RootMesh
    owned: np.ndarray
    _copies: dict[int, CellPolynomials] = field(default_factory=dict)

    def copy(self, function: dolfinx.fem.Function) -> CellPolynomials:
        """Return the exact copy of a Function (collective)."""
        if function.count() not in self._copies:
            degree, dim = function.ufl_element().embedded_superdegree, self.root.dim
            sites = MeshPoints.in_cells(
                self.root, self.owned, simplex.quadrature(dim, 2 * degree)[0]
            )
            function.x.scatter_forward()
            mine = _evaluate(function, sites) @ simplex.projector(dim, degree, 2 * degree)
            coefficients = np.empty((len(self.root.cells), *mine.shape[1:]))
            for cells, values in self.mesh.comm.allgather((self.owned, mine)):
                coefficients[cells] = values
            self._copies[function.count()] = CellPolynomials(self.root, degree, coefficients)
        return self._copies[function.count()]


def _evaluate(function: dolfinx.fem.Function, sites: MeshPoints) -> np.ndarray:
    """Return the values (cells, components, points) at sites in the owned cells (collective)."""
    element = function.ufl_element()
    if element.is_mixed:
        parts = [function.sub(i).collapse() for i in range(element.num_sub_elements)]
        return np.concatenate([_evaluate(part, sites) for part in parts], axis=1)
    function.function_space.mesh.topology.create_entity_permutations()
    shape = (*sites.shape, int(np.prod(function.ufl_shape)))
    cells = np.repeat(np.arange(shape[0], dtype=np.int32), shape[1])
    values = function.eval(as_dolfinx_points(sites.coordinates).T, cells) if len(cells) else []
    return np.reshape(values, shape).transpose(0, 2, 1)
