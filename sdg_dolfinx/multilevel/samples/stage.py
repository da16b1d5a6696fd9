"""One stage of a model on one mesh, and what a scheme must do with its samples."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from ...galerkin.balance.ledger import Ledger
from ...galerkin.options import Options
from ...galerkin.symbols import FormData
from ...galerkin.system import SpatialSystem
from ...mesh.refined import RefinedMesh
from ...problem.checked import CheckedProblem
from ...transient.motion import Dynamics
from .batches import Batch, Randomness
from .realiser import Fluxes, Realiser


class Stage:
    """Its problems on a mesh that one rank holds whole.

    Args:
        problems: The stage's own, and after it those of its evolution.
        randomness: How the inputs are drawn.
        mesh: The mesh.
        options: The user's.
        degree: Of the polynomials.
        waves: Of a whole field that a cell sees.
    """

    def __init__(
        self,
        problems: list[CheckedProblem],
        randomness: Randomness,
        mesh: RefinedMesh,
        options: Options,
        degree: int,
        waves: float,
    ) -> None:
        self.problem, *others = problems
        self.state = others[0] if others else None
        self.mesh = mesh
        self.degree = degree
        self.realiser = Realiser(randomness, mesh, degree, waves)
        extra = degree - options.degree
        self.spaces = {each: SpatialSystem(each, mesh, options, extra) for each in problems}
        self.space = self.spaces[self.problem]

    @cached_property
    def ledgers(self) -> dict[CheckedProblem, Ledger]:
        """One for each load."""
        return {p: Ledger(space) for p, space in self.spaces.items() if p is not self.state}

    def projected(
        self, problem: CheckedProblem, name: str, batch: Batch, fluxes: Fluxes
    ) -> FormData:
        """Return the arrays that the forms take for a random datum, each stacked over samples."""
        data = self.spaces[problem].data
        datum = problem.data[name]
        rule = data.rule if name in problem.surveys else 2 * self.degree + 2
        sample = partial(self.realiser.values, datum, batch=batch, fluxes=fluxes)
        if name != "diffusion":
            return data.columns(name, sample, rule, batch.draws.count)
        samples = sample(data.quadrature_points("cells", rule))
        return {name: np.array([data.polynomials.kept_positive(a, rule) for a in samples])}


class Systems(Dynamics, Protocol):
    """Those of some consecutive samples of a stage. Functions are (samples, rows, unknowns)."""

    @property
    def valid(self) -> np.ndarray:
        """Whether the diffusion is positive. If not, the mean stands for it."""

    def coefficients(self, functions: np.ndarray) -> np.ndarray:
        """Return them in the orthonormal basis, (samples, rows, cells, size)."""

    def outflow(self, functions: np.ndarray, problem: CheckedProblem | None) -> np.ndarray:
        """Return the columns of `Accounts` with the load of a problem, or with none."""

    def flux(self, u: np.ndarray) -> np.ndarray:
        """Return b u − a∇u of steady solutions, (samples, cells, size, dim)."""


class Scheme(Protocol):
    """A discretisation of a `Stage`."""

    @property
    def stage(self) -> Stage:
        """What it discretises."""

    @property
    def work(self) -> float:
        """Of a steady sample, in about microseconds. It is a model, so that runs are repeatable."""

    def systems(self, batch: Batch, fluxes: Fluxes) -> Iterator[Systems]:
        """Yield those of a batch, in groups."""
