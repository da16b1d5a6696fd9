"""What layers that the mesh misses, at every degree, would add to the goals."""

import numpy as np

from ...mesh import simplex
from ...ratios import ratios
from ..layers.layer_norms import Layers
from ..modes import Modes
from ..scales import Scales


class MissedLayers:
    """The layers of some modes as linear functionals see them, (modes, owned cells).

    Making one is collective. To be safe, a layer of depth δ is taken to fall like exp(−x / d), with
    d = `reach` δ exp(`tail` std(log δ)).
    """

    def __init__(self, u: Modes, reach: float = 2.0, tail: float = 3.0) -> None:
        self._mesh = u.space.mesh
        self._layers = Layers(Scales(u.space))
        self._sides = self._layers.sides
        self._shapes = self._layers.shapes
        self._heights = self._shapes.unresolved * self._layers.heights(u).mean
        log_deviation = np.sqrt(np.log1p(self._layers.variance_of_log_width()))
        self._reach = reach * self._shapes.depth * np.exp(tail * log_deviation)

    def at(self, point: np.ndarray) -> np.ndarray:
        """Return their values at a point."""
        mesh = self._mesh
        sides = self._sides
        ends = simplex.facet_vertices(mesh.dim)[sides.side]
        offsets = point - mesh.vertices[sides.cell[:, None], ends].mean(axis=1)
        depths = np.abs(np.einsum("fa,fa->f", offsets, sides.normals))
        is_beside = np.sum(offsets**2, axis=1) - depths**2 <= mesh.facet_diameters[sides.facet] ** 2
        decay = np.exp(-depths / self._reach)
        return self._integrate(is_beside * decay / sides.areas)

    def tested(self, load: np.ndarray) -> np.ndarray:
        """Return their integrals with a weight whose moments (owned cells, size) are given."""
        cell = self._sides.cell
        scales = simplex.constant_value(self._mesh.dim) * self._mesh.volumes[cell]
        return self._integrate(load[cell, 0] / scales * self._shapes.content)

    def through(self, chosen: np.ndarray) -> np.ndarray:
        """Return their fluxes through the facets of the first mesh in a mask."""
        return self._integrate(self._among(chosen) * self._shapes.leak)

    def on(self, chosen: np.ndarray, load: np.ndarray) -> np.ndarray:
        """Return their integrals over such facets, with a weight whose moments are given."""
        sides = self._sides
        areas = self._among(chosen) * sides.areas
        of_cells = np.bincount(sides.cell, areas, len(load))
        weights = ratios(load[:, 0], simplex.constant_value(self._mesh.dim) * of_cells)
        return self._integrate((areas > 0) * weights[sides.cell])

    def carried(self, adjoint: np.ndarray) -> np.ndarray:
        """Return what their fluxes do to a goal anywhere, from its adjoint (owned cells, size).

        They enter through the boundary, or pass from cell to cell. Collective.
        """
        mesh = self._mesh
        sides = self._sides
        inner = sides.is_inner
        in_cells = mesh.with_ghosts(adjoint)[:, 0] * simplex.constant_value(mesh.dim)
        rises = in_cells[sides.cell]
        rises[inner] -= in_cells[sides[inner].opposite.cell]
        return self._integrate(rises * self._shapes.leak)

    def _among(self, chosen: np.ndarray) -> np.ndarray:
        return self._mesh.by_side(chosen, False)[self._sides.cell, self._sides.side]

    def _integrate(self, per_height: np.ndarray) -> np.ndarray:
        return self._layers.integrate(per_height * self._heights)
