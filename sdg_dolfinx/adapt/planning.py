"""Sizes the next step: as marked, unless another size will just reach the tolerance, or fit."""

from collections.abc import Iterator
from dataclasses import replace
from math import expm1, inf, log

import numpy as np

from ..chaos.indices import Index
from ..estimators.budget import Part
from ..estimators.estimate import Estimate, GalerkinEstimate
from ..galerkin.approximation import Approximation
from ..policy.adaptivity import SHARES, STEPS
from ..policy.estimation import ESTIMATION
from ..ratios import ratio
from . import memory
from .marking import Marking, mark, mark_down_to, mark_indices, resized
from .refining import Enlargement, enlarged
from .step import Continued, Settings, Stopped

WORTH_A_STEP = 1.25  # The growth of a step that has been cut down, unless it may be the last.


def plan(
    estimate: GalerkinEstimate, settings: Settings, rate: float
) -> Continued[Enlargement] | Stopped:
    """Mark, and return the next mesh and index set or why there are none (collective).

    With error ~ unknowns^-rate, the step that ends the run has log(growth) = log(excess) / rate.
    """
    u = estimate.approximation
    marking = mark(
        estimate, theta_h=settings.theta_h, theta_q=settings.theta_q, strategy=settings.strategy
    )
    if not estimate.sharp or settings.strategy == "uniform":
        step = enlarged(u, marking)
        return _obstacle(estimate, step, settings.max_dofs) or Continued(step)

    stretching = estimate if settings.refinement == "auto" else None
    marking = _with_needed_indices(estimate, marking, settings.theta_q)
    if marking.indices and estimate.budget.excess(Part.SPATIAL) < STEPS.fine_enough:
        marking = replace(marking, cells=np.zeros_like(marking.cells))
    step = enlarged(u, marking, stretching)
    if indices := _indices_to_go_first(estimate, step, settings):
        return Continued(enlarged(u, Marking(np.zeros_like(marking.cells), indices)))

    budget = estimate.budget
    uncancelled = budget.excess(Part.SPATIAL | Part.STOCHASTIC)  # As the next step's parts may be.
    enough = log(max(budget.excess(), uncancelled) / SHARES.aim) / rate
    portion = _portion(u, _growth(u, step), enough)
    if portion != 1:
        marking = resized(estimate, marking, portion)
        step = enlarged(u, marking, stretching)

    obstacle = _obstacle(estimate, step, settings.max_dofs)
    if not obstacle:
        return Continued(step)
    for step in _smaller_steps(estimate, marking, stretching):
        if _growth(u, step) < min(enough / 2, log(WORTH_A_STEP)):  # The rate may be twice as high.
            break
        if not _obstacle(estimate, step, settings.max_dofs):
            return Continued(step)
    return obstacle


def observed_rate(estimate: GalerkinEstimate, history: np.recarray, span: int = 4) -> float:
    """Return r ≤ 1 in error ~ unknowns^-r, since the last step with `span` times fewer unknowns."""
    column = estimate.budget.worst_column
    dofs = estimate.approximation.num_dofs
    earlier = history[span * history.dofs <= dofs]
    fall = ratio(earlier[column][-1], estimate.budget.columns()[column]) if len(earlier) else 0
    if not 0 < fall < inf:
        return STEPS.first_rate
    return float(np.clip(log(fall) / log(dofs / earlier.dofs[-1]), STEPS.first_rate, 1))


def _portion(u: Approximation, growth: float, enough: float) -> float:
    """Return how many times its marks a step takes, if they give `growth` in place of `enough`."""
    if growth > enough:
        return enough / growth
    if enough < STEPS.enlargement * growth and u.num_dofs > STEPS.small_step:
        return expm1(enough / 2) / expm1(growth / 2)  # Mesh and index set each give a half.
    return 1.0


