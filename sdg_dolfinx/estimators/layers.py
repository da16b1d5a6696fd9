"""What a discrete solution leaves out where it does not take its Dirichlet value.

A layer thinner than the cells is missed at every degree, but it leaves a gap J = u_h - g. Across
an outflow boundary the layer is J exp(-x/δ) with δ = a / b·n, whose norms are known: its energy
is ½ b·n J², and its squared L² norm δ J² / 2. These terms vanish once the layer is resolved.
"""

from collections import defaultdict

import numpy as np
from scipy.sparse import csr_array

from ..parallel import together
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
        self._width = self._diffusion / (np.abs(self._bn) + scales.penalty[self._facets, None])

    def energy(self, u: Modes) -> np.ndarray:
        """Return the energy of the layers of each mode, (modes, owned cells)."""
        return self._integrate(self._bn.clip(0) / 2 * self._gaps(u) ** 2)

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
        with together(space.mesh.comm):
            for source, parts in data["diffusion"].parts.items():
                for term, part in enumerate(parts):
                    changes[source, term] += part(points)[0] * np.abs(self._bn) / self._diffusion
            for source, parts in data["velocity"].parts.items() if "velocity" in data else ():
                for term, part in enumerate(parts):
                    changes[source, term] -= np.einsum("afp,fa->fp", part(points), normals)
        variance = sum(change**2 for change in changes.values())
        return (self._bn > 0) * variance * (self._width / self._diffusion) ** 2
