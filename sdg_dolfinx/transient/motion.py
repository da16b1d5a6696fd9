"""The solution in time of one discretisation: of some samples, or of a Galerkin system."""

from collections.abc import Callable
from functools import cache
from typing import Protocol

import numpy as np

from ..parallel import total
from ..policy.machine import ROUND_OFF
from ..problem.checked import CheckedProblem
from ..problem.stages.model import Model
from ..problem.stages.schedules import ALWAYS
from .krylov import Pencil, evolve

# The columns (systems, rows, columns) of the outflow: for functions (systems, rows, unknowns)
# with no load, and for no function with the load of a problem.
type OfFunctions = Callable[[np.ndarray], np.ndarray]
type OfLoad = Callable[[CheckedProblem], np.ndarray]


class Dynamics(Pencil, Protocol):
    """A `Pencil` with its data."""

    def load(self, problem: CheckedProblem) -> np.ndarray:
        """Return the load of one of the model's problems."""

    def initial(self) -> np.ndarray:
        """Return u(0)."""

    def ones(self) -> np.ndarray:
        """Return the function 1."""


class Motion:
    """u(t) = u(0) + w(t), so that no constant in u changes the error. Everything is collective.

    Args:
        model: A problem in time.
        dynamics: Its discretisation.
        rtol: Of w.

    Attributes:
        basis: u(0), and then the Krylov basis, (systems, size, unknowns).
    """

    def __init__(self, model: Model, dynamics: Dynamics, rtol: float) -> None:
        assert model.evolution
        self._model = model
        evolution = model.evolution
        start = dynamics.initial()
        steady = dynamics.load(model.last)
        moving = steady - dynamics.stiffness(start)
        left, whole = total(dynamics.comm, [np.vdot(v, v) for v in (moving, steady)])
        loads = [moving * (left > ROUND_OFF**2 * whole)]
        loads += [dynamics.load(problem) - steady for problem in evolution.loads]
        signals = [ALWAYS, *evolution.signals]
        self._path = evolve(dynamics, loads, signals, evolution.times, rtol, [dynamics.ones()])
        self.basis = np.concatenate([start[:, None], self._path.basis], axis=1)

    def at(self, times: np.ndarray, *, earlier: bool = False) -> np.ndarray:
        """Return the coordinates (systems, times, size); if `earlier`, those of a smaller space."""
        y = self._path.at(times, self._path.earlier if earlier else None)
        return np.pad(y, ((0, 0), (0, 0), (1, 0)), constant_values=1)

    def rates(self, times: np.ndarray) -> np.ndarray:
        """Return the coordinates of ∂u/∂t just before some times."""
        return np.pad(self._path.rates(times), ((0, 0), (0, 0), (1, 0)))

    def outflow(
        self, of_functions: OfFunctions, of_load: OfLoad
    ) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """Return the map from some times and the coordinates there to the outflow just before."""
        of_basis = of_functions(self.basis)
        known = cache(of_load)

        def at(times: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
            return coordinates @ of_basis + self._model.in_time(times, known)[:, :, 0].swapaxes(
                0, 1
            )

        return at
