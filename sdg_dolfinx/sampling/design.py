"""Where to sample: how many points, how many terms, and which variables come first."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..chaos.indices import first_order
from ..fields.inputs import Input, KarhunenLoeve
from ..galerkin.system import SpatialSystem
from ..parallel import total
from ..problem.checked import CELL_DATA
from .tilts import Tilt

SCRAMBLINGS = 8  # Independent ones, whose spread gives the error. Points take them in turn.
BY_SCRAMBLING = tuple(slice(k, None, SCRAMBLINGS) for k in range(SCRAMBLINGS))
FIRST_TERMS = 128  # Of an untruncated field. They cost little beside a solve.
MOST_LEADING = 128  # Variables with Sobol' coordinates; beyond them random ones do as well.
WEIGHT_SQUARE = 2.0  # The mean square of the first weights: the price of looking into the tails.
WIDEST = 2.0  # One in a hundred scores is then beyond 5.
NEGLIGIBLE = 0.01  # A variable with a smaller share of the variance is not widened.
DIGITS = 6  # Shares that agree this far are equal, so that round-off does not order them.


@dataclass(frozen=True, eq=False)
class Design:
    """A set of sample points, but for the seed.

    Attributes:
        count: How many points: `SCRAMBLINGS` times a power of two.
        terms: How many terms of each input they have.
        leading: The variables that have Sobol' coordinates, the most important first.
        tilts: What some of those are drawn from in the place of their own law.
    """

    count: int
    terms: Mapping[Input, int]
    leading: tuple[int, ...]
    tilts: Mapping[int, Tilt]


def first_terms(source: Input) -> int:
    """Return how many terms of an input sampling starts with, and a solution shows."""
    return source.num_terms if source.truncated else min(source.num_terms, FIRST_TERMS)


def first_design(
    space: SpatialSystem, count: int, known: Mapping[int, float] | None = None
) -> Design:
    """Return points that are drawn wider than the law, so as to reach its tails (collective).

    Args:
        space: The problem on a mesh.
        count: How many points.
        known: The variances that some variables are known to have a part in.
    """
    shares = _expected_shares(space)
    if known and sum(known.values()):
        whole = sum(known.values())
        shares = {v: (shares.get(v, 0) + known.get(v, 0) / whole) / 2 for v in shares}
    leading = sorted(shares, key=lambda v: (-round(shares[v], DIGITS), v))[:MOST_LEADING]
    tilts = {v: Tilt.widened(_width(shares[v])) for v in leading if shares[v] > NEGLIGIBLE}
    terms = {source: first_terms(source) for source in space.problem.variables.inputs}
    return Design(count, terms, tuple(leading), tilts)


def _width(share: float) -> float:
    """Return the width whose weights have a mean square of WEIGHT_SQUARE ** share."""
    square = WEIGHT_SQUARE**share
    return min(WIDEST, float(np.sqrt(square**2 + square * np.sqrt(square**2 - 1))))


def _expected_shares(space: SpatialSystem) -> dict[int, float]:
    """Return a guess at each variable's share: inputs count alike, and their terms by size."""
    variables = space.problem.variables
    inputs = [source for source in variables.inputs if source.num_terms]
    shares: dict[int, float] = {}
    for source in inputs:
        numbers = variables.of(source)[: first_terms(source)]
        if isinstance(source, KarhunenLoeve):
            sizes = source.eigenvalues(len(numbers))
        else:
            sizes = _sizes_of_modes(space, numbers)
        sizes = sizes / sizes.sum() if sizes.any() else np.ones(len(sizes)) / len(sizes)
        shares.update(zip(numbers, sizes / len(inputs), strict=True))
    return shares


def _sizes_of_modes(space: SpatialSystem, variables: range) -> np.ndarray:
    """Return the shares that some variables have in the squares of each datum, summed."""
    mesh = space.mesh
    modes = list(space.modes(first_order(variables)).values())
    sizes = np.zeros(len(modes))
    for name in sorted(space.problem.data.keys() & modes[0].keys()):
        rows = mesh.num_owned if name in CELL_DATA else None
        squares = total(mesh.comm, [np.sum(mode[name][:rows] ** 2) for mode in modes])
        if squares.any():
            sizes += squares / squares.sum()
    return sizes
