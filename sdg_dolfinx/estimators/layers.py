"""What a discrete solution leaves out where it does not take its Dirichlet value.

A layer thinner than the cells is missed at every degree, but it leaves a gap J = u_h - g. Across
an outflow boundary the layer is J exp(-x/δ) with δ = a / b·n, whose norms are known: its energy
is ½ b·n J², and its squared L² norm δ J² / 2. These terms vanish once the layer is resolved.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from ..chaos.indices import Index
from ..parallel import together
from .scales import Scales


class Layers:
    """Integrals over the Dirichlet facets, summed by owned cell. Methods are collective."""

    def __init__(self, scales: Scales) -> None:
        self._scales, self._space = scales, scales.space
        facets = self._space.mesh.facets
        self._chosen = np.flatnonzero(self._space.scheme["facet_is_dirichlet"][facets.boundary])
        self._facets = facets.boundary.start + self._chosen
        self._cell, self._side = facets.cell[self._facets], facets.side[self._facets]
        self._integral = csr_array(
            (scales.areas[self._facets], (np.arange(len(self._cell)), self._cell)),
            shape=(len(self._cell), self._space.mesh.num_owned),
        )
        self._bn = scales.normal_velocity[self._facets]
        # The penalty bounds the width by a fraction of the cell where nothing flows out.
        a, penalty = scales.facet_diffusion[self._facets], scales.penalty[self._facets]
        self._width = a[:, None] / (np.abs(self._bn) + penalty[:, None])

    def energy(self, u: np.ndarray, indices: Sequence[Index]) -> np.ndarray:
        """Return the energy of the layers of each mode, (modes, owned cells)."""
        return self._integrate(self._bn.clip(0) / 2 * self._gaps(u, indices) ** 2)

    def mass(self, u: np.ndarray, indices: Sequence[Index]) -> np.ndarray:
        """Return their squared L² norms, (modes, owned cells)."""
        return self._integrate(self._width / 2 * self._gaps(u, indices) ** 2)

    def variance_from_width(self, u: np.ndarray) -> np.ndarray:
        """Return the variance that the mean's layer has because its width is random, (owned,).

        The derivative of the layer by log δ has the squared norm δ J² / 4.
        """
        gap = self._gaps(u[:1], [()])
        return self._integrate(self._width / 4 * gap**2 * self._width_variance())[0]

    def convected(self, indices: Sequence[Index]) -> np.ndarray:
        """Return ½|b·n| g², summed over the modes, (owned,)."""
        return self._integrate(np.abs(self._bn) / 2 * self._gaps(None, indices) ** 2).sum(axis=0)

    def unmet(self, indices: Sequence[Index], weight: np.ndarray) -> np.ndarray:
        """Return a weight over all facets times g², for each mode, (modes, owned cells)."""
        return self._integrate(weight[self._facets, None] * self._gaps(None, indices) ** 2)

    def _integrate(self, values: np.ndarray) -> np.ndarray:
        return (values @ self._scales.weights) @ self._integral

    def _gaps(self, u: np.ndarray | None, indices: Sequence[Index]) -> np.ndarray:
        """Return u - g, (modes, Dirichlet facets, points)."""
        shape = (len(indices), len(self._cell), self._space.shape[1])
        gaps = np.zeros(shape) if u is None else u[:, self._cell]
        g = self._space.dirichlet_modes(indices)
        for row, index in enumerate(indices):
            if index in g:
                gaps[row] -= g[index][self._chosen]
        return self._scales.traces(gaps, self._side)

    def _width_variance(self) -> np.ndarray:
        """Return the variance of log δ to first order, (Dirichlet facets, points)."""
        space, data = self._space, self._space.problem.data
        sites = space.data.sites("boundary", 2 * space.degree)[self._chosen]
        a = self._scales.facet_diffusion[self._facets, None]
        normals = space.mesh.normals[self._facets]
        changes: dict[tuple[object, int], np.ndarray] = {}
        with together(space.mesh.comm):
            for name in [name for name in ("diffusion", "velocity") if name in data]:
                for source, parts in data[name].parts.items():
                    for term, values in enumerate(part(sites) for part in parts):
                        if name == "diffusion":
                            change = values[0] * np.abs(self._bn) / a
                        else:
                            change = -np.einsum("afp,fa->fp", values, normals)
                        changes[source, term] = changes.get((source, term), 0) + change
        variance = sum((change**2 for change in changes.values()), np.zeros(self._bn.shape))
        return (self._bn > 0) * variance * (self._width / a) ** 2
