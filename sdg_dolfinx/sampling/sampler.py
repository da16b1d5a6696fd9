"""Solves at given ξ. The ranks share out the samples of a small mesh, and else its cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..galerkin.balance.ledger import Ledger
from ..galerkin.realisations import Draws, realisations
from ..galerkin.system import SpatialSystem
from ..linalg.kernels.cell_lu import PANEL
from ..linalg.mean.inner_ksp import REPLICATED_SIZE
from ..parallel import together, total
from ..policy.machine import HELD_VALUES
from .iteration import Iteration
from .replica import Replica
from .scatter import SCRAMBLINGS


@dataclass(frozen=True, eq=False)
class Solved:
    """The solutions at some points.

    Attributes:
        values: (points, owned cells, size).
        first_change: What one solve with the mean matrix makes of each guess's residual.
        outflow: The fluxes, (points, columns of `Accounts`).
        valid: Whether the diffusion is positive, (points,). If not, the guess stands.
    """

    values: np.ndarray
    first_change: np.ndarray
    outflow: np.ndarray
    valid: np.ndarray


class Sampler:
    """Maps draws to solutions on one level: a mesh and a degree. Everything is collective.

    Args:
        space: The problem on the mesh.
        replica: A copy of a mesh for each rank, if they are to share out the samples.
    """

    def __init__(self, space: SpatialSystem, replica: Replica | None = None) -> None:
        self.space = space
        self._replica = replica
        self._local = space
        if replica:
            is_enriched = space.degree > replica.space.degree
            self._local = replica.space.enriched if is_enriched else replica.space
        self._iteration = Iteration(self._local)

    @classmethod
    def for_many(cls, space: SpatialSystem) -> "Sampler":
        """Return a sampler for so many points that a copy of a small mesh pays."""
        is_small = space.num_dofs <= REPLICATED_SIZE[space.mesh.dim]
        return cls(space, Replica(space) if is_small and space.mesh.comm.size > 1 else None)

    @cached_property
    def enriched(self) -> "Sampler":
        """The same one degree higher."""
        return Sampler(self.space.enriched, self._replica)

    @cached_property
    def mean_solution(self) -> np.ndarray:
        """The solution for the mean data, (owned cells, size)."""
        if not self._replica:
            return self._iteration.mean_solution
        with together(self.space.mesh.comm):
            whole = self._iteration.mean_solution
        return self._replica.to_cells(whole[None])[0]

    @property
    def batch(self) -> int:
        """How many points to solve for at a time: a power of two, on any number of ranks."""
        fitting = 2 ** int(np.log2(max(HELD_VALUES // self.space.num_dofs, 1)))
        return int(np.clip(fitting, SCRAMBLINGS, 16 * SCRAMBLINGS))

    def solve(
        self,
        draws: Draws,
        guesses: np.ndarray | None,
        rtol: float,
        *,
        balanced: bool = False,
        with_outflow: bool = True,
    ) -> Solved:
        """Return the solutions, each to `rtol` of its distance from its guess.

        `guesses` is (points, owned cells, size), or None for the solution for the mean data.
        `balanced` solutions conserve mass, but are too rough to take differences of.
        Unless `with_outflow`, that has no columns.
        """
        if guesses is None:
            guesses = np.broadcast_to(self.mean_solution, (draws.count, *self.space.shape))
        replica = self._replica
        if not replica:
            return self._solve_here(draws, guesses.copy(), rtol, balanced, with_outflow)
        guesses = replica.to_samples(guesses)
        with together(self.space.mesh.comm):
            own = draws[replica.mine(draws.count)]
            mine = self._solve_here(own, guesses, rtol, balanced, with_outflow)
        return Solved(
            replica.to_cells(mine.values),
            replica.to_cells(mine.first_change),
            replica.joined(mine.outflow),
            replica.joined(mine.valid),
        )

    def _solve_here(
        self, draws: Draws, u: np.ndarray, rtol: float, balanced: bool, with_outflow: bool
    ) -> Solved:
        space = self._local
        found = realisations(space, draws)
        data = {k: arrays for k, arrays in enumerate(found) if arrays is not None}
        size = int(np.clip(8 * HELD_VALUES // space.matrix_values, 1, PANEL))

        first_change = np.zeros(u.shape)
        for start in range(0, len(data), size):
            group = list(data)[start : start + size]
            solutions = u[group]
            first_change[group] = self._iteration.solve(
                [data[k] for k in group], solutions, rtol, balanced=balanced
            )
            u[group] = solutions

        outflow = np.zeros((draws.count, self._ledger.width if with_outflow else 0))
        for k, arrays in data.items() if with_outflow else ():
            outflow[k] = self._ledger.of(arrays, u[k])
        valid = np.isin(np.arange(draws.count), list(data))
        return Solved(u, first_change, total(space.mesh.comm, outflow), valid)

    @cached_property
    def _ledger(self) -> Ledger:
        return Ledger(self._local)
