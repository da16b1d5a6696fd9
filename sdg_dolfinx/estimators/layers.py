"""What a discrete solution leaves out where it does not take its Dirichlet value.

A layer thinner than the cells is missed at every degree, but it leaves a gap J = u_h - g. Across
an outflow boundary the layer is J exp(-x/δ) with δ = a / b·n, whose norms are known: its energy
is ½ b·n J², and its squared L² norm δ J² / 2. Where reaction makes a thinner one, it has
δ = √(a / c) and the energy √(a c) J². These terms vanish once the layer is resolved.
"""

from collections import defaultdict

import numpy as np
from scipy.sparse import csr_array

from ..parallel import together
from ..problem.tensors import normal_diffusion
from .modes import Modes
from .scales import Scales


class Layers:
    """Integrals over the Dirichlet facets, summed by owned cell."""

    def __init__(self, scales: Scales) -> None:
        self._scales = scales
        self._space = scales.space
        facets = self._space.mesh.facets
        self._chosen = np.flatnonzero(self._space.scheme["facet_is_dirichlet"][facets.boundary])
        self._facets = facets.boundary.start + self._chosen
        self._cell = facets.cell[self._facets]
        self._side = facets.side[self._facets]
        self._integral = csr_array(
            (scales.areas[self._facets], (np.arange(len(self._cell)), self._cell)),
            shape=(len(self._cell), self._space.mesh.num_owned),
        )
        self._bn = scales.normal_velocity[self._facets]  # (Dirichlet facets, points)
        self._diffusion = scales.facet_diffusion[self._facets, None]
        # The penalty bounds the width by a fraction of the cell where nothing flows out.
        convective = np.abs(self._bn) + scales.penalty[self._facets, None]
        reactive = np.sqrt(self._diffusion * scales.in_cells("reaction")[self._cell, None])
        self._reactive = np.where(reactive > convective, reactive, 0)  # √(a c), where it rules.
        self._width = self._diffusion / np.maximum(convective, reactive)

    def energy(self, u: Modes) -> np.ndarray:
        """Return the energy of the layers of each mode, (modes, owned cells)."""
        return self._integrate((self._bn.clip(0) / 2 + self._reactive) * self._gaps(u) ** 2)

    def mass(self, u: Modes) -> np.ndarray:
        """Return their squared L² norms, (modes, owned cells)."""
        return self._integrate(self._width / 2 * self._gaps(u) ** 2)

    def variance_from_width(self, u: Modes) -> np.ndarray:
        """Return the variance that the mean's layer has because its width is random, (owned,).

        The derivative of the layer by log δ has the squared norm δ J² / 4. Collective.
        """
        gap = self._gaps(u)[0]
        return self._integrate(self._width / 4 * gap**2 * self._variance_of_log_width())

    def convected(self, u: Modes) -> np.ndarray:
        """Return ½|b·n| g², summed over the modes, (owned,)."""
        return self._integrate(np.abs(self._bn) / 2 * self._targets(u) ** 2).sum(axis=0)

    def unmet(self, u: Modes, weight: np.ndarray) -> np.ndarray:
        """Return a weight over all facets times g², for each mode, (modes, owned cells)."""
        return self._integrate(weight[self._facets, None] * self._targets(u) ** 2)

    def _integrate(self, values: np.ndarray) -> np.ndarray:
        return (values @ self._scales.weights) @ self._integral

    def _targets(self, u: Modes) -> np.ndarray:
        """Return g, (modes, Dirichlet facets, points)."""
        return self._scales.traces(u.dirichlet[:, self._chosen], self._side)

    def _gaps(self, u: Modes) -> np.ndarray:
        """Return u - g, (modes, Dirichlet facets, points)."""
        gaps = u.values[:, self._cell] - u.dirichlet[:, self._chosen]
        return self._scales.traces(gaps, self._side)

    def _variance_of_log_width(self) -> np.ndarray:
        """Return the variance of log δ to first order, (Dirichlet facets, points)."""
        space = self._space
        data = space.problem.data
        points = space.data.quadrature_points("boundary", 2 * space.degree)[self._chosen]
        normals = space.mesh.normals[self._facets]
        changes: dict[tuple[object, int], np.ndarray] = defaultdict(
            lambda: np.zeros(self._bn.shape)
        )
        # The changes are those of log δ times a / δ, which is b·n or √(a c).
        reactive = self._reactive > 0
        of_diffusion = np.where(reactive, self._reactive / 2, np.abs(self._bn)) / self._diffusion
        factors = {
            "diffusion": of_diffusion,
            "velocity": np.where(reactive, 0, -1),
            "reaction": np.where(reactive, -self._width / 2, 0),
        }
        with together(space.mesh.comm):
            for name, factor in factors.items():
                for source, parts in data[name].parts.items() if name in data else ():
                    for term, part in enumerate(parts):
                        changes[source, term] += factor * normal_part(part(points), normals)
        variance = sum(change**2 for change in changes.values())
        return ((self._bn > 0) | reactive) * variance * (self._width / self._diffusion) ** 2


def normal_part(values: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return c, b·n or n·a·n, (facets, points), of values (components, facets, points)."""
    if len(values) == normals.shape[1]:
        return np.einsum("afp,fa->fp", values, normals)
    return normal_diffusion(values, normals)
