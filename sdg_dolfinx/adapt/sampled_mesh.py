"""Whether samples need a finer mesh, and which one. Everything is collective.

A small pilot shows where the error lies, but much of its size may be chance. The large one, which
costs as much as all the meshes before it, is kept for the mesh that it is foreseen to accept.
"""

from math import hypot, inf, sqrt

from ..chaos.indices import IndexSet
from ..estimators.sampled.of_samples import SampledEstimate
from ..estimators.sampled.pilot import pilot_size
from ..linalg.free_memory import shortage
from ..mesh.refined import RefinedMesh
from ..mesh.refinement import divisible
from ..parallel import total
from ..sampling.ensemble import LEAST_KEPT, MOST_KEPT, Ensemble
from . import memory
from .marking import bulk
from .planning import WORTH_A_STEP, Settings
from .refining import refinement_of

SPATIAL_SHARE = 0.6  # Of the tolerance. The parts add in squares, which leaves 0.7 to sampling.
CONTROLLED_BIAS = 0.8  # Of the tolerance: samples with a control variate need no more room.
MOSTLY_CHANCE = 0.8  # Of the spatial error: a larger pilot is then cheaper than a finer mesh.
MOST_STRETCH = 2.0  # Times the marked cells: so many are refined if that spares a further step.


def is_too_coarse(ensemble: Ensemble, estimate: SampledEstimate, allowed: float) -> bool:
    """Return whether the spatial error takes more than its share of what is `allowed`."""
    has_room = ensemble.suits_control and estimate.bias <= CONTROLLED_BIAS * allowed
    return estimate.spatial > SPATIAL_SHARE * allowed and not has_room


def is_by_chance(estimate: SampledEstimate, pilot_count: int) -> bool:
    """Return whether a larger pilot would take much off the spatial error."""
    return pilot_count < MOST_KEPT and estimate.chance > MOSTLY_CHANCE * estimate.spatial


def mesh_excess(
    ensemble: Ensemble, estimate: SampledEstimate, pilot_count: int, allowed: float
) -> float:
    """Return the spatial error that the largest pilot is foreseen to find, over what may stay."""
    square = estimate.spatial**2
    room = (SPATIAL_SHARE * allowed) ** 2
    if is_by_chance(estimate, pilot_count):
        averaged_out = 1 - pilot_size(ensemble, pilot_count) / MOST_KEPT
        square -= averaged_out * min(estimate.chance**2, square)
        if ensemble.suits_control:
            truncation = hypot(*estimate.truncation.values()) / doubt(ensemble)
            room = max(room, (CONTROLLED_BIAS * allowed) ** 2 - truncation**2)
    return sqrt(square / room) if room else inf


def doubt(ensemble: Ensemble) -> float:
    """Return the factor by which the first samples may overstate an error of the variance."""
    count = len(ensemble.weights)
    return 1 + sqrt(2 / count) if count < MOST_KEPT else 1.0


def finer_mesh(
    ensemble: Ensemble, estimate: SampledEstimate, settings: Settings, excess: float
) -> RefinedMesh | str:
    """Return the mesh with the bulk of the spatial error refined, or why there is none.

    A step that can divide the error by `excess` is sized to do just that.
    """
    space = ensemble.space
    comm = space.mesh.comm
    indicators = estimate.cells * divisible(space.mesh)
    cells = bulk(comm, indicators, settings.theta_h)
    marked = total(comm, cells.sum())
    if not marked:
        return "no step can lower the error: it lies in cells near round-off size"
    evidence = estimate.evidence if settings.refinement == "auto" else None
    mesh = refinement_of(space, cells, evidence).mesh
    added = mesh.num_cells / space.mesh.num_cells - 1
    enough = max(excess**space.mesh.dim, WORTH_A_STEP) - 1  # If the error falls only as h does.
    if enough < MOST_STRETCH * added:
        cells = bulk(comm, indicators, share=0, least=marked * enough / added)
        last = refinement_of(space, cells, evidence).mesh
        if not _lack_of_room(ensemble, last, settings.max_dofs):
            return last
    return _lack_of_room(ensemble, mesh, settings.max_dofs) or mesh


def _lack_of_room(ensemble: Ensemble, mesh: RefinedMesh, max_dofs: int) -> str:
    """Return why the samples cannot move to a mesh, if they cannot."""
    space = ensemble.space
    dofs = mesh.num_cells * space.shape[1] * min(ensemble.num_modes, LEAST_KEPT)
    if dofs > max_dofs:
        return f"the next step has {dofs:,} unknowns, more than max_dofs={max_dofs:,}"
    like = IndexSet.total_degree(1, LEAST_KEPT)  # The pilot holds as much as so many indices.
    freed = memory.KEPT * memory.needed(space, space.mesh.num_cells, like)
    lacking = shortage(space.mesh.comm, memory.needed(space, mesh.num_cells, like) - freed)
    return f"the next step needs {lacking}" if lacking else ""