def _with_needed_indices(estimate: GalerkinEstimate, marking: Marking, theta_q: float) -> Marking:
    """Add the indices that no mesh can spare the run, as each step that waits costs an estimate.

    They bring the stochastic error down to the tolerance, or to the spatial error if that is more.
    Where data span decades, an index changes what the others are worth, so none is sure.
    """
    u = estimate.approximation
    found = estimate.indicators
    excess = estimate.budget.excess(Part.STOCHASTIC)
    if not SHARES.aim < excess < inf or u.space.spans_decades(u.indices.sparse):
        return marking
    balanced = ratio(found.spatial, found.stochastic)
    needed = mark_down_to(estimate, max((SHARES.aim / excess) ** 2, balanced))
    if estimate.budget.excess() < STEPS.near:
        needed += mark_indices(estimate, theta_q)
    return replace(marking, indices=list(dict.fromkeys(marking.indices + needed)))


def _indices_to_go_first(
    estimate: GalerkinEstimate, step: Enlargement, settings: Settings, leap: int = 10
) -> list[Index]:
    """Return those to find cheaply before the cells `leap`, as when walls are cut in 3D.

    A mesh that misses its layers is trusted to choose only the first few, and the leap must fit.
    """
    u = estimate.approximation
    is_leap = step.mesh.num_cells > leap * u.space.mesh.num_cells
    is_lacking = 1 < estimate.budget.excess(Part.STOCHASTIC) < inf
    if not (is_leap and is_lacking and len(u.indices) < ESTIMATION.least_candidates):
        return []
    indices = mark_indices(estimate, settings.theta_q)
    later = replace(step, indices=u.indices.enriched(indices))
    return [] if _obstacle(estimate, later, settings.max_dofs) else indices


def _smaller_steps(
    estimate: GalerkinEstimate, marking: Marking, stretching: GalerkinEstimate | None
) -> Iterator[Enlargement]:
    """Yield steps with ever smaller portions of the marks (collective)."""
    u = estimate.approximation
    portions = np.linspace(0.8, 0.2, num=5).tolist()
    for portion in portions:
        step = enlarged(u, resized(estimate, marking, portion), stretching)
        yield step
    if stretching:  # A wall is cut whole however few of its cells are marked, but halving may fit.
        yield replace(step, indices=u.indices)
        for portion in (1, *portions):
            yield enlarged(u, resized(estimate, marking, portion))


def _growth(u: Approximation, step: Enlargement) -> float:
    """Return the logarithm of the factor by which the unknowns grow."""
    return log(_unknowns(u, step) / u.num_dofs)


def _unknowns(u: Approximation, step: Enlargement) -> int:
    return step.mesh.num_cells * u.space.shape[1] * len(step.indices)


def stuck(estimate: Estimate) -> Stopped:
    """Return the end of a run whose error no step can lower, with the place (collective)."""
    if estimate.budget.share(Part.STOCHASTIC) > estimate.budget.share(Part.SPATIAL):
        return Stopped("no step can lower the error: it lies in KL terms that cannot be computed")
    mesh = estimate.approximation.space.mesh
    pairs = zip(
        estimate.cell_indicators, mesh.vertices[: mesh.num_owned].mean(axis=1).tolist(), strict=True
    )
    _, middle = max(mesh.comm.allgather(max(pairs, default=(0, []))))
    digits = 6 - int(np.log10(mesh.root.diameter))
    point = ", ".join(f"{round(x, digits) + 0.0:.12g}" for x in middle)
    return Stopped(
        f"no step can lower the error: it lies in cells near round-off size at ({point}). The "
        "solution is singular there, and the target may be infinite; round off that corner, or "
        "smooth the jump of the data"
    )


def _obstacle(estimate: GalerkinEstimate, step: Enlargement, max_dofs: int) -> Stopped | None:
    """Return why a step cannot be taken, if it cannot."""
    u = estimate.approximation
    if _unknowns(u, step) == u.num_dofs:
        return stuck(estimate)
    return memory.over_budget(_unknowns(u, step), max_dofs) or memory.over_memory(
        u.space, u.indices, step.mesh.num_cells, step.indices, estimate.sharp
    )
