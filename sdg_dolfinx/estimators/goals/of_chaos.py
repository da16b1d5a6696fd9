"""The errors of the goals of a Galerkin solution, and where they are made.

Their sizes are what one more degree and the candidates change in the goals. Their places come from
adjoint solutions z: the error is the residual tested with z, cell by cell and index by index.
"""

from dataclasses import dataclass

import numpy as np

from ...chaos.indices import IndexSet
from ...galerkin.approximation import Approximation
from ...galerkin.linear_system import LinearSystem
from ...galerkin.loads import load_on
from ...galerkin.solver import solve_galerkin
from ...galerkin.system import SpatialSystem
from ...linalg.kernels.copies import padded
from ...parallel import total
from ...policy.estimation import ESTIMATION
from ...policy.machine import NOISE
from ...ratios import ratios
from ..budget import Part
from ..energy import EnergyNorm
from ..estimate import GalerkinEstimate
from ..margin import Margin
from ..modes import Modes
from ..spatial import spatial_error
from .goal_budget import moments_of
from .goal_set import GoalSet
from .places import CellErrors

ADJOINT_RTOL = 1e-5  # The adjoints only say where the error is made.


def goal_estimate(goals: GoalSet, u: Approximation) -> GalerkinEstimate:
    """Return the estimate whose errors and indicators are those of the goals (collective)."""
    space = u.space
    fine = space.enriched
    norm = EnergyNorm(space)
    modes = goals.modes(u)
    moments = moments_of(modes)

    # A goal on the fringe of a plume is a small part of the solution, which this must resolve.
    better = solve_galerkin(_embedded(u, fine, u.indices), rtol=NOISE)
    goals.aim(u)
    goals.aim(better)
    from_space = moments_of(goals.modes(better)) - moments
    adjoints = _adjoints(fine, u.indices, goals.functionals(fine).loads, modes)
    in_space = spatial_error(norm, u.coefficients, Modes.of_solution(better))
    of_means, _ = adjoints
    in_cells = CellErrors.of(
        goals, _tested_residuals(u, adjoints), of_means[:, 0], in_space, moments
    )
    in_chaos = _Candidates.of(goals, u, norm, modes, adjoints[..., : space.shape[1]])

    shown = 1 - ESTIMATION.saturation
    stochastic = np.abs(in_chaos.change) / shown
    parts = {
        Part.SPACE: in_cells.spatial(np.abs(from_space) / shown),
        Part.DATA: in_cells.misfit,
        Part.POLYNOMIALS: stochastic * np.sqrt(1 - in_chaos.truncated),
        Part.TRUNCATION: stochastic * np.sqrt(in_chaos.truncated),
    }
    seen = np.abs(from_space + in_chaos.change) / shown + in_cells.missed + in_cells.misfit
    summands = goals.functionals(space).summands(u.coefficients[0])
    candidates, index_shares = in_chaos.margin.eligible(in_chaos.shares)
    return GalerkinEstimate(
        approximation=u,
        budget=goals.budget(moments, parts, seen, summands),
        cell_shares=in_cells.shares,
        in_space=in_space,
        candidates=candidates,
        index_shares=index_shares,
    )


def _embedded(u: Approximation, space: SpatialSystem, indices: IndexSet) -> Approximation:
    """Return the same function at a higher degree, or on an index set that begins with its own."""
    return Approximation(space, indices, padded(u.coefficients, (len(indices), *space.shape)))


def _adjoints(
    space: SpatialSystem, indices: IndexSet, loads: np.ndarray, modes: np.ndarray
) -> np.ndarray:
    """Return z for the mean and for the deviation, (2, goals, indices, owned cells, size).

    The load of the first lies on the mean. That of the second lies on the goal's own fluctuation,
    which is the derivative of its deviation.
    """
    system = LinearSystem.of(space, indices.sparse).transposed
    _, std = moments_of(modes)
    derivatives = np.zeros((2, *modes.T.shape))
    of_mean, of_std = derivatives
    of_mean[:, 0] = 1
    of_std[:, 1:] = ratios(modes[1:], std).T

    adjoints = np.zeros((*derivatives.shape, *space.shape))
    for moment, goal in np.ndindex(derivatives.shape[:2]):
        load = derivatives[moment, goal, :, None, None] * loads[goal]
        if total(space.mesh.comm, np.count_nonzero(load)):
            adjoints[moment, goal], _ = system.solve(load, ADJOINT_RTOL)
    return adjoints


