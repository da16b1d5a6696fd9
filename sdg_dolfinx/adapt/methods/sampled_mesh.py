"""Whether samples need a finer mesh, and which one. Everything is collective.

A small pilot shows where the error lies, but much of its size may be noise. The large one, which
costs as much as all the meshes before it, is kept for the mesh that it is foreseen to accept.
"""

from math import inf, sqrt

from ...chaos.indices import IndexSet
from ...estimators.budget import Part
from ...estimators.sampled.of_samples import SampledEstimate
from ...estimators.sampled.pilot import pilot_size
from ...mesh.refined import RefinedMesh
from ...mesh.refinement import divisible
from ...parallel import bulk, total
from ...policy.adaptivity import SHARES, STEPS
from ...policy.estimation import SAMPLING
from ...sampling.ensemble import LEAST_SAMPLES, PILOT_SAMPLES, Ensemble
from .. import memory
from ..planning import WORTH_A_STEP, stuck
from ..refining import refinement_of
from ..step import Settings, Stopped


def is_too_coarse(estimate: SampledEstimate, allowed: float) -> bool:
    """Return whether the spatial error takes more than its share of what is `allowed`."""
    has_room = estimate.approximation.suits_control and estimate.bias <= SHARES.aim * allowed
    return estimate.budget.share(Part.SPATIAL) > SHARES.space * allowed and not has_room


def is_mostly_noise(estimate: SampledEstimate, pilot_count: int) -> bool:
    """Return whether a larger pilot would take much off the spatial error."""
    spatial = estimate.budget.share(Part.SPATIAL)
    return pilot_count < LEAST_SAMPLES and estimate.pilot_noise > SAMPLING.mostly_noise * spatial


def mesh_excess(estimate: SampledEstimate, pilot_count: int, allowed: float) -> float:
    """Return the spatial error that the largest pilot is foreseen to find, over what may stay.

    The square of the noise falls in proportion to the pilot's samples.
    """
    ensemble = estimate.approximation
    square = estimate.budget.share(Part.SPATIAL) ** 2
    room = (SHARES.space * allowed) ** 2
    if is_mostly_noise(estimate, pilot_count):
        averaged_out = 1 - pilot_size(ensemble, pilot_count) / LEAST_SAMPLES
        square -= averaged_out * min(estimate.pilot_noise**2, square)
        if ensemble.suits_control:
            truncation = estimate.budget.share(Part.TRUNCATION) / doubt(ensemble)
            room = max(room, (SHARES.bias * allowed) ** 2 - truncation**2)
    return sqrt(square / room) if room else inf


def doubt(ensemble: Ensemble) -> float:
    """Return 1 + √(2 / n): the factor by which the first n samples may overstate a variance."""
    count = len(ensemble.weights)
    return 1 + sqrt(2 / count) if count < LEAST_SAMPLES else 1.0


def finer_mesh(
    estimate: SampledEstimate, settings: Settings, excess: float
) -> RefinedMesh | Stopped:
    """Return the mesh with the bulk of the spatial error refined, or why there is none.

    A step that can divide the error by `excess` is sized to do just that.
    """
    ensemble = estimate.approximation
    space = ensemble.space
    comm = space.mesh.comm
    indicators = estimate.cell_indicators * divisible(space.mesh)
    cells = bulk(comm, indicators, settings.theta_h)
    marked = total(comm, cells.sum())
    if total(comm, indicators.sum()) <= total(comm, estimate.cell_indicators.sum()) / 1000:
        return stuck(estimate)
    stretching = estimate if settings.refinement == "auto" else None
    mesh = refinement_of(space, cells, stretching).mesh

    added = mesh.num_cells / space.mesh.num_cells - 1
    enough = max(excess**space.mesh.dim, WORTH_A_STEP) - 1  # If the error falls only as h does.
    if enough < STEPS.enlargement * added:
        cells = bulk(comm, indicators, share=0, least=marked * enough / added)
        last = refinement_of(space, cells, stretching).mesh
        if not _obstacle(ensemble, last, settings.max_dofs):
            return last
    return _obstacle(ensemble, mesh, settings.max_dofs) or mesh


def _obstacle(ensemble: Ensemble, mesh: RefinedMesh, max_dofs: int) -> Stopped | None:
    """Return why the samples cannot move to a mesh, if they cannot."""
    space = ensemble.space
    dofs = mesh.num_cells * space.shape[1] * min(ensemble.num_modes, PILOT_SAMPLES)
    like = IndexSet.total_degree(1, PILOT_SAMPLES)  # The pilot holds as much as so many indices.
    return memory.over_budget(dofs, max_dofs) or memory.over_memory(
        space, like, mesh.num_cells, like
    )
