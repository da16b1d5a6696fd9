"""Where to sample: how many points, how many terms, and which variables come first."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..chaos.indices import first_order
from ..fields.inputs import Input, KarhunenLoeve
from ..galerkin.system import SpatialSystem
from ..parallel import total
from ..policy.estimation import SAMPLING
from ..policy.machine import TIE
from ..problem.roles import CELL_DATA
from .proposals import Mixture, ProposalDensity

# Terms of an untruncated field, which cost little beside a solve; and variables with Sobol'
# coordinates, beyond which random ones do as well.
FIRST_TERMS = 128


@dataclass(frozen=True, eq=False)
class Design:
    """A set of sample points, but for the seed.

    Attributes:
        count: How many points: `SCRAMBLINGS` times a power of two.
        terms: How many terms of each input they have.
        leading: The variables that have Sobol' coordinates, the most important first.
        proposals: What some of those are drawn from in the place of their own law.
        mixture: What all of them are drawn from, if there are no `proposals`.
    """

    count: int
    terms: Mapping[Input, int]
    leading: tuple[int, ...]
    proposals: Mapping[int, ProposalDensity]
    mixture: Mixture | None = None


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
    leading = sorted(shares, key=lambda v: (-round(shares[v] / TIE), v))[:FIRST_TERMS]
    proposals = widened({v: shares[v] for v in leading})
    terms = {source: first_terms(source) for source in space.problem.variables.inputs}
    return Design(count, terms, tuple(leading), proposals)


def widened(shares: Mapping[int, float]) -> dict[int, ProposalDensity]:
    """Widen each variable with over a hundredth of the variance by its share of it."""
    return {
        v: ProposalDensity.widened(_width(share)) for v, share in shares.items() if share > 0.01
    }


def _width(share: float) -> float:
    """Return the deviation s of a normal proposal that costs a share of the weights' mean square.

    It solves E[w²] = s² / √(2s² − 1). From s = 2 on, one score in a hundred would be beyond 5.
    """
    square = SAMPLING.weight_square**share
    return min(float(np.sqrt(square**2 + square * np.sqrt(square**2 - 1))), 2.0)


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
