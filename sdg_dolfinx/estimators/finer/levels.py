"""A mesh and some finer ones, on which the check solves at the same points ξ.

The last one or two have the cells halved. Before them, two meshes are graded ever deeper towards
the singular points, if there are any. A halving removes little of the error that is made there, but
that error falls by one factor from the first of these meshes to the second and so on, which gives
its limit.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ...fields.inputs import Input
from ...galerkin.system import SpatialSystem
from ...linalg.kernels.copies import padded
from ...mesh.cutting.singular import graded_towards, room_for_rings, singular_in
from ...mesh.cutting.splitting import Pieces
from ...mesh.refined import RefinedMesh
from ...mesh.refinement import Subdivision, divisible, halved_pieces
from ...parallel import bulk, total
from ...policy.adaptivity import STEPS
from ...policy.machine import HELD_VALUES, TIE
from ...policy.solvers import SOLVERS
from ...problem.features.interfaces import cut_at_jumps
from ...ratios import ratios
from ...sampling.design import first_design
from ...sampling.sampler import Sampler, Solved
from ...sampling.scatter import SCRAMBLINGS
from ...sampling.sequence import Sequence, Stream
from ..estimate import Estimate
from ..sampled.check import EVEN_IN

ENDLESS = 0.99  # Stands for the ratio of changes that do not fall, as those of an infinite flux.
# Of the tolerance: a halving shows only so much of the error at a front far thinner than a cell.
DOUBTFUL = 0.25


class FinerMeshes:
    """The meshes for an estimate. Making them and all methods are collective.

    Args:
        estimate: Its indicators choose the cells to refine, if not all of them can be.
        rings: Of each grading.

    Attributes:
        steps: Each leads to the next mesh, from the estimate's own on.
        is_graded: Whether the first two are graded.
        slowest: The largest ratio of their two changes that the exponents allow, with a margin.
    """

    def __init__(self, estimate: Estimate, rings: int = 4) -> None:
        u = estimate.approximation
        self._space = space = u.space
        mesh = space.mesh
        self.steps: list[Subdivision] = []

        # The cells that may be added: a small step's worth, or a fraction of the run's last step.
        dofs = max(STEPS.small_step * (4 - mesh.dim) / 2, u.num_dofs / 16, space.num_dofs / 2)
        room = dofs / space.shape[1]
        indicators = estimate.cell_indicators
        indicators += TIE * total(mesh.comm, indicators.sum()) / mesh.num_cells or TIE

        at_singular = indicators * estimate.singular_cells
        chosen = bulk(mesh.comm, at_singular, share=0, least=room / (4 * rings * mesh.dim**2))
        singular = singular_in(mesh, space.problem.singular_points, chosen)
        rings = min(rings, room_for_rings(mesh, singular, 16 * mesh.root.spacing) // 2)
        self.is_graded = bool(singular.any() and rings)
        alpha = space.problem.singular_exponents[singular].min(initial=1)
        self.slowest = float(np.clip(4 ** (-alpha * rings / 2), 0.5, ENDLESS))
        # Halving spreads to neighbours and to the rings, so smaller sets are kept in reserve.
        counts = min(room / (2**mesh.dim - 1), mesh.num_cells) / 3 ** np.arange(5)
        choices = [bulk(mesh.comm, indicators, share=0, least=max(n, 1)) for n in counts]
        self._marks = np.array(choices, dtype=float)[..., None]
        self._room = room
        for _ in range(2 * self.is_graded):
            self._add(graded_towards(Pieces.whole(self._last), singular, rings))
        self._halve(2 * room)

    def deepen(self) -> bool:
        """Halve the cells once more if the meshes are small, and return whether they were."""
        is_small = self._last.num_cells <= self._room / 2
        if is_small:
            self._halve(self._room / 2)
        return is_small

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the changes by each grading and that by halving, of values (meshes, ...).

        A second halving is taken to be followed by others, each of which changes a third as much.
        """
        graded, halvings = np.split(np.diff(values, axis=0), [2 * self.is_graded])
        return graded, halvings[0] + 1.5 * halvings[1:].sum(axis=0)

    @property
    def _last(self) -> RefinedMesh:
        return self.steps[-1].mesh if self.steps else self._space.mesh

    def _halve(self, most: float) -> None:
        """Halve the largest set of marked cells that adds no more than so many."""
        last = self._last
        for chosen in self._marks[..., 0] > 0.5:
            pieces = halved_pieces(last, chosen & divisible(last))
            if total(last.comm, len(pieces.parents)) <= last.num_cells + most:
                break
        self._add(cut_at_jumps(pieces, self._space.problem.rough_coefficients))

    def _add(self, pieces: Pieces) -> None:
        self.steps.append(Subdivision(pieces))
        self._marks = self.steps[-1].carry(self._marks, degree=0)


