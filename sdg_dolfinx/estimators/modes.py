"""A random function as its mean and uncorrelated modes, whether of polynomials or of samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..chaos.indices import Index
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
    """

    space: SpatialSystem
    values: np.ndarray
    dirichlet: np.ndarray

    @classmethod
    def of_chaos(
        cls, space: SpatialSystem, indices: Sequence[Index], values: np.ndarray
    ) -> "Modes":
        """Return the modes on some indices (collective)."""
        return cls(space, values, dirichlet_values(space, indices))

    def squared_norms(self) -> np.ndarray:
        """Return the squared L² norms, (modes, owned cells)."""
        return squared_norms(self.space, self.values)


def dirichlet_values(space: SpatialSystem, indices: Sequence[Index]) -> np.ndarray:
    """Return the Dirichlet value's modes, (indices, boundary facets, size) (collective)."""
    facets = space.mesh.facets
    values = np.zeros((len(indices), len(facets.cell[facets.boundary]), space.shape[1]))
    given = space.dirichlet_modes(indices)
    for row, index in enumerate(indices):
        if index in given:
            values[row] = given[index]
    return values


def squared_norms(space: SpatialSystem, v: np.ndarray) -> np.ndarray:
    """Return the squared L² norms of modes on the owned cells, (modes, owned cells)."""
    return np.einsum("mck,mck->mc", v, v) * space.mesh.determinants[: space.mesh.num_owned]
