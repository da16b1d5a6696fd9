"""The errors of the goals of a Galerkin solution, and where they are made.

Their sizes are what one more degree and the leaders change in the goals. Their places come from
adjoint solutions z: the error is the residual tested with z, cell by cell and index by index.
"""

from dataclasses import dataclass

import numpy as np

from ...chaos.indices import IndexSet
from ...galerkin.approximation import Approximation
from ...galerkin.loads import load_on
from ...galerkin.outflow import first_mesh_outflow
from ...galerkin.solver import one_thread, solve_galerkin
from ...galerkin.system import SpatialSystem
from ...linalg.failures import LinearSolveError, reason_name
from ...linalg.gmres import gmres
from ...linalg.kernels.copies import padded
from ...parallel import total
from ..energy import EnergyNorm
from ..estimate import Estimate, Indicators, Target
from ..margin import Margin
from ..modes import Modes
from ..moments import SATURATION
from .outcome import GoalErrors, moments_of
from .places import CellErrors, evidence_of
from .pursuit import NO_ETAS, UNITS, Pursuit

# A goal on the fringe of a plume is a small part of the solution, which its solves must resolve.
RICHER_RTOL = 1e-9
ADJOINT_RTOL = 1e-5
EVERYWHERE = 1e-3  # Of the adjoints' mean energy: what a cell counts that they do not reach.


@one_thread
def goal_estimate(pursuit: Pursuit, u: Approximation, _: Target) -> Estimate:
    """Return the estimate whose errors and indicators are those of the goals (collective)."""
    space = u.space
    fine = space.enriched
    norm = EnergyNorm(space)
    modes = goal_modes(pursuit, u)
    moments = moments_of(modes)
    better = solve_galerkin(_embedded(u, fine, u.indices), rtol=RICHER_RTOL)
    from_space = moments_of(goal_modes(pursuit, better)) - moments

    adjoints = _adjoints(fine, u.indices, pursuit.functionals(fine).loads, modes)
    better_modes = Modes.of_solution(better)
    of_means, _of_deviations = adjoints
    in_cells = CellErrors.of(pursuit, _tested_residuals(u, adjoints), of_means[:, 0], better_modes)
    adjoints = adjoints[..., : space.shape[1]]
    leaders = _Leaders.of(pursuit, u, norm, modes, adjoints)

    found = GoalErrors(
        moments,
        error=np.abs(from_space + leaders.change) / (1 - SATURATION) + in_cells.missed,
        spatial=in_cells.spatial(np.abs(from_space) / (1 - SATURATION)),
        stochastic=np.abs(leaders.change) / (1 - SATURATION),
        parts=pursuit.functionals(space).parts(u.coefficients[0]),
    )
    of_space = found.spatial / pursuit.allowed_in_space(found)
    of_chaos = found.stochastic / pursuit.allowed(found)
    cells = in_cells.indicators(of_space)
    sums = leaders.sizes.sum(axis=-1)
    shares = np.tensordot(of_chaos**2 / np.where(sums > 0, sums, np.inf), leaders.sizes, 2)
    candidates, on_candidates = leaders.margin.candidates(shares)
    return Estimate(
        *NO_ETAS,
        error=pursuit.error(found),
        norm=UNITS,
        goals=found,
        by_cell=np.full((len(NO_ETAS), space.mesh.num_owned), np.nan),
        indicators=Indicators(
            cells, candidates, on_candidates, np.sum(of_space**2), np.sum(of_chaos**2)
        ),
        approximation=u,
        sharp=True,
        stochastic=pursuit.for_loop(of_chaos),
        evidence=evidence_of(norm, u.coefficients, better_modes, found, pursuit),
    )


def goal_modes(pursuit: Pursuit, u: Approximation) -> np.ndarray:
    """Return the chaos modes of the goals, (indices, goals) (collective)."""
    functionals = pursuit.functionals(u.space)
    return functionals(u.coefficients, first_mesh_outflow(u) if functionals.need_outflow else None)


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
    forward = space.operator(indices.sparse)
    operator = forward.transposed
    preconditioner = space.preconditioner(forward, indices.sparse).for_transpose(operator)
    _, std = moments_of(modes)
    derivatives = np.zeros((2, *modes.T.shape))
    of_mean, of_std = derivatives
    of_mean[:, 0] = 1
    of_std[:, 1:] = (modes[1:] / np.where(std > 0, std, np.inf)).T

    adjoints = np.zeros((*derivatives.shape, *space.shape))
    for moment, goal in np.ndindex(derivatives.shape[:2]):
        load = derivatives[moment, goal, :, None, None] * loads[goal]
        z = adjoints[moment, goal]
        if total(space.mesh.comm, np.count_nonzero(load)):
            reason, _ = gmres(operator, preconditioner, load, z, ADJOINT_RTOL, space.options.petsc)
            if reason < 0:
                raise LinearSolveError(f"a goal's adjoint solve failed with {reason_name(reason)}")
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
class _Leaders:
    """What the missing indices would do to the goals.

    Attributes:
        margin: The leaders, which are ranked where the adjoints are large.
        change: Of the moments, (2, goals).
        sizes: Each leader's part in it, (2, goals, leaders).
    """

    margin: Margin
    change: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(
        cls,
        pursuit: Pursuit,
        u: Approximation,
        norm: EnergyNorm,
        modes: np.ndarray,
        adjoints: np.ndarray,
    ) -> "_Leaders":
        space = u.space
        active = len(u.indices)
        margin = Margin(u, norm.in_cells(u.coefficients) * _influence(space, adjoints))
        if not margin.leaders:
            return cls(margin, np.zeros(adjoints.shape[:2]), np.zeros((*adjoints.shape[:2], 0)))
        indices = u.indices.enriched(margin.leaders)
        richer = solve_galerkin(_embedded(u, space, indices), rtol=RICHER_RTOL)
        richer_modes = goal_modes(pursuit, richer)
        leading = slice(active, active + len(margin.leaders))

        # A leader moves the active modes of a goal by minus its product with Aᵀz.
        transposed = space.operator(indices.sparse).transposed
        moves = np.empty((*adjoints.shape[:2], len(margin.leaders)))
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
        sizes[1] += added / np.where(std > 0, std + np.abs(kept_std), np.inf)[:, None]
        return cls(margin, np.array([kept_mean, std]) - moments_of(modes), sizes)


def _influence(space: SpatialSystem, adjoints: np.ndarray) -> np.ndarray:
    """Return how much a source in each owned cell moves the goals, with a mean of about 1."""
    mesh = space.mesh
    volumes = mesh.volumes[: mesh.num_owned]
    squares = np.einsum("mgick,mgick->gc", adjoints, adjoints)
    means = total(mesh.comm, squares @ volumes) / mesh.root.measure
    return EVERYWHERE + (squares / np.where(means > 0, means, np.inf)[:, None]).mean(axis=0)
