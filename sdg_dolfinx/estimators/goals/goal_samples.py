"""The errors of the goals of a sampled result, and where they are made."""

import numpy as np

from ...fields.inputs import Input
from ...galerkin import forms
from ...galerkin.realisations import realisations
from ...linalg.kernels.copies import padded
from ...linalg.mean.mean_solver import MeanSolver
from ...policy.estimation import ESTIMATION
from ...ratios import ratios
from ...sampling.ensemble import Ensemble
from ...sampling.scatter import per_deviation
from ..budget import Part
from ..sampled.of_samples import SampledEstimate, far_tail_of
from ..sampled.pilot import PROBES, Pilot
from ..sampled.sampling_error import Statistics, sampling_error
from .goal_set import GoalSet
from .places import CellErrors
from .roughness import unseen_errors


def sampled_goal_estimate(goals: GoalSet, ensemble: Ensemble, pilot: Pilot) -> SampledEstimate:
    """Return the estimate whose errors and indicators are those of the goals (collective)."""
    statistics = Statistics.of_numbers(ensemble.observed, ensemble.weights)
    moments = statistics.moments
    _, std = moments
    for space in (ensemble.space, ensemble.space.enriched):
        goals.functionals(space).aim(padded(ensemble.kept[:PROBES], (PROBES, *space.shape)))
    tested, adjoints = _tested_residuals(goals, ensemble, moments)
    in_cells = CellErrors.of(goals, tested, adjoints, pilot.in_space, moments)
    spatial, truncations = _bias(ensemble, pilot, moments)

    first = slice(len(ensemble.weights) // 2)
    half = Statistics.of_numbers(ensemble.observed[first], ensemble.weights[first])
    far_tail = far_tail_of(ensemble)
    parts = {
        Part.SPACE: in_cells.spatial(spatial),
        Part.DATA: in_cells.misfit,
        Part.TRUNCATION: sum(truncations.values(), np.zeros(moments.shape)),
        Part.SAMPLING: sampling_error(ensemble, statistics, half, std),
        Part.TAILS: np.outer([0, far_tail.share / 2], std),
    }
    bias = spatial + in_cells.missed + in_cells.misfit + parts[Part.TRUNCATION]
    seen = np.hypot(bias, parts[Part.SAMPLING]) + parts[Part.TAILS]
    summands = goals.functionals(ensemble.space).summands(ensemble.centre)
    return SampledEstimate(
        approximation=ensemble,
        budget=goals.budget(moments, parts, seen, summands),
        cell_shares=in_cells.shares,
        in_space=pilot.in_space,
        truncations=truncations,
        far_tail=far_tail,
    )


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
    diffusion = ensemble.space.problem.data["diffusion"]
    for source in tails:
        if source in diffusion.inputs:
            doubtful = np.minimum(tails[source], spatial)
            tails[source] = tails[source] - doubtful
            spatial = spatial + doubtful
    return spatial, tails


def _spatial_errors(ensemble: Ensemble, pilot: Pilot, moments: np.ndarray) -> np.ndarray:
    """Return the errors (2, goals) that one more degree shows, with those that it cannot see."""
    _, std = moments
    weights = ensemble.weights[: pilot.count]
    before = Statistics.of_numbers(ensemble.observed[: pilot.count], weights).moments
    seen = np.abs(Statistics.of_numbers(pilot.observed, weights).moments - before)
    # A pilot that has missed the large values has missed their errors too.
    _, pilot_std = before
    seen *= ratios(std, pilot_std).clip(min=1)
    probes = ensemble.sequence.take(0, PROBES).draws
    norms = np.array([np.hypot(*moments), std])
    unseen = unseen_errors(ensemble.space, probes, seen, norms)
    return np.maximum(seen / (1 - ESTIMATION.saturation), seen + unseen)


def _tested_residuals(
    goals: GoalSet, ensemble: Ensemble, moments: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first samples' residuals, tested with their adjoints, and those adjoints' mean.

    The shapes are (2, goals, owned cells) and (goals, owned cells, size).
    """
    fine = ensemble.space.enriched
    functionals = goals.functionals(fine)
    size = ensemble.space.shape[1]
    mean, std = moments
    weights = ensemble.weights[:PROBES] / ensemble.weights[:PROBES].sum()
    scores = ratios(ensemble.observed[:PROBES] - mean, std)
    by_cell = np.zeros((*moments.shape, fine.mesh.num_owned))
    adjoints = np.zeros(functionals.loads.shape)
    for k, data in enumerate(realisations(fine, ensemble.sequence.take(0, PROBES).draws)):
        if data is None:
            continue
        u = np.zeros(fine.shape)
        u[:, :size] = ensemble.kept[k]
        applied = fine.assembler(forms.action).vector(data | {"u": fine.mesh.with_ghosts(u)})
        residual = fine.assembler(forms.load).vector(data) - applied
        loads = functionals.loads_for(data, u)
        z = np.empty(loads.shape)
        solver = MeanSolver(fine.assembled(data).transposed, fine.options.petsc)
        solver.solve(loads, z, np.arange(len(loads)))
        tested = weights[k] * np.einsum("ck,gck->gc", residual[:, size:], z[..., size:])
        by_cell += np.array([tested, scores[k, :, None] * tested])
        adjoints += weights[k] * z
    return by_cell, adjoints
