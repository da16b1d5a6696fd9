"""DOLFINx Functions on the user's mesh, copied into polynomials on the cells of the domain."""

from dataclasses import dataclass, field

import dolfinx
import numpy as np

from ..geometry import reference
from ..geometry.domain import Domain, as_dolfinx_points
from ..geometry.sites import Sites, barycentric_gradients


@dataclass(frozen=True, eq=False)
class CellPolynomials:
    """A polynomial on each cell of the domain; `coefficients` is (cells, components, size)."""

    domain: Domain
    degree: int
    coefficients: np.ndarray

    def __call__(self, sites: Sites, component: int) -> np.ndarray:
        """Return one component at sites, (simplices, points)."""
        points = (sites.points @ sites.corners).reshape(-1, self.domain.dim + 1)
        basis = reference.basis(self.degree, points).reshape(*sites.shape, -1)
        return np.einsum("spk,sk->sp", basis, self.coefficients[sites.root, component])

    def gradient(self) -> "CellPolynomials":
        """Return the gradient, whose components run over the axes fastest."""
        domain, rule = self.domain, 2 * self.degree
        slopes = reference.basis(self.degree, reference.quadrature(domain.dim, rule)[0], 1)
        derivatives = slopes.transpose(0, 2, 1) @ reference.projector(domain.dim, self.degree, rule)
        inverse = barycentric_gradients(domain.points[domain.cells])[:, 1:]
        result = np.einsum(
            "cmk,rkl,cra->cmal", self.coefficients, derivatives, inverse, optimize=True
        )
        return CellPolynomials(
            domain, self.degree, result.reshape(len(result), -1, result.shape[-1])
        )


@dataclass(frozen=True, eq=False)
class Functions:
    """Copies each Function on the user's mesh once.

    Attributes:
        mesh: The user's mesh.
        domain: The same as arrays.
        owned: The number in the domain of each owned cell of the mesh.
    """

    mesh: dolfinx.mesh.Mesh
    domain: Domain
    owned: np.ndarray
    _copies: dict[int, CellPolynomials] = field(default_factory=dict)

    def copy(self, function: dolfinx.fem.Function) -> CellPolynomials:
        """Return the exact copy of a Function (collective)."""
        if function.count() not in self._copies:
            degree, dim = function.ufl_element().embedded_superdegree, self.domain.dim
            sites = Sites.in_cells(
                self.domain, self.owned, reference.quadrature(dim, 2 * degree)[0]
            )
            function.x.scatter_forward()
            mine = _evaluate(function, sites) @ reference.projector(dim, degree, 2 * degree)
            coefficients = np.empty((len(self.domain.cells), *mine.shape[1:]))
            for cells, values in self.mesh.comm.allgather((self.owned, mine)):
                coefficients[cells] = values
            self._copies[function.count()] = CellPolynomials(self.domain, degree, coefficients)
        return self._copies[function.count()]


def _evaluate(function: dolfinx.fem.Function, sites: Sites) -> np.ndarray:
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
