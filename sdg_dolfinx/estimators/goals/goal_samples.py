"""The errors of the goals of a sampled result, and where they are made."""

import numpy as np

from ...galerkin import forms
from ...galerkin.realisations import realisations
from ...galerkin.solver import one_thread
from ...linalg.mean_solver import MeanSolver
from ...parallel import total
from ...sampling.design import SCRAMBLINGS
from ...sampling.ensemble import Ensemble
from ..energy import EnergyNorm
from ..sampled.noise import FASTEST_RATE, Scatter, outlying_share, per_deviation
from ..sampled.of_samples import SampledEstimate, far_tail_of
from ..sampled.pilot import PROBES, Pilot
from .outcome import SATURATION, GoalErrors
from .places import CANCELLATION, cell_indicators, evidence_of, layer_errors
from .pursuit import UNITS, Pursuit
from .roughness import unseen_errors


@one_thread
def sampled_goal_estimate(pursuit: Pursuit, ensemble: Ensemble, pilot: Pilot) -> SampledEstimate:
    """Return the estimate whose errors and indicators are those of the goals (collective)."""
    space = ensemble.space
    values = ensemble.observed
    weights = ensemble.weights
    moments = weighted_moments(values, weights)
    _, std = moments
    first = slice(pilot.count)
    before = weighted_moments(values[first], weights[first])
    from_space = weighted_moments(pilot.observed, weights[first]) - before
    # A pilot that has missed the large values has missed their errors too.
    from_space *= np.divide(std, before[1], out=np.ones(len(std)), where=before[1] > 0).clip(min=1)

    by_cell = _tested_residuals(pursuit, ensemble, moments)
    in_layers = layer_errors(pursuit.functionals(space.enriched), pilot.in_space.better)
    missed = total(space.mesh.comm, in_layers.sum(axis=-1))
    hidden = CANCELLATION * np.sqrt(total(space.mesh.comm, np.sum(by_cell**2, axis=-1)))
    probes = ensemble.sequence.take(0, PROBES).draws
    norms = np.array([np.hypot(*moments), std])
    unseen = unseen_errors(space, probes, np.abs(from_space), norms)
    spatial = np.maximum(np.abs(from_space) / (1 - SATURATION), np.abs(from_space) + unseen)
    tails = {
        source: np.abs([tail.goal_shift, per_deviation(tail.goal_variance, std**2)])
        for source, tail in pilot.tails.items()
    }
    # A mesh too coarse for the last terms of a diffusion makes the missing ones seem to matter.
    # As far as that may be so, a finer mesh comes first: more terms would only need a finer one.
    diffusion = space.problem.nonaffine.get("diffusion")
    for source in tails:
        if diffusion and source in diffusion.inputs:
            doubtful = np.minimum(tails[source], spatial)
            tails[source] = tails[source] - doubtful
            spatial = spatial + doubtful
    truncation = sum(tails.values(), np.zeros(moments.shape))

    half = slice(len(weights) // 2)
    earlier = _sampling_errors(values[half], weights[half]) / 2**FASTEST_RATE
    sampling = np.maximum(_sampling_errors(values, weights), earlier)
    sampling[1] = np.maximum(sampling[1], outlying_share(ensemble) / 2 * std)
    far_tail = far_tail_of(ensemble)
    beyond = np.array([0 * std, far_tail.share / 2 * std])
    found = GoalErrors(
        moments,
        error=np.hypot(spatial + missed + truncation, sampling) + beyond,
        spatial=np.maximum(spatial, hidden) + missed,
        stochastic=np.hypot(truncation, sampling),
        parts=pursuit.functionals(space).parts(ensemble.centre),
    )
    allowed = pursuit.allowed(found)
    of_space = found.spatial / pursuit.allowed_in_space(found)
    return SampledEstimate(
        *[np.nan] * 4,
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
        cells=cell_indicators(space, np.abs(by_cell) + in_layers, of_space),
        evidence=evidence_of(EnergyNorm(space), pilot.modes, pilot.in_space.better, found, pursuit),
    )


def weighted_moments(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the mean and the deviation (2, goals) of samples (samples, goals)."""
    mean = np.average(values, axis=0, weights=weights)
    return np.array([mean, np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))])


def _sampling_errors(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return bounds (2, goals) from the scatter of the scramblings."""
    mean, std = weighted_moments(values, weights)
    parts = np.array([values - mean, per_deviation((values - mean) ** 2 - std**2, std**2)])
    parts *= (weights / weights.mean())[:, None]
    by_scrambling = parts.reshape(2, -1, SCRAMBLINGS, len(mean)).mean(axis=1)
    return Scatter(1.0, 1.0).bound * by_scrambling.std(axis=1, ddof=1) / SCRAMBLINGS**0.5


def _tested_residuals(pursuit: Pursuit, ensemble: Ensemble, moments: np.ndarray) -> np.ndarray:
    """Return the first samples' residuals, tested with their adjoints, (2, goals, owned cells)."""
    fine = ensemble.space.enriched
    functionals = pursuit.functionals(fine)
    size = ensemble.space.shape[1]
    mean, std = moments
    weights = ensemble.weights[:PROBES] / ensemble.weights[:PROBES].sum()
    scores = (ensemble.observed[:PROBES] - mean) / np.where(std > 0, std, np.inf)
    by_cell = np.zeros((*moments.shape, fine.mesh.num_owned))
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
    return by_cell
