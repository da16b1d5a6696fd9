"""What ESTIMATE hands to MARK: an error budget, and where its parts lie."""

from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Protocol

import numpy as np

from ..chaos.indices import Index
from ..galerkin.approximation import Approximation
from ..galerkin.system import SpatialSystem
from ..mesh.cutting.singular import at_singularities
from ..parallel import total
from ..policy.estimation import ESTIMATION
from ..ratios import ratios
from .budget import Budget, Part
from .field_budget import Error, FieldBudget
from .moments import Change
from .spatial import SpatialError


class Discrete(Protocol):
    """A solution by any method."""

    @property
    def space(self) -> SpatialSystem:
        """Its mesh and degree."""

    @property
    def num_dofs(self) -> int:
        """Its unknowns on all ranks."""


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Estimate[U: Discrete]:
    """The estimated error of a solution, by either method and for any target.

    Attributes:
        approximation: The solution.
        budget: Its errors.
        cell_shares: Of the squared spatial error of each component, (*components, owned cells).
        in_space: What one more degree has shown; None if the estimate is only a bound.
        shortfall: How many times as much error finer meshes have shown, for each goal.
        uncalibrated: The estimator's own budget, before earlier checks raised it.
        solves: How many solves at given ξ the step has taken.
        remark: What a user should hear of them.
        obstacle: Why no further step can meet the target, if that is known.
    """

    approximation: U
    budget: Budget
    cell_shares: np.ndarray
    in_space: SpatialError | None = None
    shortfall: np.ndarray | float = 1.0
    uncalibrated: Budget | None = None
    solves: int = 0
    remark: str = ""
    obstacle: str = ""

    @property
    def sharp(self) -> bool:
        """Whether it is close to the true error, not only a bound on it."""
        return self.in_space is not None

    @property
    def is_met(self) -> bool:
        """Whether each error that counts is within its tolerance."""
        return self.budget.excess() <= 1 and not self.obstacle

    @property
    def cell_indicators(self) -> np.ndarray:
        """The squared spatial errors over the allowed ones, by owned cell (collective)."""
        spread, singular = (
            self.budget.scaled(p) ** 2 for p in (Part.SPACE | Part.DATA, Part.SINGULAR)
        )
        indicators = np.tensordot(spread, self.cell_shares, spread.ndim)
        if singular.any():
            singular = ratios(singular, self._singular_shares)
            indicators += self.singular_cells * np.tensordot(
                singular, self.cell_shares, spread.ndim
            )
        return indicators

    @property
    def singular_cells(self) -> np.ndarray:
        """A mask of the owned cells at singular points (collective)."""
        space = self.approximation.space
        return at_singularities(space.mesh, space.problem.singular_points).any(axis=1)

    @property
    def at_singular_points(self) -> np.ndarray:
        """The estimator's own error in those cells (collective)."""
        return self.budget.of(Part.SPACE) * self._singular_shares

    @property
    def _singular_shares(self) -> np.ndarray:
        return total(self.approximation.space.mesh.comm, self.cell_shares @ self.singular_cells)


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


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class GalerkinEstimate(Estimate[Approximation]):
    """The `Estimate` of a Galerkin solution.

    Attributes:
        candidates: Indices that may be added.
        index_shares: Of the squared stochastic error of each component, (*components, candidates).
        extended: The budget that it would have with the candidates' modes, if the next step may
            count on taking such modes too.
        is_provisional: Whether its spatial part is that of an earlier step, with fewer indices.
    """

    candidates: list[Index]
    index_shares: np.ndarray
    extended: Budget | None = None
    is_provisional: bool = False

    def foreseen_excess(self, count: int) -> float:
        """Return that of the stochastic error with `count` indices, if it falls like 1 / count."""
        return self.budget.excess(Part.STOCHASTIC) * len(self.approximation.indices) / count

    def lacks_only_indices(self, count: int) -> bool:
        """Return whether that error would still miss the tolerance, and dwarf the spatial one."""
        spatial = self.budget.excess(Part.SPATIAL)
        return max(1, ESTIMATION.dominance * spatial) < self.foreseen_excess(count) < inf

    @cached_property
    def indicators(self) -> Indicators:
        """What marking goes by."""
        spatial, stochastic = (self.budget.scaled(p) ** 2 for p in (Part.SPATIAL, Part.STOCHASTIC))
        indices = np.tensordot(stochastic, self.index_shares, stochastic.ndim)
        sums = float(spatial.sum()), float(stochastic.sum())
        return Indicators(self.cell_indicators, self.candidates, indices, *sums)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FieldEstimate(GalerkinEstimate):
    """The `Estimate` of a whole field.

    Attributes:
        by_cell: The squares of η_h, η_θ, η_q and η_z on each owned cell, (4, owned cells).
        spatial_change: What one more degree changes in the moments, if the estimate is `sharp`.
    """

    budget: FieldBudget
    by_cell: np.ndarray
    spatial_change: Change | None = None

    @property
    def error(self) -> Error:
        """The relative errors."""
        return self.budget.error

    @property
    def norm(self) -> Error:
        """What they are relative to."""
        return self.budget.norm

    eta = property(lambda self: self.budget.columns()["eta"], doc="The energy error η_T.")
    eta_h = property(lambda self: self.budget.columns()["eta_h"], doc="Its spatial part.")
    eta_theta = property(lambda self: self.budget.columns()["eta_theta"], doc="The data's.")
    eta_q = property(lambda self: self.budget.columns()["eta_q"], doc="The polynomials'.")
    eta_z = property(lambda self: self.budget.columns()["eta_z"], doc="The inactive KL terms'.")

    def __repr__(self) -> str:
        """Show the relative errors."""
        return f"<Estimate: {self.budget.describe()}>"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PublicEstimate(FieldEstimate):
    """What `estimate` returns. A user may steer `mark` by replacing its `indicators`."""

    indicators: Indicators


def check_approximation(u: object) -> None:
    """Refuse an argument `u` that is not a Galerkin solution."""
    if not isinstance(u, Approximation):
        raise TypeError(f"u must come from `solve_galerkin`, not be {type(u).__name__}")
