"""A random function as its mean and uncorrelated modes, whether of polynomials or of samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..chaos.indices import Index
from ..galerkin.approximation import Approximation
from ..galerkin.balance.outflow import UnmetFlux
from ..galerkin.loads import dirichlet_modes
from ..galerkin.system import SpatialSystem


class Split[T](NamedTuple):
    """Something of the mean, and the same of the fluctuation about it."""

    mean: T
    fluctuation: T


def split(by_mode: np.ndarray) -> Split[np.ndarray]:
    """Return squares (modes, owned cells) as that of the mean and the sum of the others."""
    return Split(by_mode[0], by_mode[1:].sum(axis=0))


@dataclass(frozen=True, eq=False)
class Modes:
    """Modes of a solution, beside those of the values that it should take on the boundary.

    Attributes:
        space: The mesh and the degree.
        values: The modes, (modes, owned cells, size).
        dirichlet: Those of the Dirichlet value, (modes, boundary facets, size).
        unmet_flux: Those of the flux that the other conditions lack, (modes, boundary facets), if
            it can have made a layer.
    """

    space: SpatialSystem
    values: np.ndarray
    dirichlet: np.ndarray
    unmet_flux: np.ndarray | float = 0.0

    @classmethod
    def of_chaos(
        cls, space: SpatialSystem, indices: Sequence[Index], values: np.ndarray
    ) -> "Modes":
        """Return the modes on some indices (collective)."""
        return cls(space, values, dirichlet_values(space, indices))

    @classmethod
    def of_solution(cls, u: Approximation) -> "Modes":
        """Return those of a Galerkin solution, with its unmet flux (collective)."""
        space = u.space
        unmet_flux = UnmetFlux(space).modes(u) if has_flux_layers(space) else 0.0
        return cls(space, u.coefficients, dirichlet_values(space, u.indices.sparse), unmet_flux)

    def squared_norms(self) -> np.ndarray:
        """Return the squared L² norms, (modes, owned cells)."""
        return self.space.squared_norms(self.values)


def has_flux_layers(space: SpatialSystem) -> bool:
    """Return whether there can be a thin layer at a facet without a Dirichlet condition."""
    is_free = space.mesh.root.exterior & ~space.problem.is_dirichlet
    is_plain_diffusion = not (space.terms & {"velocity", "reaction"} or space.problem.has_tensor)
    return bool(is_free.any()) and not is_plain_diffusion


def dirichlet_values(space: SpatialSystem, indices: Sequence[Index]) -> np.ndarray:
    """Return the Dirichlet value's modes, (indices, boundary facets, size) (collective)."""
    facets = space.mesh.facets
    values = np.zeros((len(indices), len(facets.cell[facets.boundary]), space.shape[1]))
    given = dirichlet_modes(space, indices)
    for row, index in enumerate(indices):
        if index in given:
            values[row] = given[index]
    return values
