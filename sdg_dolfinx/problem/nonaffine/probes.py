"""A datum's chaos coefficients at a few fixed points of the domain, the same on every rank."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ...chaos.indices import Index
from ...fields.variables import Variables
from ...linalg.sparse_entries import row_numbers
from ...mesh.points import MeshPoints
from ...mesh.root import RootMesh
from ..roles import home_points
from ..tensors import as_matrices
from .datum import NonAffine

PROBES = 192  # Points, spread evenly over the numbers of the cells.


class Probed:
    """One datum at the probes. Nothing is collective.

    Args:
        name: Its role.
        datum: The datum.
        variables: The numbering.
        points: What `probe_points` gives.
    """

    def __init__(
        self, name: str, datum: NonAffine, variables: Variables, points: MeshPoints
    ) -> None:
        self.name = name
        self._datum = datum
        self._variables = variables
        self._points = points
        self._mean = datum.mean(points)[..., 0]  # (size, probes)
        self._sizes: dict[Index, float] = {}
        self._at_suspects: dict[Index, np.ndarray] = {}

    def holds(self, index: Index) -> bool:
        """Return whether the datum depends on all the variables of an index."""
        return all(self._variables.locate(v)[0] in self._datum.inputs for v in set(index))

    def sizes(self, indices: Sequence[Index]) -> np.ndarray:
        """Return the greatest size of each coefficient, relative to that of the datum."""
        new = [index for index in indices if index not in self._sizes and self.holds(index)]
        if new:
            values = self._datum.coefficients(self._points, self._variables, new)[..., 0]
            found = (np.linalg.norm(values, axis=1) / self._scale).max(axis=1)
            self._sizes.update(zip(new, found.tolist(), strict=True))
        return np.array([self._sizes.get(index, 0.0) for index in indices])

    def matrices(self, G: Mapping[Index, csr_array], count: int) -> np.ndarray:
        """Return I + Σ G_γ ⊗ d_γ / mean at the suspects, (suspects, n, n), for `count` indices."""
        if not len(self._suspects):
            return np.zeros((0, 1, 1))
        held = [index for index in G if self.holds(index)]
        if new := [index for index in held if index not in self._at_suspects]:
            self._at_suspects.update(zip(new, self._relative(new), strict=True))
        k = self._whitening.shape[1]
        result = np.zeros((count, count, len(self._suspects), k, k))
        result[np.diag_indices(count)] = np.eye(k)
        for index in held:
            rows = row_numbers(G[index])
            result[rows, G[index].indices] += np.multiply.outer(
                G[index].data, self._at_suspects[index]
            )
        return result.transpose(2, 0, 3, 1, 4).reshape(-1, count * k, count * k)

    @cached_property
    def _scale(self) -> np.ndarray | float:
        if self._datum.conducts:
            return np.linalg.norm(self._mean, axis=0)
        typical = np.median(np.linalg.norm(self._examples, axis=1).max(axis=1))
        return float(max(typical, np.linalg.norm(self._mean, axis=0).max())) or 1.0

    @cached_property
    def _examples(self) -> np.ndarray:
        """(examples, size, probes)."""
        return self._datum.examples(self._points)[..., 0]

    @cached_property
    def _suspects(self) -> np.ndarray:
        """The probes that vary most, of those where the datum should keep its sign."""
        size = np.linalg.norm(self._mean, axis=0)
        keeps_sign = size > 0
        if not self._datum.conducts:
            low, high = self._datum.bounds(self._points)
            keeps_sign &= ((low >= 0) | (high <= 0)).all(axis=(0, 2))
        candidates = np.flatnonzero(keeps_sign)
        spread = np.linalg.norm(self._examples.std(axis=0), axis=0)[candidates] / size[candidates]
        _, distinct = np.unique(spread.astype(np.float32), return_index=True)
        suspects = 3  # Of those, the ones where the datum varies most.
        return candidates[distinct[-suspects:]]

    @cached_property
    def _whitening(self) -> np.ndarray:
        """W with W mean Wᵀ = I at each suspect; 1 unless the datum is a matrix."""
        if not self._datum.conducts or self._datum.size == 1:
            return np.ones((len(self._suspects), 1, 1))
        return np.linalg.inv(np.linalg.cholesky(as_matrices(self._mean[:, self._suspects].T)))

    def _relative(self, indices: list[Index]) -> np.ndarray:
        """Return coefficients over the mean, of a vector along it, (indices, suspects, k, k)."""
        points = self._points[self._suspects]
        values = self._datum.coefficients(points, self._variables, indices)[..., 0]
        W = self._whitening
        if W.shape[1] > 1:
            return W @ as_matrices(values.swapaxes(1, 2)) @ W.swapaxes(1, 2)
        mean = self._mean[:, self._suspects]
        return ((values * mean).sum(axis=1) / (mean**2).sum(axis=0))[..., None, None]


def probe_points(root: RootMesh, name: str) -> MeshPoints:
    """Return single points in the cells or on the facets where a datum lives."""
    whole = home_points(root, name, rule=1)
    corners = whole.points.shape[1]
    whole = replace(whole, points=np.full((1, corners), 1 / corners))
    chosen = whole[np.arange(PROBES) * len(whole.root_cells) // PROBES]
    places = np.random.default_rng(0).dirichlet(np.ones(corners), (PROBES, 1))
    return replace(chosen, corners=np.repeat(places @ chosen.corners, corners, axis=1))
