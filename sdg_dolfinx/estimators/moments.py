"""The errors of the mean and of the standard deviation, from changes to those two fields."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from ..parallel import total
from ..policy.estimation import ESTIMATION
from ..policy.machine import RESOLVED
from ..ratios import ratio
from ..sampling.cell_quadrature import CellQuadrature
from .modes import Split
from .spatial import SpatialError


@dataclass(frozen=True, eq=False)
class Change:
    """What a correction adds to the mean and to the variance, each (owned cells, points).

    `noise` is the squared L² change of the deviation that only comes from having few samples.
    """

    mean: np.ndarray
    variance: np.ndarray
    noise: float = 0.0

    def __add__(self, other: "Change") -> "Change":
        return Change(
            self.mean + other.mean, self.variance + other.variance, self.noise + other.noise
        )


def moment_norms(of_mean: float, of_std: float) -> Split[float]:
    """Return what errors are relative to, from the integrals of the squared mean and deviation."""
    return Split((of_mean + of_std) ** 0.5, (of_std + RESOLVED**2 * of_mean) ** 0.5)


def misfit_errors(eta_theta: float, norms: np.ndarray, is_random: bool) -> np.ndarray:
    """Return the errors of mean, deviation and energy from data that the cells do not resolve.

    The relative error in L² is the square of that in energy, by the duality of Aubin and Nitsche.
    """
    of_mean, of_std, energy = norms
    square = ratio(eta_theta, energy) ** 2
    return np.array([square * of_mean, square * of_std * is_random, eta_theta])


class Moments:
    """The mean and the variance of a solution at quadrature points. Methods are collective.

    Args:
        u: Its modes, (modes, owned cells, size).
        in_space: Its spatial error.
        spatial: What one more degree changed, if `in_space` is that of a solution with fewer modes.

    Attributes:
        quadrature: The points.
        mean: The mean, (owned cells, points).
        variance: The variance there.
        spatial: What one more degree changes in them.
    """

    def __init__(
        self, u: np.ndarray, in_space: SpatialError, spatial: Change | None = None
    ) -> None:
        fine = in_space.better.space
        self.quadrature = CellQuadrature(fine.mesh, fine.degree)
        self._in_layers = Split(*total(fine.mesh.comm, np.sum(in_space.layers, axis=1)))
        self.mean = self.quadrature.values(u[0])
        self.variance = self.quadrature.squares(u[1:])
        self.spatial = spatial or self.change_to(in_space.better.values)

    def widened(self, variance: np.ndarray) -> "Moments":
        """Return them with the variance of further modes, whose spatial error is not known."""
        result = copy(self)
        result.variance = self.variance + variance
        return result

    def change_to(self, v: np.ndarray) -> Change:
        """Return the change that leads to the moments of other modes."""
        return Change(
            self.quadrature.values(v[0]) - self.mean, self.quadrature.squares(v[1:]) - self.variance
        )

    def norms(self, change: Change) -> Split[float]:
        """Return the L² norms of the root mean square and of the deviation, after a change."""
        of_mean = self.quadrature.integral((self.mean + change.mean) ** 2)
        of_std = self.quadrature.integral((self.variance + change.variance).clip(0))
        of_std = max(of_std, self._in_layers.fluctuation)  # It may all lie in missed layers.
        return moment_norms(of_mean, of_std)

    def errors(self, change: Change, *, layers: bool) -> np.ndarray:
        """Return the L² errors of mean and deviation, with or without the missed `layers`.

        A correction shows only 1 − β of an error, for the saturation β.
        """
        std_change = np.sqrt((self.variance + change.variance).clip(0)) - np.sqrt(self.variance)
        of_std = max(self.quadrature.integral(std_change**2) - change.noise, 0)
        squares = np.array([self.quadrature.integral(change.mean**2), of_std])
        squares /= (1 - ESTIMATION.saturation) ** 2
        return np.sqrt(squares + layers * np.array(self._in_layers))

    def missing_share(self, added: np.ndarray) -> np.ndarray:
        """Return the share of the deviation in each owned cell that some added variance gives."""
        present = self.variance.sum(axis=1)
        missing = added.sum(axis=1)
        return 1 - np.sqrt(present / np.where(missing > 0, present + missing, np.inf))
