"""What an estimator returns, and all that the loop knows of one."""

from dataclasses import dataclass, field
from math import hypot
from typing import Protocol

import numpy as np

from ..galerkin.approximation import Approximation
from ..random.indices import Index


@dataclass(frozen=True)
class Error:
    """Errors of the mean, of the standard deviation and in energy, or the norms they relate to.

    Attributes:
        mean: In L², relative to the root-mean-square norm of u. NaN if it was not estimated.
        std: In L², relative to the norm of the standard deviation. NaN if it was not estimated.
        energy: In the energy norm, relative to that of u.
    """

    mean: float
    std: float
    energy: float


@dataclass(frozen=True, eq=False)
class Estimate:
    """An error estimate. All but `cell_indicators` is the same on every rank.

    Attributes:
        eta_h: The spatial part of the absolute energy error.
        eta_theta: The part due to the projection of the data.
        eta_q: The parametric part.
        eta_z: The part due to the KL terms that an untruncated field has not yet activated.
        error: The relative errors.
        norm: What they are relative to.
        cell_indicators: What refining each owned cell would gain, squared, for the target.
        candidates: Indices that may be added, each a tuple of its variables repeated by degree.
        index_indicators: What adding each would gain, squared.
        balance: The squared spatial and stochastic errors as the target weighs them.
        sharp: Whether these are close to the true errors, not only bounds on them.
    """

    eta_h: float
    eta_theta: float
    eta_q: float
    eta_z: float
    error: Error
    norm: Error
    cell_indicators: np.ndarray = field(repr=False)
    candidates: list[Index] = field(repr=False)
    index_indicators: np.ndarray = field(repr=False)
    balance: tuple[float, float] = field(repr=False)
    sharp: bool = field(repr=False)

    @property
    def eta(self) -> float:
        """The total η_T: the absolute energy error."""
        return hypot(self.eta_h, self.eta_theta, self.eta_q, self.eta_z)


class Estimator(Protocol):
    """A collective function of a Galerkin solution and a target, "moments" or "energy"."""

    def __call__(self, u: Approximation, target: str, /) -> Estimate:
        """Estimate the error of `u`."""
