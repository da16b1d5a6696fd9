"""The error budget: the errors of a step in named parts, beside what the tolerance allows.

A target has *components*: the mean, the deviation and the energy of a field, or the mean and the
deviation of each goal. Every array here has one entry for each, and is the same on every rank.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Flag, auto
from math import inf
from typing import Self

import numpy as np

from .. import checks
from .modes import Split


class Part(Flag):
    """The sources of error. Several together, as `SPACE | SAMPLING`, add in squares."""

    SPACE = auto()  # The mesh and the degree: the paper's η_h.
    DATA = auto()  # Data that the cells do not resolve: η_θ.
    SINGULAR = auto()  # What one more degree does not show at singular points.
    POLYNOMIALS = auto()  # Missing indices: η_q.
    TRUNCATION = auto()  # Missing terms of untruncated fields: η_z.
    SAMPLING = auto()  # The number of samples.
    COMPRESSION = auto()  # The number of modes that hold them.
    FLOW = auto()  # The flow that was solved for the velocity, if it has a mesh of its own.
    TIME = auto()  # The size of the Krylov space.
    TAILS = auto()  # Values of the variables that no sample reaches.

    SPATIAL = SPACE | DATA | SINGULAR
    STOCHASTIC = POLYNOMIALS | TRUNCATION


@dataclass(frozen=True)
class Tolerance:
    """An error may be max(atol, rtol × norm). It is false if both are 0: no run then converges."""

    rtol: float = 0.0
    atol: float = 0.0

    def __post_init__(self) -> None:
        """Check the arguments."""
        checks.number("rtol", self.rtol, 0)
        checks.number("atol", self.atol, 0)

    def __bool__(self) -> bool:
        return bool(self.rtol or self.atol)

    def allowed(self, norms: np.ndarray | float) -> np.ndarray:
        """Return the absolute errors that things with these norms may have."""
        return np.maximum(self.rtol * norms, self.atol)


@dataclass(frozen=True, eq=False, kw_only=True)
class Budget(ABC):
    """Absolute errors.

    Attributes:
        tolerance: The user's.
        parts: The error from each source that has any.
        total: The whole error. It is not derived from the parts, as they may cancel or add up.
    """

    tolerance: Tolerance
    parts: Mapping[Part, np.ndarray]
    total: np.ndarray

    @property
    @abstractmethod
    def allowed(self) -> np.ndarray:
        """The errors to reach, ∞ where none counts. With no tolerance, only their ratios count."""

    @property
    @abstractmethod
    def worst_column(self) -> str:
        """The column of the history that holds the error furthest from its tolerance."""

    @property
    @abstractmethod
    def algebraic_scale(self) -> float:
        """The relative error of the solution's coefficients that would be as large as these."""

    @property
    @abstractmethod
    def sampling_tolerance(self) -> float:
        """The error that is allowed over the deviation, which says how many samples it takes."""

    @property
    @abstractmethod
    def mode_weights(self) -> Split[float]:
        """What a squared L² change of the solution's mean, and one of its fluctuation, count."""

    @abstractmethod
    def columns(self) -> dict[str, float]:
        """Return the entries of the history."""

    @abstractmethod
    def describe(self) -> str:
        """Return the errors for a line of progress."""

    def of(self, parts: Part) -> np.ndarray:
        """Return the error from some sources."""
        squares = [self.parts[part] ** 2 for part in parts if part in self.parts]
        return np.sqrt(sum(squares, np.zeros(self.total.shape)))

    def scaled(self, errors: Part | np.ndarray) -> np.ndarray:
        """Return some errors over the `allowed` ones."""
        errors = self.of(errors) if isinstance(errors, Part) else errors
        allowed = self.allowed
        counts = (allowed < inf) & (errors != 0)
        return np.divide(errors, allowed, out=np.zeros(allowed.shape), where=counts)

    def share(self, errors: Part | np.ndarray) -> float:
        """Return the largest share of what is allowed that some errors take."""
        return float(self.scaled(errors).max())

    def excess(self, errors: Part | np.ndarray | None = None) -> float:
        """Return the `share` of some errors, or of the total; ∞ if there is no tolerance."""
        share = self.share(self.total if errors is None else errors)
        return inf if share and not self.tolerance else share

    def raised(self, parts: Part, least: np.ndarray) -> Self:
        """Return the budget in which some parts are at least so large. The first takes the rest."""
        lacking = np.fmax(least**2 - self.of(parts) ** 2, 0)
        first = next(iter(parts))
        grown = {first: np.sqrt(self.of(first) ** 2 + lacking)}
        return replace(self, parts={**self.parts, **grown}, total=np.sqrt(self.total**2 + lacking))
