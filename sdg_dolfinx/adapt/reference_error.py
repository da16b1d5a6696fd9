"""The paper's reference error: each step against a finer solution made from the last one."""

import warnings

from mpi4py import MPI

import numpy as np

from ..estimators.energy import EnergyNorm
from ..estimators.estimate import GalerkinEstimate
from ..estimators.modes import Modes, dirichlet_values
from ..galerkin.solver import one_thread, solve_galerkin
from ..linalg.free_memory import shortage
from ..mesh.refinement import Subdivision
from ..parallel import bulk, total
from . import memory
from .marking import Marking
from .refining import enlarged
from .step import Continued, Step


class Reference:
    """Carries the solutions of a run along to its last mesh. Methods are collective."""

    def __init__(self, theta_q: float) -> None:
        self._theta_q = theta_q
        self._solutions: list[np.ndarray] = []
        self._jumps: list[float] = []
        self._pending: Subdivision | None = None

    @one_thread
    def record(self, step: Step) -> None:
        """Take in a step."""
        u = step.estimate.approximation
        dirichlet = dirichlet_values(u.space.enriched, u.indices.sparse)
        jumps = EnergyNorm(u.space).of_jumps(u.coefficients, dirichlet)
        self._jumps.append(total(u.space.mesh.comm, jumps.sum()))
        if self._pending:
            self._solutions = [self._pending.carry(v, u.space.degree) for v in self._solutions]
        self._solutions.append(u.coefficients)
        self._pending = (
            step.outcome.plan.refinement if isinstance(step.outcome, Continued) else None
        )

    @one_thread
    def errors(self, last: Step) -> np.ndarray:
        """Return the energy error of every recorded step, or NaN if memory is short.

        The reference has the last mesh refined uniformly, and its index set enriched once. The
        jump terms of an error are exact, and are taken on the step's own mesh.
        """
        assert isinstance(last.estimate, GalerkinEstimate)
        u = last.estimate.approximation
        found = last.estimate.indicators
        comm = u.space.mesh.comm
        chosen = np.flatnonzero(bulk(MPI.COMM_SELF, found.indices, self._theta_q))
        everywhere = np.ones(u.space.mesh.num_owned, dtype=bool)
        enlargement = enlarged(u, Marking(everywhere, [found.candidates[k] for k in chosen]))
        assert enlargement.refinement
        needed = memory.needed(
            u.space, enlargement.mesh.num_cells, enlargement.indices, enriched=False
        )
        lacking = shortage(comm, needed)
        if lacking:
            warnings.warn(f"reference: not computed, as it needs {lacking}", stacklevel=1)
            return np.full(len(self._solutions), np.nan)
        finer = solve_galerkin(enlargement.carry(u))
        norm = EnergyNorm(finer.space)
        modes = finer.coefficients
        layers = norm.of_layers(norm.layers.heights(Modes.of_solution(finer)))
        squares = []
        for v in self._solutions:
            difference = modes.copy()
            difference[: len(v)] -= enlargement.refinement.carry(v, u.space.degree)
            squares.append(norm.in_cells(difference).sum() + layers.sum())
        return np.sqrt(total(comm, squares) + self._jumps)
