"""The flux as a polynomial in the variables, from a Galerkin solution or from solves at given ξ."""

from dataclasses import dataclass
from itertools import compress

from mpi4py import MPI

import numpy as np

from ..adapt.marking import bulk
from ..adapt.refining import Proposal
from ..chaos.indices import Index, IndexSet
from ..chaos.polynomials import Chaos
from ..chaos.regression import fit
from ..chaos.wide_laws import at_scores
from ..estimators.estimate import ratio
from ..estimators.margin import Margin
from ..fields.numbering import compact
from ..galerkin.approximation import Approximation
from ..galerkin.realisations import Draws, realisations
from ..galerkin.solver import one_thread, solve_galerkin
from ..galerkin.system import SpatialSystem
from ..linalg.failures import LinearSolveError
from ..mesh.refined import RefinedMesh
from ..parallel import total
from ..sampling.design import SCRAMBLINGS, first_design, first_terms
from ..sampling.iteration import Iteration
from ..sampling.sequence import Sequence, Stream
from .raviart_thomas import Reconstruction

CONSERVING = 1e-11  # The tolerance of the linear solves, which is that of the balance of the cells.
LEAST_DEVIATION = 0.05  # Of the mean: a flux that varies less is judged as if it varied this much.
MOST_ROUNDS = 12  # Of enrichment; each adds at least one degree.
MARKED = 0.9  # Of what the polynomials miss: the share that a round adds indices for.
GROWTH = 2  # Enrichment ends at this many times the solution's indices, ...
FEW_INDICES = 128  # ... or at so many if that is more, ...
MOST_DOFS = 10**7  # ... and in any case at so many unknowns.
FEWEST_SAMPLES, MOST_SAMPLES = 64, 512  # For a fit.
HELD_VALUES = 2**26  # Of those samples, on all ranks.


@dataclass(frozen=True, eq=False)
class FluxModes:
    """Σ_ν q_ν(x) Ψ_ν(ξ), where each q_ν is a Raviart-Thomas field.

    Attributes:
        chaos: The Ψ_ν.
        coefficients: The q_ν in the orthonormal basis, (indices, owned cells, size, dim).
        misfit: What the polynomials miss, in L², relative to the deviation of the flux.
        tolerance: What they were allowed to miss.
    """

    chaos: Chaos
    coefficients: np.ndarray
    misfit: float
    tolerance: float


