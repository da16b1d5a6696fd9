"""Samples as the snapshots of a POD: cells, outflow and observed numbers make one long vector."""

from dataclasses import dataclass

import numpy as np

from ...galerkin.balance.accounts import Accounts
from ...galerkin.system import SpatialSystem
from ...linalg.kernels.copies import padded
from ...parallel import total
from ...policy.adaptivity import SHARES
from ...policy.machine import RESOLVED, ROUND_OFF
from ..iteration import cell_metric
from .incremental_pod import IncrementalPOD, Role

MOST_MODES = 512  # More would cost as much as the solves, for the last 0.1 % of a rough variance.


@dataclass(frozen=True, eq=False)
class Outcomes:
    """What is known of some solutions, with a row for each.

    Attributes:
        values: (solutions, owned cells, size).
        outflow: (solutions, boundary facets of the first mesh).
        numbers: Those that the run is about, (solutions, numbers).
    """

    values: np.ndarray
    outflow: np.ndarray
    numbers: np.ndarray

    def __add__(self, other: "Outcomes") -> "Outcomes":
        return Outcomes(
            self.values + other.values, self.outflow + other.outflow, self.numbers + other.numbers
        )

    def __sub__(self, other: "Outcomes") -> "Outcomes":
        return Outcomes(
            self.values - other.values, self.outflow - other.outflow, self.numbers - other.numbers
        )

    def average(self, shares: np.ndarray) -> "Outcomes":
        """Return the weighted sum, as one row."""
        values = np.tensordot(shares, self.values, 1)
        return Outcomes(values[None], shares[None] @ self.outflow, shares[None] @ self.numbers)


class Snapshots:
    """Offsets from a centre, compressed. Making one and its methods are collective.

    Args:
        space: The mesh.
        first: The first samples. They give the centre, and scales that make their lengths near 1.
        shares: Their weights, which sum to one.
        tolerance: The relative error that the run aims at.
        limit: The most modes that there is room for, beside the mean.

    Attributes:
        centre: The mean of the first samples, as one row.
        pod: The decomposition of the long vectors.
    """

    def __init__(
        self,
        space: SpatialSystem,
        first: Outcomes,
        shares: np.ndarray,
        tolerance: float,
        limit: int,
    ) -> None:
        self._space = space
        self.centre = first.average(shares)
        offsets = first - self.centre
        variances = np.tensordot(shares, offsets.values**2, 1)
        variances = variances + (RESOLVED * self.centre.values) ** 2
        self._cell_scales = np.sqrt(cell_metric(space, variances.sum(axis=2))).T
        # A flux that the data fix still varies by what the solves leave. Scaled up to the size of
        # the cells' variance, that noise would drown their weaker modes in round-off.
        noise = SHARES.algebraic * tolerance * np.abs(self.centre.outflow[0])
        sizes = _deviations(offsets.outflow, shares, self.centre.outflow) + noise
        self._outflow_scale = Accounts(space.mesh.root).scales(sizes)
        deviations = _deviations(offsets.numbers, shares, self.centre.numbers)
        self._number_scales = 1 / np.where(deviations > 0, deviations, np.inf)
        self._outflow_sum = np.zeros(first.outflow.shape[1])

        _, length = self._vectors(self.centre).shape
        accuracy = max(SHARES.compression * tolerance, ROUND_OFF**0.5)  # It works with squares.
        self.pod = IncrementalPOD(space.mesh.comm, length, accuracy, min(limit, MOST_MODES))

    def add(self, offsets: Outcomes, weights: np.ndarray, role: Role) -> None:
        """Take in some offsets from the centre."""
        if role is not Role.SPREAD:
            self._outflow_sum += weights @ offsets.outflow
        self.pod.add(self._vectors(offsets), weights, role)

    def distances(self, offsets: Outcomes) -> np.ndarray:
        """Return the squared lengths of offsets: in the observed numbers, or else in L²."""
        if offsets.numbers.size:
            return np.sum((offsets.numbers * self._number_scales) ** 2, axis=1)
        return total(self._space.mesh.comm, self._space.squared_norms(offsets.values).sum(axis=1))

    def principal(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the modes (modes, owned cells, size), their outflow, and the samples' table.

        The outflow alone has a row for the mean, its first.
        """
        modes, table = self.pod.principal()
        facets = len(self._outflow_sum)
        in_cells, on_boundary, _ = np.split(modes, np.cumsum([self.centre.values.size, facets]), 1)
        coefficients = in_cells.reshape(len(modes), *self._space.shape) / self._cell_scales
        outflow = padded(on_boundary, (len(modes), facets)) / self._outflow_scale
        mean_outflow = self.centre.outflow + self._outflow_sum / self.pod.weight
        return coefficients, np.vstack([mean_outflow, total(self._space.mesh.comm, outflow)]), table

    def _vectors(self, offsets: Outcomes) -> np.ndarray:
        """Return this rank's entries. The first rank has those that belong to no cell."""
        scaled = offsets.values * self._cell_scales
        in_cells = scaled.reshape(len(scaled), self.centre.values.size)
        if self._space.mesh.comm.rank:
            return in_cells
        outflow = offsets.outflow * self._outflow_scale
        return np.hstack([in_cells, outflow, offsets.numbers * self._number_scales])


def _deviations(offsets: np.ndarray, shares: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return np.sqrt(shares @ offsets**2) + RESOLVED * np.abs(centre[0])
