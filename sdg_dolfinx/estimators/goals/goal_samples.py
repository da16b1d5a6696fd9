"""The errors of the goals of a sampled result, and where they are made."""

import numpy as np

from ...fields.inputs import Input
from ...galerkin import forms
from ...galerkin.realisations import realisations
from ...galerkin.solver import one_thread
from ...linalg.mean.mean_solver import MeanSolver
from ...sampling.design import SCRAMBLINGS
from ...sampling.ensemble import Ensemble
from ..energy import EnergyNorm
from ..moments import SATURATION
from ..sampled.noise import FASTEST_RATE, Scatter, outlying_share, per_deviation
from ..sampled.of_samples import SampledEstimate, far_tail_of
from ..sampled.pilot import PROBES, Pilot
from .outcome import GoalErrors
from .places import CellErrors, evidence_of
from .pursuit import NO_ETAS, UNITS, Pursuit
from .roughness import unseen_errors


@one_thread
def sampled_goal_estimate(pursuit: Pursuit, ensemble: Ensemble, pilot: Pilot) -> SampledEstimate:
    """Return the estimate whose errors and indicators are those of the goals (collective)."""
    space = ensemble.space
    moments = weighted_moments(ensemble.observed, ensemble.weights)
    _, std = moments
    tested, adjoints = _tested_residuals(pursuit, ensemble, moments)
    in_cells = CellErrors.of(pursuit, tested, adjoints, pilot.in_space.better)
    spatial, tails = _bias(ensemble, pilot, moments)
    truncation = sum(tails.values(), np.zeros(moments.shape))
    sampling = _sampling_errors(ensemble, std)
    far_tail = far_tail_of(ensemble)
    beyond = np.array([0 * std, far_tail.share / 2 * std])
    found = GoalErrors(
        moments,
        error=np.hypot(spatial + in_cells.missed + truncation, sampling) + beyond,
        spatial=in_cells.spatial(spatial),
        stochastic=np.hypot(truncation, sampling),
        parts=pursuit.functionals(space).parts(ensemble.centre),
    )
    allowed = pursuit.allowed(found)
    of_space = found.spatial / pursuit.allowed_in_space(found)
    return SampledEstimate(
        *NO_ETAS,
        error=pursuit.error(found),
        norm=UNITS,
        goals=found,
        spatial=of_space.max(),
        truncation={source: (error / allowed).max() for source, error in tails.items()},
        bias=(of_space + truncation / allowed).max(),
        sampling=(sampling / allowed).max(),
        compression=0.0,
        beyond=(beyond / allowed).max(),
        far_tail=far_tail,
        cells=in_cells.indicators(of_space),
        evidence=evidence_of(EnergyNorm(space), pilot.modes, pilot.in_space.better, found, pursuit),
    )


def weighted_moments(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the mean and the deviation (2, goals) of samples (samples, goals)."""
    mean = np.average(values, axis=0, weights=weights)
    return np.array([mean, np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))])


def _bias(
    ensemble: Ensemble, pilot: Pilot, moments: np.ndarray
) -> tuple[np.ndarray, dict[Input, np.ndarray]]:
    """Return the errors (2, goals) due to the mesh, and to the missing terms of each field."""
    _, std = moments
    spatial = _spatial_errors(ensemble, pilot, moments)
    tails = {
        source: np.abs([tail.goal_shift, per_deviation(tail.goal_variance, std**2)])
        for source, tail in pilot.tails.items()
    }
    # A mesh too coarse for the last terms of a diffusion makes the missing ones seem to matter.
    # As far as that may be so, a finer mesh comes first: more terms would only need a finer one.
    diffusion = ensemble.space.problem.nonaffine.get("diffusion")
    for source in tails:
        if diffusion and source in diffusion.inputs:
            doubtful = np.minimum(tails[source], spatial)
            tails[source] = tails[source] - doubtful
            spatial = spatial + doubtful
    return spatial, tails


def _spatial_errors(ensemble: Ensemble, pilot: Pilot, moments: np.ndarray) -> np.ndarray:
    """Return the errors (2, goals) that one more degree shows, with those that it cannot see."""
    _, std = moments
    weights = ensemble.weights[: pilot.count]
    before = weighted_moments(ensemble.observed[: pilot.count], weights)
    seen = np.abs(weighted_moments(pilot.observed, weights) - before)
    # A pilot that has missed the large values has missed their errors too.
    _, pilot_std = before
    seen *= np.divide(std, pilot_std, out=np.ones(len(std)), where=pilot_std > 0).clip(min=1)
    probes = ensemble.sequence.take(0, PROBES).draws
    norms = np.array([np.hypot(*moments), std])
    unseen = unseen_errors(ensemble.space, probes, seen, norms)
    return np.maximum(seen / (1 - SATURATION), seen + unseen)


def _sampling_errors(ensemble: Ensemble, std: np.ndarray) -> np.ndarray:
    """Return bounds (2, goals) that neither a lucky scatter nor a heavy tail can lower."""
    values = ensemble.observed
    weights = ensemble.weights
    half = slice(len(weights) // 2)
    earlier = _scatter_bounds(values[half], weights[half]) / 2**FASTEST_RATE
    of_mean, of_std = np.maximum(_scatter_bounds(values, weights), earlier)
    return np.array([of_mean, np.maximum(of_std, outlying_share(ensemble) / 2 * std)])


def _scatter_bounds(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return bounds (2, goals) from the scatter of the scramblings."""
    mean, std = weighted_moments(values, weights)
    parts = np.array([values - mean, per_deviation((values - mean) ** 2 - std**2, std**2)])
    parts *= (weights / weights.mean())[:, None]
    by_scrambling = parts.reshape(2, -1, SCRAMBLINGS, len(mean)).mean(axis=1)
    return Scatter(1.0, 1.0).bound * by_scrambling.std(axis=1, ddof=1) / SCRAMBLINGS**0.5


def _tested_residuals(
    pursuit: Pursuit, ensemble: Ensemble, moments: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first samples' residuals, tested with their adjoints, and those adjoints' mean.

    The shapes are (2, goals, owned cells) and (goals, owned cells, size).
    """
    fine = ensemble.space.enriched
    functionals = pursuit.functionals(fine)
    size = ensemble.space.shape[1]
    mean, std = moments
    weights = ensemble.weights[:PROBES] / ensemble.weights[:PROBES].sum()
    scores = (ensemble.observed[:PROBES] - mean) / np.where(std > 0, std, np.inf)
    by_cell = np.zeros((*moments.shape, fine.mesh.num_owned))
    adjoints = np.zeros(functionals.loads.shape)
    for k, data in enumerate(realisations(fine, ensemble.sequence.take(0, PROBES).draws)):
        if data is None:
            continue
        u = np.zeros(fine.shape)
        u[:, :size] = ensemble.kept[k]
        applied = fine.assembler(forms.action).vector(data | {"u": fine.mesh.with_ghosts(u)})
        residual = fine.assembler(forms.load).vector(data) - applied
        loads = functionals.loads_for(data)
        z = np.empty(loads.shape)
        solver = MeanSolver(fine.assembled(data).transposed, fine.options.petsc)
        solver.solve(loads, z, np.arange(len(loads)))
        tested = weights[k] * np.einsum("ck,gck->gc", residual[:, size:], z[..., size:])
        by_cell += np.array([tested, scores[k, :, None] * tested])
        adjoints += weights[k] * z
    return by_cell, adjoints