class Levels(FinerMeshes):
    """Those meshes, with solves on them.

    Args:
        estimate: As above.
        terms: How many of each input the solves have.
        seed: The user's.

    Attributes:
        samplers: One for each mesh, the estimate's own first.
        solves: How many have been made on them, at the estimate's degree.
    """

    def __init__(self, estimate: Estimate, terms: Mapping[Input, int], seed: int) -> None:
        space = estimate.approximation.space
        self.samplers = [Sampler(space)]
        self.solves = 0
        self._kept: dict[tuple[Sampler, int, int, float], Solved] = {}
        design = first_design(space, 0)
        design = replace(design, terms=terms, leading=design.leading[:EVEN_IN], proposals={})
        self._sequence = Sequence(space.problem.variables, design, (seed, Stream.LEVELS))
        super().__init__(estimate)

    def solve(self, start: int, stop: int, rtol: float) -> Iterator[Solved]:
        """Yield the solutions at some points, mesh by mesh; each change is right to `rtol`."""
        solved = self._solve(self.samplers[0], start, stop, None, rtol / 1e4)
        yield solved
        for sampler, step in zip(self.samplers[1:], self.steps, strict=True):
            guesses = step.carry(solved.values, self._space.degree)
            solved = self._solve(sampler, start, stop, guesses, rtol)
            yield solved

    def change_by_degree(self, values: np.ndarray, rtol: float) -> tuple[np.ndarray, np.ndarray]:
        """Return what one more degree adds to the first solutions, and which of them are valid."""
        sampler = self.samplers[0].enriched
        guesses = padded(values, (len(values), *sampler.space.shape))
        better = self._solve(sampler, 0, len(values), guesses, rtol)
        return better.values - guesses, better.valid

    def on_finest(self, values: np.ndarray, level: int) -> np.ndarray:
        """Return functions (count, owned cells, size) of one mesh on the last."""
        for step in self.steps[level:]:
            values = step.carry(values, self._space.degree)
        return values

    def _solve(
        self, sampler: Sampler, start: int, stop: int, guesses: np.ndarray | None, rtol: float
    ) -> Solved:
        """Solve from a multiple of the scramblings on. Small results are kept for a deeper look."""
        key = (sampler, start, stop, rtol)
        if key in self._kept:
            return self._kept[key]
        count = stop - start
        draws = self._sequence.take(start, max(stop, start + SCRAMBLINGS)).draws[:count]
        if guesses is not None:
            sampler.space.expect(SOLVERS.solves_in_correction * count)
        solved = sampler.solve(draws, guesses, rtol)
        self.solves += count * (sampler in self.samplers)
        if stop * sampler.space.num_dofs <= HELD_VALUES:
            self._kept[key] = solved
        return solved

    def _add(self, pieces: Pieces) -> None:
        super()._add(pieces)
        space = self._space
        self.samplers.append(Sampler(SpatialSystem(space.problem, self._last, space.options)))


def geometric_sum(first: np.ndarray, second: np.ndarray, slowest: np.ndarray | float) -> np.ndarray:
    """Return 1 / (1 − r), for the ratio r of the sizes of two changes.

    The second change and all that would follow it are so many times as large as it. A ratio above
    the `slowest` is taken to be that one.
    """
    return 1 / (1 - np.where(second < slowest * first, ratios(second, first), slowest))
