"""What an estimator is asked and what it returns: all that the loop knows of one."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from math import hypot, inf
from typing import Protocol

import numpy as np

from .. import checks
from ..chaos.indices import Index
from ..galerkin.approximation import Approximation
from .goals.outcome import GoalErrors
from .modes import Split
from .moments import Moments
from .spatial import SpatialError

TARGETS = {"moments": ("mean", "std"), "energy": ("energy",)}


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


@dataclass(frozen=True)
class Target:
    """The errors that a run is to bring below max(atol, rtol × norm)."""

    name: str
    rtol: float = 0.0
    atol: float = 0.0

    def __post_init__(self) -> None:
        """Check the arguments."""
        checks.choice("target", self.name, TARGETS)
        checks.number("rtol", self.rtol, 0)
        checks.number("atol", self.atol, 0)

    def tolerance(self, norm: float) -> float:
        """Return the relative error that is allowed of something with this norm."""
        return max(self.rtol, self.atol / norm if norm else 0.0)

    def worth(self, norms: Split[float]) -> Split[float]:
        """Return what a squared change of the mean, and one of the fluctuation, count."""
        if self.name == "energy" or not all(norms):
            return Split(1.0, 1.0)
        return Split(*(((self.tolerance(size) or 1.0) * size) ** -2 for size in norms))

    def weighed(self, errors: Split[float], norms: Split[float]) -> Split[float]:
        """Return the squares of relative errors over their tolerances, if both have one."""
        tolerances = np.array([self.tolerance(size) for size in norms])
        scale = tolerances if tolerances.all() else 1
        return Split(*(np.divide(errors, scale) ** 2).tolist())

    def excesses(self, error: Error, norm: Error) -> dict[str, float]:
        """Return each error that counts, over its tolerance."""
        excesses = {}
        for name in TARGETS[self.name]:
            found = getattr(error, name)
            allowed = self.tolerance(getattr(norm, name))
            if allowed:
                excesses[name] = found / allowed
            else:
                excesses[name] = inf if found else 0.0
        return excesses

    def is_met(self, found: "Errors") -> bool:
        """Return whether each error that counts is within its tolerance."""
        return self.excess(found.error, found.norm) <= 1

    def excess(self, error: Error, norm: Error) -> float:
        """Return the largest of the `excesses`: at most 1 if the target is met."""
        return float(np.max(list(self.excesses(error, norm).values())))


@dataclass(frozen=True, eq=False)
class Indicators:
    """Where the squared error lies, as a target weighs it.

    Attributes:
        cells: The spatial error of each owned cell.
        candidates: Indices that may be added, each a tuple of its variables repeated by degree.
        indices: The stochastic error that falls on each candidate.
        spatial: The whole spatial error.
        stochastic: The whole stochastic error, part of which falls on no listed candidate.
    """

    cells: np.ndarray
    candidates: list[Index]
    indices: np.ndarray
    spatial: float
    stochastic: float

    def times_stochastic(self, factor: float) -> "Indicators":
        """Return them for a stochastic error that is so many times as large."""
        square = factor**2
        return replace(self, indices=square * self.indices, stochastic=square * self.stochastic)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What one more degree has shown of a solution, whether of polynomials or of samples.

    Attributes:
        in_space: The solution at that degree, and the errors by cell.
        moments: The moments, and how they change.
        worth: What a squared change of the mean, and one of the fluctuation, count for the target.
    """

    in_space: SpatialError
    moments: Moments
    worth: Split[float]


@dataclass(frozen=True, eq=False)
class Errors:
    """The estimated errors of a step, by either method. They are the same on every rank.

    Attributes:
        eta_h: The spatial part of the absolute energy error.
        eta_theta: The part due to the projection of the data.
        eta_q: The parametric part.
        eta_z: The part due to the terms of untruncated fields that are not active.
        error: The relative errors.
        norm: What they are relative to.
        goals: Those of the goals, if they are the target. Internal.
    """

    eta_h: float
    eta_theta: float
    eta_q: float
    eta_z: float
    _: KW_ONLY
    error: Error
    norm: Error
    goals: GoalErrors | None = field(repr=False, default=None)

    @property
    def eta(self) -> float:
        """The total η_T: the absolute energy error."""
        return hypot(self.eta_h, self.eta_theta, self.eta_q, self.eta_z)


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate(Errors):
    """The `Errors` of a Galerkin solution, and where they lie.

    Attributes:
        by_cell: The squares of the four parts on each owned cell, (4, owned cells).
        indicators: What marking goes by.
        approximation: The solution that it is an estimate for.
        sharp: Whether it is close to the true error, not only a bound on it.
        evidence: What a sharp estimate rests on. Internal.
        spatial: The part of a sharp `error` that is due to the mesh, if it is known. Internal.
        stochastic: The part of a sharp `error` that is due to missing indices. Internal.
        shortcut: Gives, within a number of unknowns, that of the solution with some modes that the
            estimator has found. Internal.
    """

    by_cell: np.ndarray = field(repr=False)
    indicators: Indicators = field(repr=False)
    approximation: Approximation = field(repr=False)
    sharp: bool = field(repr=False)
    evidence: Evidence | None = field(repr=False, default=None)
    spatial: Error = field(repr=False, default=Error(0.0, 0.0, 0.0))
    stochastic: Error = field(repr=False, default=Error(0.0, 0.0, 0.0))
    shortcut: "Callable[[int], Estimate] | None" = field(repr=False, default=None)


class Estimator(Protocol):
    """A collective function of a Galerkin solution and a target."""

    def __call__(self, u: Approximation, target: Target, /) -> Estimate:
        """Estimate the error of `u`."""


def check_approximation(u: object) -> None:
    """Refuse an argument `u` that is not a Galerkin solution."""
    if not isinstance(u, Approximation):
        raise TypeError(f"u must come from `solve_galerkin`, not be {type(u).__name__}")


def ratio(part: float, whole: float) -> float:
    """Return part / whole, and 0 if there is no whole."""
    return float(part / whole) if whole else 0.0
