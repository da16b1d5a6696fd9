"""A step of a run, how it ends, and the arguments that steer it."""

from dataclasses import dataclass

import numpy as np

from ..estimators.estimate import Estimate
from ..targets.target import Target


class ConvergenceWarning(UserWarning):
    """A run ended before it met its tolerance, or a result is used beyond it."""


@dataclass(frozen=True)
class Settings:
    """The arguments of `solve` that steer the loop."""

    target: Target
    theta_h: float
    theta_q: float
    strategy: str
    refinement: str
    max_dofs: int
    seed: int


@dataclass(frozen=True)
class Converged:
    """The target is met."""

    reason: str = "the tolerance is met"


@dataclass(frozen=True)
class Stopped:
    """The run ends short of its target."""

    reason: str


@dataclass(frozen=True, eq=False)
class Continued[Plan]:
    """Another step follows, by a plan that only its own method reads."""

    plan: Plan
    reason: str = "the run had not ended"


@dataclass(frozen=True, eq=False)
class Step:
    """A finished step. It keeps its mesh and matrices alive, so do not collect steps.

    Attributes:
        estimate: The solution, and its error.
        history: A row for each step so far.
        outcome: Whether the run goes on.
        remark: What else a user should hear of this step.
        flows: The last steps of the flows behind its velocity, if they were solved apart.
    """

    estimate: Estimate
    history: np.recarray
    outcome: Converged | Stopped | Continued
    remark: str = ""
    flows: tuple["Step", ...] = ()
