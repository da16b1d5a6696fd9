"""A hierarchy as samples and modes, which is how a solution holds it. Everything is collective.

The samples are those of the coarsest level. They are shifted and scaled, point by point, so that
their means and deviations are the multilevel estimates; each goal has its own shift and scale.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..chaos.indices import IndexSet
from ..chaos.random_input import RandomInput
from ..chaos.transformed_laws import at_scores
from ..fields.numbering import compact
from ..mesh import simplex
from ..mesh.refined import RefinedMesh
from ..mesh.transfer import at_points
from ..policy.machine import NOISE, batches
from ..ratios import ratios
from ..sampling.design import first_terms
from .hierarchy import Hierarchy
from .outflow_modes import corrected_outflow
from .statistics.telescope import Telescope


@dataclass(frozen=True, eq=False)
class StageModes:
    """The solution of one stage.

    Attributes:
        mesh: Shared out among the ranks.
        coefficients: (times, modes, owned cells, size).
        outflow: (times, modes, columns).
    """

    mesh: RefinedMesh
    coefficients: np.ndarray
    outflow: np.ndarray


class HierarchyModes:
    """The modes of a hierarchy, in a basis of random variables that all its parts share.

    Attributes:
        weights: Of the samples; they sum to one.
        table: How much of each mode a sample holds, (samples, modes). The first column is 1.
    """

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy = hierarchy
        self._base = base = hierarchy.tiers[0]
        assert base.sketch
        coordinates, self._sketched = base.sketch.compressed(base.weights)
        count = len(coordinates)
        self.weights = base.weights[:count] / base.weights[:count].sum()
        self._numbers = base.fine.numbers[:count]
        columns = np.hstack([coordinates, self._numbers.reshape(count, -1)])
        self.table = _orthonormal(columns, self.weights)
        self._mixtures = (self.weights * self.table[:, 1:].T) @ coordinates

    def inputs_and_xi(self) -> tuple[tuple[RandomInput, ...], np.ndarray]:
        """Return the inputs with their first terms, and the values of those, (terms, samples)."""
        variables = self._hierarchy.job.model.variables
        shown = [(v,) for z in variables.inputs for v in variables.of(z)[: first_terms(z)]]
        inputs, _ = compact(variables, IndexSet.from_sparse(shown))
        scores = self._base.stream.sequence.take(0, len(self.weights)).scores
        xi = [at_scores(variables.laws[z], scores[z]) for z in variables.inputs]
        return inputs, np.vstack([np.empty((0, len(self.weights))), *xi])

    def of_goals(self, moments: np.ndarray) -> np.ndarray:
        """Return modes (modes, goals, times) with given means and deviations (2, goals, times)."""
        mean, std = moments
        modes = np.tensordot(self.weights * self.table[:, 1:].T, self._numbers, 1)
        return np.concatenate([mean[None], modes * ratios(std, np.linalg.norm(modes, axis=0))])

    def of_stage(self, stage: int) -> StageModes:
        """Return those of one stage, by its position."""
        tiers = self._hierarchy.tiers
        level = self._hierarchy.level
        whole = level.schemes[stage].stage.mesh
        coarse = self._base.fine.level.schemes[stage].stage
        mesh, owned = whole.spread(self._base.comm)
        telescope = Telescope(tiers, whole, stage)
        rule = telescope.rule
        projector = simplex.projector(mesh.dim, level.degree, rule)
        mean, std = (
            field.reshape(-1, whole.num_cells, len(projector))[:, owned]
            for field in (telescope.mean, telescope.std)
        )
        coefficients = np.empty((len(mean), self.table.shape[1], len(owned), projector.shape[1]))
        coefficients[:, 0] = mean @ projector
        sketched = self._sketched[stage].swapaxes(0, 1)
        for times in batches(len(mean), len(self._mixtures) * whole.num_cells * len(projector)):
            modes = np.einsum("mr,trck->tmck", self._mixtures, sketched[times], optimize=True)
            values = at_points(modes, coarse.degree, coarse.mesh, whole, rule)[:, :, owned]
            held = np.sqrt(np.einsum("tmcp,tmcp->tcp", values, values))
            values *= ratios(std[times], held)[:, None]
            coefficients[times, 1:] = values @ projector
        sketched = self._sketched[len(self._sketched) // 2 + stage]
        outflow = np.einsum("mr,rtc->tmc", self._mixtures, sketched, optimize=True)
        return StageModes(mesh, coefficients, corrected_outflow(tiers, stage, outflow))


def _orthonormal(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return 1 and the principal components of some columns, orthonormal under the weights."""
    centred = columns - weights @ columns
    deviations = np.sqrt(weights @ centred**2)
    varies = deviations > NOISE * np.abs(columns).max(axis=0)
    standard = centred[:, varies] / deviations[varies]
    squares, directions = linalg.eigh((weights * standard.T) @ standard)
    kept = np.flatnonzero(squares > NOISE)[::-1]
    components = standard @ (directions[:, kept] / np.sqrt(squares[kept]))
    return np.column_stack([np.ones(len(weights)), components])
