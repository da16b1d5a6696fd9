"""DOLFINx Functions on the user's mesh, copied into polynomials on the first mesh's cells."""

from dataclasses import dataclass, field

import dolfinx
import numpy as np

from ..mesh import simplex
from ..mesh.points import MeshPoints, barycentric_gradients
from ..mesh.root import RootMesh, as_dolfinx_points


@dataclass(frozen=True, eq=False)
class CellPolynomials:
    """A polynomial on each cell of the first mesh; `coefficients` is (cells, components, size)."""

    root: RootMesh
    degree: int
    coefficients: np.ndarray

    def __call__(self, points: MeshPoints, component: int) -> np.ndarray:
        """Return one component, (simplices, points)."""
        barycentric = (points.points @ points.corners).reshape(-1, self.root.dim + 1)
        basis = simplex.basis(self.degree, barycentric).reshape(*points.shape, -1)
        return np.einsum("spk,sk->sp", basis, self.coefficients[points.root_cells, component])

    def gradient(self) -> "CellPolynomials":
        """Return the gradient, whose components run over the axes fastest."""
        root = self.root
        rule = 2 * self.degree
        barycentric, _ = simplex.quadrature(root.dim, rule)
        slopes = simplex.basis(self.degree, barycentric, derivatives=1)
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
        owned: The number in `root` of each owned cell of the mesh.
    """

    mesh: dolfinx.mesh.Mesh
    root: RootMesh
    owned: np.ndarray
    _copies: dict[int, CellPolynomials] = field(default_factory=dict)

    def copy(self, function: dolfinx.fem.Function) -> CellPolynomials:
        """Return the exact copy of a Function (collective)."""
        if function.count() not in self._copies:
            self._copies[function.count()] = self._project(function)
        return self._copies[function.count()]

    def _project(self, function: dolfinx.fem.Function) -> CellPolynomials:
        degree = function.ufl_element().embedded_superdegree
        rule = 2 * degree
        barycentric, _ = simplex.quadrature(self.root.dim, rule)
        points = MeshPoints.in_cells(self.root, self.owned, barycentric)
        function.x.scatter_forward()
        mine = _evaluate(function, points) @ simplex.projector(self.root.dim, degree, rule)
        coefficients = np.empty((len(self.root.cells), *mine.shape[1:]))
        for cells, values in self.mesh.comm.allgather((self.owned, mine)):
            coefficients[cells] = values
        return CellPolynomials(self.root, degree, coefficients)


def _evaluate(function: dolfinx.fem.Function, points: MeshPoints) -> np.ndarray:
    """Return the values (cells, components, points) in the owned cells (collective)."""
    element = function.ufl_element()
    if element.is_mixed:
        parts = [function.sub(i).collapse() for i in range(element.num_sub_elements)]
        return np.concatenate([_evaluate(part, points) for part in parts], axis=1)
    function.function_space.mesh.topology.create_entity_permutations()
    num_cells, num_points = points.shape
    shape = (num_cells, num_points, int(np.prod(function.ufl_shape)))
    cells = np.repeat(np.arange(num_cells, dtype=np.int32), num_points)
    values = function.eval(as_dolfinx_points(points.coordinates).T, cells) if len(cells) else []
    return np.reshape(values, shape).transpose(0, 2, 1)
