"""The points of a design: scrambled Sobol' points, the same on every rank."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.special import ndtri

from ..chaos.polynomials import Chaos
from ..chaos.transformed_laws import at_scores
from ..fields.inputs import Input
from ..fields.variables import Variables
from ..galerkin.realisations import Draws
from .design import Design, first_terms
from .scatter import SCRAMBLINGS

BITS = 30  # Of a Sobol' coordinate.
SOBOL_STREAM, RANDOM_STREAM = range(2)


class Stream(IntEnum):
    """The uses of a seed. Each has points that are independent of the others'."""

    SAMPLES = 0
    CHECK = 1
    SEARCH = 2
    PROBABILITY = 3
    FLUX = 4
    LEVELS = 5
    TIERS = 6


@dataclass(frozen=True, eq=False)
class Points:
    """Some consecutive points, a multiple of `SCRAMBLINGS`.

    Attributes:
        draws: The variables, as the data take them.
        weights: The density of their law over the one that they are drawn from, (points,).
        scores: The normal scores of the `first_terms` of each input, (terms, points).
    """

    draws: Draws
    weights: np.ndarray
    scores: dict[Input, np.ndarray]


class Sequence:
    """An endless sequence of points. More terms in a design leave the earlier terms as they are.

    Args:
        variables: The problem's.
        design: What to draw from; its count does not matter.
        seed: Whole numbers that fix the points.
    """

    def __init__(self, variables: Variables, design: Design, seed: tuple[int, ...]) -> None:
        from scipy.stats import qmc  # Slow to import.

        self._variables = variables
        self._design = design
        self._seed = seed
        dimension = max(len(design.leading) + bool(design.mixture), 1)  # One selects its law.
        self._engines = [
            qmc.Sobol(dimension, bits=BITS, rng=np.random.default_rng([*seed, SOBOL_STREAM, k]))
            for k in range(SCRAMBLINGS)
        ]
        self._uniform = np.empty((0, dimension))  # (points so far, leading variables)

    def take(self, start: int, stop: int) -> Points:
        """Return the points from `start` to `stop`, which are multiples of `SCRAMBLINGS`."""
        design = self._design
        scores = {source: self._random(source, start, stop) for source in design.terms}
        weights = np.ones(stop - start)
        uniform = self._sobol(start, stop).T
        leading = ndtri(uniform[: len(design.leading)])
        if design.mixture:
            leading += design.mixture.shifts(uniform[-1])
            weights = design.mixture.weights(leading)
        for k, variable in enumerate(design.leading):
            if proposal := design.proposals.get(variable):
                leading[k] = proposal.scores(uniform[k])
                weights *= proposal.weights(leading[k])
            source, term = self._variables.locate(variable)
            scores[source][term] = leading[k]
        shown = {source: z[: first_terms(source)].copy() for source, z in scores.items()}
        return Points(draws_at(self._variables, scores, stop - start), weights, shown)

    def pick(self, chosen: np.ndarray) -> Draws:
        """Return the points at some positions."""
        blocks, block = np.unique(chosen // SCRAMBLINGS, return_inverse=True)
        taken = [
            self.take(SCRAMBLINGS * k, SCRAMBLINGS * (k + 1)).draws.values for k in blocks.tolist()
        ]
        columns = SCRAMBLINGS * block + chosen % SCRAMBLINGS
        values = {z: np.hstack([part[z] for part in taken])[:, columns] for z in self._design.terms}
        return Draws(len(chosen), values)

    def _sobol(self, start: int, stop: int) -> np.ndarray:
        while len(self._uniform) < stop:
            count = max(len(self._uniform) // SCRAMBLINGS, 1)  # Doubling keeps them balanced.
            more = np.stack([engine.random(count) for engine in self._engines], axis=1)
            inside = more.reshape(count * SCRAMBLINGS, -1) + 2.0 ** -(BITS + 1)
            self._uniform = np.vstack([self._uniform, inside])
        return self._uniform[start:stop]

    def _random(self, source: Input, start: int, stop: int) -> np.ndarray:
        """Return independent scores (terms, points), unless the input needs none."""
        terms = self._design.terms[source]
        if set(self._variables.of(source)[:terms]).issubset(self._design.leading):
            return np.empty((terms, stop - start))
        key = [*self._seed, RANDOM_STREAM, self._variables.inputs.index(source)]
        generators = [np.random.default_rng([*key, k]) for k in range(start, stop, SCRAMBLINGS)]
        return np.hstack([g.standard_normal((terms, SCRAMBLINGS)) for g in generators])


def draws_at(variables: Variables, scores: dict[Input, np.ndarray], count: int) -> Draws:
    """Return the points with some normal scores, (terms, points) for each input."""
    values = {}
    for source, z in scores.items():
        law = variables.laws[source]
        values[source] = (at_scores(law, z) - law.mean) / law.std
    return Draws(count, values)


def polynomials_at(chaos: Chaos, variables: Variables, draws: Draws) -> np.ndarray:
    """Return Ψ_ν (indices, points) of a chaos in the compact numbering of some variables."""
    xi = [np.empty((0, draws.count))]
    for shown, source in zip(chaos.inputs, variables.inputs, strict=True):
        xi.append(source.law.mean + source.law.std * draws.values[source][: len(shown.variables)])
    return chaos.values(np.vstack(xi)[chaos.degrees > 0])
