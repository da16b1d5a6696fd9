"""The targets "moments" and "energy", and the estimators that serve them."""

from dataclasses import dataclass, fields

import numpy as np

from .. import checks
from ..estimators.budget import Part, Tolerance
from ..estimators.estimate import (
    Estimate,
    FieldEstimate,
    GalerkinEstimate,
    PublicEstimate,
    check_approximation,
)
from ..estimators.field_budget import COUNTED, FieldBudget
from ..estimators.finer.field_changes import field_changes
from ..estimators.finer.levels import Levels
from ..estimators.hierarchical.estimator import hierarchical
from ..estimators.residual.printed import printed
from ..estimators.residual.weighted import residual
from ..estimators.sampled.field_remainders import FieldRemainders
from ..estimators.sampled.of_samples import SampledEstimate, sampled_estimate
from ..estimators.sampled.pilot import Pilot
from ..galerkin.approximation import Approximation
from ..galerkin.solver import one_thread
from ..sampling.ensemble import Ensemble, nothing

BOUNDS = {"residual": residual, "printed": printed}  # The paper's, which know the energy alone.
ESTIMATORS = ("hierarchical", *BOUNDS)


@dataclass(frozen=True)
class FieldTarget:
    """The `Target` of a name."""

    name: str
    tolerance: Tolerance
    estimator: str = "hierarchical"

    observe = staticmethod(nothing)

    def __post_init__(self) -> None:
        """Check the arguments."""
        checks.choice("target", self.name, COUNTED)
        checks.choice("estimator", self.estimator, ESTIMATORS)

    def estimate(
        self, u: Approximation, room: int, last: GalerkinEstimate | None = None
    ) -> FieldEstimate:
        """Return what the estimator finds."""
        if self.estimator in BOUNDS:
            return BOUNDS[self.estimator](u, self.tolerance)
        assert last is None or isinstance(last, FieldEstimate)
        return hierarchical(u, self.name, self.tolerance, room, last)

    def estimate_samples(self, ensemble: Ensemble, pilot: Pilot) -> SampledEstimate:
        """Return the errors of the samples' field."""
        return sampled_estimate(ensemble, pilot, self.name, self.tolerance)

    def remainders(self, u: Approximation) -> FieldRemainders:
        """Return those over the whole domain."""
        return FieldRemainders(u)

    def changes(self, estimate: Estimate, levels: Levels) -> dict[Part, np.ndarray]:
        """Return those of the whole field. Their factor must not come on top of an earlier one."""
        budget = estimate.uncalibrated or estimate.budget
        assert isinstance(budget, FieldBudget)
        return field_changes(budget, levels)

    def completed[E: Estimate](self, estimate: E, seed: int) -> E:
        """Return the estimate, which lacks nothing."""
        return estimate


def is_energy(target: object) -> bool:
    """Return whether a target is the energy of the field."""
    return isinstance(target, FieldTarget) and target.name == "energy"


@one_thread
def estimate(
    u: Approximation, *, estimator: str = "hierarchical", target: str = "moments"
) -> PublicEstimate:
    """Estimate the error of a Galerkin solution, by cell and by index (collective).

    Args:
        u: What `solve_galerkin` returned.
        estimator: As for `solve`.
        target: The errors that the indicators are to show: "moments" or "energy".
    """
    check_approximation(u)
    found = FieldTarget(target, Tolerance(), estimator).estimate(u, room=0)
    values = {field.name: getattr(found, field.name) for field in fields(found)}
    return PublicEstimate(**values, indicators=found.indicators)
