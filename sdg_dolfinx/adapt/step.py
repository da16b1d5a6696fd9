"""What a run yields, by either method."""

from dataclasses import dataclass

import numpy as np

from ..estimators.estimate import Errors
from ..galerkin.approximation import Approximation
from ..sampling.ensemble import Ensemble

MET = "the tolerance is met"


class ConvergenceWarning(UserWarning):
    """A run ended before it met its tolerance, or a result is used beyond it."""


@dataclass(frozen=True, eq=False)
class RunStep:
    """A finished step. It keeps its mesh and matrices alive, so do not collect steps.

    Attributes:
        u: The solution.
        estimate: Its error.
        history: A row for each step so far.
        converged: Whether the target is met.
        sequel: Why the run ends here; else what comes next, which only its own loop reads.
        remark: What else a user should hear of this step.
    """

    u: Approximation | Ensemble
    estimate: Errors
    history: np.recarray
    converged: bool
    sequel: object
    remark: str = ""

    @property
    def reason(self) -> str:
        """Why the run ends here; empty if it goes on."""
        return self.sequel if isinstance(self.sequel, str) else ""
