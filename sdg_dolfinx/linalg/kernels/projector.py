"""Turns values at the quadrature points of cells or facets into the coefficients of polynomials."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._internals import compiled
from ...policy.machine import HELD_VALUES
from .many_terms import DataBlocks, Terms, add_to_functions, addresses, without_gaps

WIDEST = 64  # Coefficients of one simplex, beyond which their sums far outnumber the registers.


@dataclass(frozen=True, eq=False)
class Projector:
    """Gives modes (count, simplices, size, components), without the last axis for a scalar.

    Attributes:
        maps: From values to coefficients, (kinds, points, size).
        kinds: The map of each simplex.
    """

    maps: np.ndarray
    kinds: np.ndarray

    def of_modes(self, modes: Iterable[np.ndarray], count: int) -> np.ndarray:
        """Project `count` modes, each (components, simplices, points)."""
        maps = np.ascontiguousarray(self.maps)
        result = np.empty((0, 0, 0, 0))
        for k, values in enumerate(modes):
            if not k:
                result = np.empty((count, len(self.kinds), maps.shape[2], len(values)))
            for component, part in enumerate(values):
                out = result[k, ..., component]
                if len(maps) == 1:
                    out[:] = part @ maps[0]
                else:
                    _map_rows(np.require(part, float, ("C", "W")), maps, self.kinds, out)
        return _squeezed(result)

    def of_products(self, factor: np.ndarray, scalars: np.ndarray) -> np.ndarray:
        """Project a factor (components, simplices, points) times each of (count, those two)."""
        count, simplices, points = scalars.shape
        size = self.maps.shape[2]
        width = size * len(factor)
        if count < points or width > WIDEST:  # To put the factor into the maps would not pay.
            return self.of_modes((factor * scalar for scalar in scalars), count)
        scalars = without_gaps(scalars)
        result = np.zeros((count, simplices, size, len(factor)))
        step = max(HELD_VALUES // (points * width), 1)
        for start in range(0, simplices, step):
            run = slice(start, start + step)
            maps = np.einsum("asp,spk->spka", factor[:, run], self.maps[self.kinds[run]])
            blocks = DataBlocks.diagonal(np.ascontiguousarray(maps).reshape(-1, points, width))
            terms = Terms(addresses(scalars[:, run]), addresses(result[:, run]), np.ones(count))
            add_to_functions(blocks, terms)
        return _squeezed(result)


def _squeezed(modes: np.ndarray) -> np.ndarray:
    return modes[..., 0] if modes.shape[-1] == 1 else modes


@compiled
def _map_rows(values: np.ndarray, maps: np.ndarray, kinds: np.ndarray, out: np.ndarray) -> None:
    """Set each out[i] to values[i] @ maps[kinds[i]]."""
    for i in range(len(out)):
        kind = np.uint64(kinds[i])
        for k in range(out.shape[1]):
            total = 0.0
            for point in range(values.shape[1]):
                total += values[i, point] * maps[kind, point, k]
            out[i, k] = total
