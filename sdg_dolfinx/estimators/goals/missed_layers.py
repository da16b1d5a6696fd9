"""What layers that the mesh misses, at every degree, would add to the goals."""

import numpy as np

from ...mesh import simplex
from ..layers import Layers
from ..modes import Modes

REACH = 2.0  # Times its width: over this distance a layer is taken to fall by a factor of e.


class MissedLayers(Layers):
    """The layers J exp(-x/δ) as linear functionals see them, (modes, owned cells)."""

    def at(self, u: Modes, point: np.ndarray) -> np.ndarray:
        """Return their values at a point."""
        mesh = self._space.mesh
        ends = simplex.facet_vertices(mesh.dim)[self._side]
        offsets = point - mesh.vertices[self._cell[:, None], ends].mean(axis=1)
        depths = np.abs(np.einsum("fa,fa->f", offsets, mesh.normals[self._facets]))
        is_beside = (
            np.sum(offsets**2, axis=1) - depths**2 <= mesh.facet_diameters[self._facets] ** 2
        )
        decay = np.exp(-depths[:, None] / (REACH * self._width))
        per_area = is_beside / self._scales.areas[self._facets]
        return self._integrate(per_area[:, None] * decay * self._unresolved * self._gaps(u))

    def tested(self, u: Modes, load: np.ndarray) -> np.ndarray:
        """Return their integrals with a weight whose moments (owned cells, size) are given."""
        mesh = self._space.mesh
        weights = load[self._cell, 0] / (
            simplex.constant_value(mesh.dim) * mesh.volumes[self._cell]
        )
        return self._integrate(weights[:, None] * self._width * self._unresolved * self._gaps(u))

    @property
    def _unresolved(self) -> np.ndarray:
        """From 0 where the cells are fine enough, so that one more degree sees all, up to 1."""
        penalty = self._scales.penalty[self._facets, None]
        return 1 - np.minimum(penalty * self._width / self._diffusion, 1)
