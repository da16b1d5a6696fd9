"""The flux as a polynomial in the variables, from a Galerkin solution or from solves at given ξ."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..chaos.indices import IndexSet
from ..chaos.polynomials import Chaos
from ..chaos.regression import fit
from ..chaos.transformed_laws import at_scores
from ..estimators.margin import Margin
from ..fields.numbering import compact
from ..galerkin.approximation import Approximation
from ..galerkin.realisations import Draws, realisations
from ..galerkin.solver import one_thread
from ..galerkin.symbols import FormData
from ..galerkin.system import SpatialSystem
from ..mesh.refined import RefinedMesh
from ..parallel import total
from ..policy.machine import HELD_VALUES
from ..ratios import ratio
from ..sampling.design import first_design, first_terms
from ..sampling.ensemble import LEAST_SAMPLES, PILOT_SAMPLES, Ensemble
from ..sampling.iteration import Iteration
from ..sampling.scatter import SCRAMBLINGS
from ..sampling.sequence import Points, Sequence, Stream
from .raviart_thomas import Reconstruction

CONSERVING = 1e-11  # The tolerance of the linear solves, which is that of the balance of the cells.


@dataclass(frozen=True)
class FluxOptions:
    """The arguments of `solve` that hold for the flux too, with their defaults."""

    rtol: float = 1e-2
    max_dofs: int = 10**7
    seed: int = 0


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


@dataclass(frozen=True, eq=False)
class ChaosFlux:
    """The flux on the index set of a Galerkin solution, and what it lacks. Making it is collective.

    Attributes:
        modes: The flux, (indices, owned cells, size, dim).
        margin: The indices beyond it.
        missed: The squared L² norms of the flux on their candidates.
        norm: What its misfit is relative to.
    """

    modes: np.ndarray
    margin: Margin
    missed: np.ndarray
    norm: float

    @classmethod
    def of(cls, u: Approximation, reconstruction: Reconstruction) -> "ChaosFlux":
        """Return that of a solution."""
        mesh = u.space.mesh
        modes = reconstruction.of_chaos(u, u.indices.sparse)
        squares = _squared_norms(mesh, modes)
        margin = Margin(u, squares)
        beyond = reconstruction.of_chaos(u, margin.candidates) if margin.candidates else modes[:0]
        missed = total(mesh.comm, _squared_norms(mesh, beyond).sum(axis=1))
        sizes = total(mesh.comm, squares.sum(axis=1))
        return cls(modes, margin, missed, _deviation(sizes[1:].sum(), sizes[0]))

    @property
    def error(self) -> float:
        """The L² norm of what all the missing indices would add."""
        return float(sum(self.margin.weights({})) @ self.missed) ** 0.5


@one_thread
def modes_of(u: Approximation, tolerance: float, flux: ChaosFlux | None = None) -> FluxModes:
    """Return the flux of a Galerkin solution, which may have been computed (collective)."""
    flux = flux or ChaosFlux.of(u, Reconstruction(u.space))
    chaos = Chaos(*compact(u.space.problem.variables, u.indices))
    return FluxModes(chaos, flux.modes, ratio(flux.error, flux.norm), tolerance)


@dataclass(frozen=True, eq=False)
class KeptSamples:
    """The first samples of a run, which give a flux without further solves.

    Attributes:
        count: How many the run took in all.
        sequence: Their points.
        values: The first ones, (samples, owned cells, size).
    """

    count: int
    sequence: Sequence
    values: np.ndarray

    @classmethod
    def of(cls, ensemble: Ensemble) -> "KeptSamples":
        """Return those of an ensemble; none with a velocity, as its flux is not saved unasked."""
        is_needed = "velocity" not in ensemble.space.problem.data
        values = ensemble.kept if is_needed else ensemble.kept[:0].copy()
        return cls(len(ensemble.weights), ensemble.sequence, values)

    @one_thread
    def modes(self, space: SpatialSystem, tolerance: float) -> FluxModes:
        """Return the best fit to their fluxes, as conservative as their solves were exact."""
        points = self.sequence.take(0, _fitted_count(space, len(self.values)))
        flux = Reconstruction(space).of_realisation
        pairs = zip(_each_realisation(space, points.draws), self.values, strict=False)
        return _fit(
            space, points, [flux(data, u) if data else None for data, u in pairs], tolerance
        )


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
        for data in _each_realisation(self._space, draws):
            if data is None:
                found.append(None)
                continue
            u = self._iteration.mean_solution[None].copy()
            self._iteration.solve([data], u, CONSERVING, balanced=True)
            found.append(self._reconstruction.of_realisation(data, u[0]))
        return found


@one_thread
def fitted_modes(space: SpatialSystem, samples: int, limits: FluxOptions) -> FluxModes:
    """Return the best fit to the fluxes of new solves at about so many points (collective)."""
    most = min(max(samples, 2 * PILOT_SAMPLES), 2 * LEAST_SAMPLES)
    count = _fitted_count(space, most)
    sequence = Sequence(
        space.problem.variables, first_design(space, count), (limits.seed, Stream.FLUX)
    )
    points = sequence.take(0, count)
    return _fit(space, points, FluxSolver(space)(points.draws), limits.rtol)


def _fitted_count(space: SpatialSystem, most: int) -> int:
    """Return the power of two up to `most` whose fluxes have room."""
    room = max(16 * HELD_VALUES // (space.mesh.dim * space.num_dofs), 2 * PILOT_SAMPLES)
    return 2 ** int(np.log2(min(most, room)))


def _each_realisation(space: SpatialSystem, draws: Draws) -> Iterator[FormData | None]:
    for start in range(0, draws.count, SCRAMBLINGS):
        yield from realisations(space, draws[start : start + SCRAMBLINGS])


def _fit(
    space: SpatialSystem, points: Points, found: list[np.ndarray | None], tolerance: float
) -> FluxModes:
    """Fit polynomials. Each mode combines the fluxes, and so is as conservative as they are."""
    mesh = space.mesh
    variables = space.problem.variables
    valid = np.array([flux is not None for flux in found])
    fluxes = np.array([flux for flux in found if flux is not None])
    found.clear()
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
    norm = _deviation(variance, total(mesh.comm, _squared_norms(mesh, mean[None]).sum()))
    return FluxModes(best.chaos, modes, ratio(missed**0.5, norm), tolerance)


def _squared_norms(mesh: RefinedMesh, modes: np.ndarray) -> np.ndarray:
    """Return the squared L² norms, (modes, owned cells)."""
    return np.einsum("mcka,mcka->mc", modes, modes) * mesh.determinants[: mesh.num_owned]


def _deviation(variance: float, mean_square: float, least: float = 0.05) -> float:
    """Return the L² norm of a flux's deviation, but at `least` this share of its mean's."""
    return float(max(variance, least**2 * mean_square)) ** 0.5
