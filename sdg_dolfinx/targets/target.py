"""All that the loop knows of what a run is to get right."""

from typing import Protocol

import numpy as np

from ..estimators.budget import Part, Tolerance
from ..estimators.estimate import Estimate, GalerkinEstimate
from ..estimators.finer.levels import Levels
from ..estimators.sampled.check import Remainders
from ..estimators.sampled.of_samples import SampledEstimate
from ..estimators.sampled.pilot import Pilot
from ..galerkin.approximation import Approximation
from ..sampling.ensemble import Ensemble, Observer


class Target(Protocol):
    """The moments or the energy of a field, or some goals. Methods are collective."""

    @property
    def tolerance(self) -> Tolerance:
        """The user's."""

    @property
    def observe(self) -> Observer:
        """Gives the numbers of a sample that the target is about, if it is not the whole field."""

    def estimate(
        self, u: Approximation, room: int, last: GalerkinEstimate | None = None
    ) -> GalerkinEstimate:
        """Estimate the error of a Galerkin solution, to which `room` modes may be added.

        The `last` estimate, if any, was made on the same mesh and foresaw that `u` would lack only
        indices. The result may then be provisional.
        """

    def estimate_samples(self, ensemble: Ensemble, pilot: Pilot) -> SampledEstimate:
        """Estimate the error of samples."""

    def remainders(self, u: Approximation) -> Remainders:
        """Return what compares a Galerkin solution with solves at given ξ."""

    def changes(self, estimate: Estimate, levels: Levels) -> dict[Part, np.ndarray]:
        """Return the spatial errors that solves on finer meshes show."""

    def completed[E: Estimate](self, estimate: E, seed: int) -> E:
        """Return an estimate with what is too costly to compute in every step."""