def _tested_residuals(u: Approximation, adjoints: np.ndarray) -> np.ndarray:
    """Return the residual tested with what degree p lacks of each z, (2, goals, owned cells)."""
    fine = u.space.enriched
    indices = u.indices.sparse
    load = load_on(fine, indices)
    residual = fine.operator(indices).add_to(load, padded(u.coefficients, load.shape), -1.0)
    top = slice(u.space.shape[1], None)
    return np.einsum("ick,mgick->mgc", residual[..., top], adjoints[..., top])


@dataclass(frozen=True, eq=False)
class _Candidates:
    """What the missing indices would do to the goals.

    Attributes:
        margin: The candidates, which are ranked where the adjoints are large.
        change: Of the moments, (2, goals).
        shares: Each candidate's in that, (2, goals, candidates).
    """

    margin: Margin
    change: np.ndarray
    shares: np.ndarray

    @property
    def truncated(self) -> np.ndarray:
        """The share of the inactive terms of untruncated fields, (2, goals)."""
        weights = self.margin.weights({})
        return (self.shares @ ratios(weights.truncation, sum(weights))).clip(max=1)

    @classmethod
    def of(
        cls,
        goals: GoalSet,
        u: Approximation,
        norm: EnergyNorm,
        modes: np.ndarray,
        adjoints: np.ndarray,
    ) -> "_Candidates":
        space = u.space
        active = len(u.indices)
        margin = Margin(u, norm.contents(u.coefficients) * _influence(space, adjoints))
        if not margin.candidates:
            return cls(margin, np.zeros(adjoints.shape[:2]), np.zeros((*adjoints.shape[:2], 0)))
        indices = u.indices.enriched(margin.candidates)
        richer = solve_galerkin(_embedded(u, space, indices), rtol=NOISE)
        richer_modes = goals.modes(richer)
        leading = slice(active, active + len(margin.candidates))

        # A candidate moves the active modes of a goal by minus its product with Aᵀz.
        transposed = space.operator(indices.sparse).transposed
        moves = np.empty((*adjoints.shape[:2], len(margin.candidates)))
        for position in np.ndindex(adjoints.shape[:2]):
            z = np.zeros(richer.coefficients.shape)
            z[:active] = adjoints[position]
            image = transposed.add_to(np.zeros(z.shape), z)
            moves[position] = -np.einsum("ick,ick->i", image[leading], richer.coefficients[leading])
        moves = total(space.mesh.comm, moves)

        squares = richer_modes[: leading.stop].T ** 2
        counts = np.array(
            [sum(margin.weights(margin.decays(s))) * margin.chains(s) for s in squares]
        )
        added = counts * squares[:, leading]
        kept_mean, kept_std = moments_of(richer_modes[:active]) + np.sum(
            (counts - 1) * moves, axis=-1
        )
        std = np.sqrt(kept_std**2 + added.sum(axis=1))
        sizes = counts * np.abs(moves)
        sizes[1] += ratios(added, (std + np.abs(kept_std))[:, None])
        change = np.array([kept_mean, std]) - moments_of(modes)
        return cls(margin, change, ratios(sizes, sizes.sum(axis=-1, keepdims=True)))


def _influence(space: SpatialSystem, adjoints: np.ndarray, least: float = 1e-3) -> np.ndarray:
    """Return how much a source in each owned cell moves the goals: z² over its mean, or `least`."""
    mesh = space.mesh
    volumes = mesh.volumes[: mesh.num_owned]
    squares = np.einsum("mgick,mgick->gc", adjoints, adjoints)
    means = total(mesh.comm, squares @ volumes) / mesh.root.measure
    return least + ratios(squares, means[:, None]).mean(axis=0)
