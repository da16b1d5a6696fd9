"""Which chaos coefficients of the data a Galerkin system takes.

All those on its own indices, and the largest of the rest that couple two of them. A cut expansion
need not be positive, so the latter are doubled until that no longer changes the datum's Galerkin
matrix much, at the points where it varies most. The estimator solves on more indices, so with more
coefficients, and thereby sees what is left out.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import eigvalsh
from scipy.sparse import csr_array

from ...chaos.indices import Index, first_order, parents, raised
from ...chaos.triple_products import TripleProducts
from ...fields.variables import Variables
from ...linalg.failures import LinearSolveError
from ...policy.machine import NOISE
from .probes import Probed

FIRST_EXTRA = 16  # Coefficients beyond the indices: with few variables, all that there are.
STEADY = 0.5  # Twice the coefficients may change the matrix by this factor, in any direction.


@dataclass(frozen=True, eq=False)
class Cut:
    """The expansion of the data on one index set.

    Attributes:
        G: For each coefficient but the mean.
        least: For the data that should keep their sign, the least eigenvalue of the Galerkin
            matrix over the mean, as far as the probes show.
    """

    G: dict[Index, csr_array]
    least: dict[str, float]


class Expansions:
    """Cuts the expansions of a problem's data. Not collective; all ranks find the same.

    Args:
        variables: The numbering.
        coefficients: The data of the operator that are not affine.
        loads: The others that are not.
    """

    def __init__(
        self, variables: Variables, coefficients: list[Probed], loads: list[Probed]
    ) -> None:
        self._variables = variables
        self._coefficients = coefficients
        self._data = coefficients + loads
        self.loads = sorted(load.name for load in loads)
        remembered = 4  # Index sets: that of a step, and that with its candidates, twice over.
        self.on = lru_cache(remembered)(self._cut)

    def largest_missing(self, indices: Sequence[Index], count: int) -> list[Index]:
        """Return the neighbours of some indices where the data have the largest coefficients."""
        held = self._held(indices)
        if not self._data:
            return []
        candidates = _neighbours(held, {(), *held}, _partners(self._data, held))
        sizes = np.max([datum.sizes(candidates) for datum in self._data], axis=0)
        return _largest(dict(zip(candidates, sizes, strict=True)), count)

    def _held(self, indices: Iterable[Index]) -> list[Index]:
        return [index for index in indices if index and any(d.holds(index) for d in self._data)]

    def _cut(self, indices: tuple[Index, ...]) -> Cut:
        if not self._data:
            return Cut({}, {})
        products = TripleProducts(self._variables.law, indices, indices)
        own = {index: products(index) for index in self._held(indices)}
        growth = _Growth(products, self._coefficients, own)
        extra = FIRST_EXTRA
        G = growth.up_to(extra)
        matrices = self._matrices(G, len(indices))
        while any(map(len, matrices)) and len(more := growth.up_to(2 * extra)) > len(G):
            better = self._matrices(more, len(indices))
            if all(map(_are_close, matrices, better)):
                break
            if extra > FIRST_EXTRA * max(len(indices), FIRST_EXTRA):
                raise LinearSolveError(
                    f"{len(more)} chaos coefficients of the data do not keep their sign on "
                    f"{len(indices)} indices; they vary too much for polynomials"
                )
            extra *= 2
            G = more
            matrices = better
        least = {
            datum.name: min(eigvalsh(A, subset_by_index=(0, 0))[0] for A in found)
            for datum, found in zip(self._coefficients, matrices, strict=True)
            if len(found)
        }
        return Cut(G, least)

    def _matrices(self, G: dict[Index, csr_array], count: int) -> list[np.ndarray]:
        return [datum.matrices(G, count) for datum in self._coefficients]


class _Growth:
    """Adds coefficients, the largest first, to those on the indices themselves."""

    def __init__(
        self, products: TripleProducts, data: list[Probed], own: dict[Index, csr_array | None]
    ) -> None:
        self._products = products
        self._data = data
        self._G = {index: G for index, G in own.items() if G is not None}
        self._own = len(self._G)
        self._seen = {(), *own}
        self._frontier: dict[Index, float] = {}
        self._unexplored = list(self._G) if data else []
        self._partners = _partners(data, list(own)) if data else []

    def up_to(self, extra: int) -> dict[Index, csr_array]:
        """Return the G of the own coefficients and of `extra` more, if there are as many."""
        batches = 4  # In which the coefficients are doubled; each opens the way to higher ones.
        while (lacking := self._own + extra - len(self._G)) > 0:
            self._explore()
            best = _largest(self._frontier, min(lacking, extra // batches))
            if not best:
                break
            for index in best:
                del self._frontier[index]
                if (G := self._products(index)) is not None:
                    self._G[index] = G
                    self._unexplored.append(index)
        return dict(self._G)

    def _explore(self) -> None:
        degrees = self._products.degrees
        candidates = [
            index
            for index in _neighbours(self._unexplored, {(), *self._G}, self._partners)
            if index not in self._seen and all(index.count(v) <= 2 * degrees[v] for v in index)
        ]
        self._unexplored = []
        self._seen.update(candidates)
        if candidates:
            sizes = np.max([datum.sizes(candidates) for datum in self._data], axis=0)
            for index, size in zip(candidates, sizes, strict=True):
                self._frontier[index] = size * self._products.central(index)


def _partners(data: list[Probed], indices: list[Index]) -> list[int]:
    variables = sorted(set().union(*indices))
    sizes = np.max([datum.sizes(first_order(variables)) for datum in data], axis=0)
    partners = 32  # The leading variables: mixed coefficients are looked for with one of these.
    return [variables[k] for k in np.argsort(-sizes.astype(np.float32), kind="stable")[:partners]]


def _neighbours(indices: list[Index], taken: set[Index], partners: list[int]) -> list[Index]:
    """Return the indices above some whose parents are all taken, and the next powers but one.

    The latter are for even and odd functions, of which every other coefficient is zero.
    """
    above = {raised(index, v) for index in indices for v in {*index, *partners}} - taken
    found = {index for index in above if all(parent in taken for *_, parent in parents(index))}
    found |= {index + index[:1] * 2 for index in indices if index[0] == index[-1]}
    return sorted(found - taken)


def _largest(sizes: dict[Index, float], count: int) -> list[Index]:
    """Return the indices of the greatest sizes; round-off does not choose between equal ones."""
    ranked = sorted((-float(np.float32(s)), index) for index, s in sizes.items() if s > NOISE)
    return [index for _, index in ranked[:count]]


def _are_close(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether symmetric matrices (points, n, n) are positive and within `STEADY`."""
    try:
        np.linalg.cholesky(first - STEADY * second)
        np.linalg.cholesky(second - STEADY * first)
    except np.linalg.LinAlgError:
        return False
    return True