@one_thread
def galerkin_modes(u: Approximation, tolerance: float) -> FluxModes:
    """Return the flux of a Galerkin solution, with more indices if it needs them (collective).

    It often does: under a uniform random conductivity, the head does not vary at all.
    """
    space = u.space
    reconstruction = Reconstruction(space)
    most = min(max(GROWTH * len(u.indices), FEW_INDICES), MOST_DOFS // space.num_dofs)
    u = solve_galerkin(u, rtol=CONSERVING)
    for _ in range(MOST_ROUNDS):
        modes, wanted = _measured(reconstruction, u, tolerance)
        if modes.misfit <= tolerance or len(u.indices) >= most or not wanted:
            break
        guess = Proposal(space.mesh, u.indices.enriched(wanted), None).carry(u)
        try:
            u = solve_galerkin(guess, rtol=CONSERVING)
        except (LinearSolveError, ValueError):  # High degrees reach where the scheme is not stable.
            fitted = fitted_modes(space, MOST_SAMPLES, tolerance)
            return fitted if fitted.misfit < modes.misfit else modes
    return modes


def _measured(
    reconstruction: Reconstruction, u: Approximation, tolerance: float
) -> tuple[FluxModes, list[Index]]:
    """Return the flux on the index set of a solution, and the indices that it lacks most."""
    mesh = u.space.mesh
    chaos = Chaos(*compact(u.space.problem.variables, u.indices))
    modes = reconstruction.of_chaos(u, u.indices.sparse)
    squares = _squared_norms(mesh, modes)
    margin = Margin(u, squares)
    if not margin.leaders:
        return FluxModes(chaos, modes, 0.0, tolerance), []
    beyond = _squared_norms(mesh, reconstruction.of_chaos(u, margin.leaders))
    missed = total(mesh.comm, beyond.sum(axis=1))
    sizes = total(mesh.comm, squares.sum(axis=1))
    misfit = _relative(sum(margin.weights({})) @ missed, sizes[1:].sum(), sizes[0])
    candidates, indicators = margin.candidates(missed)
    wanted = list(compress(candidates, bulk(MPI.COMM_SELF, indicators, MARKED)))
    return FluxModes(chaos, modes, misfit, tolerance), wanted


class FluxSolver:
    """Gives the flux of the solution at given ξ. Everything is collective."""

    def __init__(self, space: SpatialSystem) -> None:
        self._space = space
        self._iteration = Iteration(space)
        self._reconstruction = Reconstruction(space)

    @one_thread
    def __call__(self, draws: Draws) -> list[np.ndarray | None]:
        """Return (owned cells, size, dim) at each point; None if its diffusion is not positive."""
        found: list[np.ndarray | None] = []
        for start in range(0, draws.count, SCRAMBLINGS):
            for data in realisations(self._space, draws[start : start + SCRAMBLINGS]):
                if data is None:
                    found.append(None)
                    continue
                u = self._iteration.mean_solution[None].copy()
                self._iteration.solve([data], u, CONSERVING, balanced=True)
                found.append(self._reconstruction.of_realisation(data, u[0]))
        return found


@one_thread
def fitted_modes(space: SpatialSystem, samples: int, tolerance: float) -> FluxModes:
    """Return the best fit to the fluxes at up to so many points (collective).

    Each mode is a combination of those fluxes, and so is as conservative as they are.
    """
    mesh = space.mesh
    variables = space.problem.variables
    affordable = min(samples, MOST_SAMPLES, HELD_VALUES // (mesh.dim * space.num_dofs))
    count = 2 ** int(np.log2(max(affordable, FEWEST_SAMPLES)))
    points = Sequence(variables, first_design(space, count), (0, Stream.FLUX)).take(0, count)
    found = FluxSolver(space)(points.draws)
    valid = np.array([flux is not None for flux in found])
    fluxes = np.array([flux for flux in found if flux is not None])
    del found
    weights = points.weights[valid] / points.weights[valid].sum()
    mean = np.tensordot(weights, fluxes, 1)
    fluxes -= mean

    scales = np.sqrt(mesh.determinants[: mesh.num_owned, None, None])
    rows = (fluxes * scales).reshape(len(fluxes), mean.size)
    squares, table = np.linalg.eigh(total(mesh.comm, rows @ rows.T))
    table = mesh.comm.bcast(table)  # Vectors of equal eigenvalues could differ between ranks.
    squares = squares.clip(min=0)
    shown = [(v,) for z in variables.inputs for v in variables.of(z)[: first_terms(z)]]
    inputs, _ = compact(variables, IndexSet.from_sparse(shown))
    xi = [at_scores(variables.laws[z], points.scores[z][:, valid]) for z in variables.inputs]
    best = fit(inputs, np.vstack([np.empty((0, len(weights))), *xi]), weights, table, squares**0.5)

    modes = np.tensordot(best.coefficients @ table.T, fluxes, 1)
    modes[0] += mean
    missed = (best.misfits**2).sum(axis=0) @ squares
    variance = weights @ table**2 @ squares
    misfit = _relative(missed, variance, total(mesh.comm, _squared_norms(mesh, mean[None]).sum()))
    return FluxModes(best.chaos, modes, misfit, tolerance)


def _squared_norms(mesh: RefinedMesh, modes: np.ndarray) -> np.ndarray:
    """Return the squared L² norms, (modes, owned cells)."""
    return np.einsum("mcka,mcka->mc", modes, modes) * mesh.determinants[: mesh.num_owned]


def _relative(missed: float, variance: float, mean_square: float) -> float:
    return float(ratio(missed, max(variance, LEAST_DEVIATION**2 * mean_square)) ** 0.5)
