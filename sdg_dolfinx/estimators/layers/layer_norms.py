"""What a discrete solution leaves out in the layers that it misses.

Such a layer is J exp(-x/δ), whose norms are known: its squared L² norm is δ J² / 2, and its energy
½ b·n J² at an outflow and √(a c) J² under reaction. They vanish once it is resolved.
"""

from collections import defaultdict

import numpy as np
from scipy.sparse import csr_array

from ...parallel import together
from ...problem.tensors import excess_along, normal_diffusion
from ..modes import Modes
from ..scales import Scales
from .heights import Heights, heights
from .shapes import Shapes
from .sides import Sides


class Layers:
    """Integrals over the sides that can have a layer, summed by owned cell.

    Attributes:
        sides: The boundary facets, and then some inner sides.
        shapes: Those of their layers.
    """

    def __init__(self, scales: Scales) -> None:
        self.sides = Sides.on_boundary(scales) + Sides.within(scales)
        self.shapes = Shapes.of(self.sides)
        self._scales = scales
        count = len(self.sides.facet)
        self._integral = csr_array(
            (self.sides.areas, (np.arange(count), self.sides.cell)),
            shape=(count, scales.space.mesh.num_owned),
        )

    def heights(self, u: Modes) -> Heights:
        """Return J of each mode (collective)."""
        return heights(u, self.sides, self.shapes)

    def integrate(self, values: np.ndarray) -> np.ndarray:
        """Return the integrals (..., owned cells) of what is constant on each side."""
        return values @ self._integral

    def energy(self, found: Heights) -> np.ndarray:
        """Return the energy of the layers of each mode, (modes, owned cells)."""
        leaving = self.sides.outflow.clip(0) @ self._scales.weights
        return self.integrate((leaving / 2 + self.shapes.reactive) * found.square)

    def mass(self, found: Heights) -> np.ndarray:
        """Return their squared L² norms, (modes, owned cells)."""
        return self.integrate(self.shapes.width / 2 * found.square)

    def variance_from_width(self, found: Heights) -> np.ndarray:
        """Return the variance that the mean's layer has as its width is random (collective)."""
        squared_derivative = self.shapes.widening * self.shapes.width * found.square[0]
        return self.integrate(squared_derivative * self.variance_of_log_width())

    def convected(self, u: Modes) -> np.ndarray:
        """Return ½|b·n| g² on the Dirichlet facets, summed over the modes, (owned,)."""
        return self._with_targets(u, np.abs(self._scales.normal_velocity) / 2).sum(axis=0)

    def unmet(self, u: Modes, weight: np.ndarray) -> np.ndarray:
        """Return a weight over all facets times g², for each mode, (modes, owned cells)."""
        return self._with_targets(u, weight[:, None])

    def variance_of_log_width(self) -> np.ndarray:
        """Return the variance of log δ to first order, (sides,) (collective)."""
        sides = self.sides
        space = self._scales.space
        data = space.problem.data
        points = space.data.quadrature_points("cells", space.degree)[sides.cell]

        # The changes are those of log δ times a / δ, which is b·n or √(a c).
        reactive = self.shapes.reactive > 0
        stiffness = np.where(reactive, self.shapes.reactive / 2, sides.crossing)
        of_reaction = np.where(reactive, -self.shapes.width / 2, 0)
        factors = [
            ("diffusion", _normal_part, stiffness / sides.mixing),
            ("diffusion", excess_along, of_reaction / self._scales.length**2),
            ("reaction", _normal_part, of_reaction),
            ("velocity", _normal_part, np.where(reactive, 0, -1)),
            ("velocity", _speed, of_reaction * self._flushing_per_speed),
        ]
        changes: dict[tuple[object, int], np.ndarray] = defaultdict(lambda: np.zeros(points.shape))
        with together(space.mesh.comm):
            for name, size, factor in factors:
                for source, parts in data[name].parts.items() if name in data else ():
                    for term, part in enumerate(parts):
                        changes[source, term] += factor[:, None] * size(part(points), sides.normals)
        variance = sum((change**2).mean(axis=1) for change in changes.values())
        has_layer = (sides.outflow.max(axis=1) > 0) | reactive
        return has_layer * variance * (self.shapes.width / sides.mixing) ** 2

    @property
    def _flushing_per_speed(self) -> np.ndarray:
        speed = self._scales.in_cells("velocity")[self.sides.cell]
        return self.sides.flushing / np.where(speed > 0, speed, np.inf)

    def _with_targets(self, u: Modes, weight: np.ndarray) -> np.ndarray:
        """Return the integrals of g² times a weight (all facets, points), (modes, owned cells)."""
        chosen = np.flatnonzero(self.sides.is_dirichlet)
        sides = self.sides[chosen]
        targets = self._scales.traces(u.dirichlet[:, chosen], sides.side)
        return (weight[sides.facet] * targets**2) @ self._scales.weights @ self._integral[chosen]


def _normal_part(values: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return c, b·n or n·a·n, (sides, points), of values (components, sides, points)."""
    if len(values) == normals.shape[1]:
        return np.einsum("afp,fa->fp", values, normals)
    return normal_diffusion(values, normals)


def _speed(values: np.ndarray, _: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values, axis=0)
