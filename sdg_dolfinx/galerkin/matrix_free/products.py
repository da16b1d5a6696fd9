"""Products with the K of many modes of the data at once.

The action K(d) u is linear in the data d as well as in u. So on each cell or facet a few calls of
its kernel, with unit vectors, serve any number of modes that share their u or are summed.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, batched

import numpy as np

from ...linalg.kernels.by_element import add_images, add_outer_products
from .. import forms
from ..assembly import Assembler, FormOf
from ..symbols import FormData
from .integrals import Integral, Places

# A bundle costs as much as so many single products:
PER_BASIS_FUNCTION = 3.0
PER_MODE = 0.2
BATCH = 32  # Modes at a time.


def cost(bundle: np.ndarray | int, size: int) -> np.ndarray:
    """Return that of a product among `bundle`, in single ones, for `size` basis functions."""
    return np.minimum(PER_MODE + PER_BASIS_FUNCTION * size / bundle, 1)


@dataclass(frozen=True, eq=False)
class FormProducts:
    """Takes functions (local cells, size) to their images (owned cells, size).

    Attributes:
        assembler_of: Gives the assembler of a form.
        scheme: The arrays that all the modes share.
        is_transposed: Whether to apply the transposes.
    """

    assembler_of: Callable[[FormOf], Assembler]
    scheme: FormData
    is_transposed: bool = False

    @property
    def transposed(self) -> "FormProducts":
        """Those with the transposes."""
        return replace(self, is_transposed=not self.is_transposed)

    def each(self, modes: Sequence[FormData], u: np.ndarray) -> Iterator[np.ndarray]:
        """Yield K(d) u for each mode d. The next image may overwrite the last."""
        if self._are_few(modes):
            yield from (self._one(mode, u) for mode in modes)
            return
        joined = _Joined(modes, self._assembler)
        maps = [
            (integral.u.positions, integral.derivative(data), data.positions)
            for integral, data in self._integrals(self.scheme | {"u": u}, joined)
        ]
        images = np.empty((BATCH, u.size))
        for batch in joined.batches():
            images[:] = 0
            for targets, blocks, sources in maps:
                add_images(images, targets, blocks, batch, sources)
            yield from images.reshape(BATCH, *u.shape)[: len(batch), : self._shape[0]]

    def summed(self, modes: Sequence[FormData], functions: Iterable[np.ndarray]) -> np.ndarray:
        """Return Σ K(d) u over the modes d, each with its own function u."""
        if self._are_few(modes):
            return sum(map(self._one, modes, functions), np.zeros(self._shape))
        joined = _Joined(modes, self._assembler)
        sums = [
            (integral, data, np.zeros((*integral.u.positions.shape, len(data.columns))))
            for integral, data in self._integrals(self.scheme, joined)
        ]
        for batch, own in zip(joined.batches(), batched(functions, BATCH), strict=True):
            u = np.reshape(own, (len(own), own[0].size))
            for integral, data, blocks in sums:
                add_outer_products(blocks, u, integral.u.positions, batch, data.positions)
        result = np.zeros(self._shape)
        for integral, data, blocks in sums:
            images = integral.of_outer_products(data, blocks)
            local = np.bincount(integral.u.positions.ravel(), images.ravel(), result.size)
            result += local[: result.size].reshape(result.shape)
        return result

    def _are_few(self, modes: Sequence[FormData]) -> bool:
        return bool(cost(len(modes), self._assembler.size) == 1)

    def _one(self, mode: FormData, u: np.ndarray) -> np.ndarray:
        return self._assembler.vector(self.scheme | mode | {"u": u})

    def _integrals(self, arrays: FormData, joined: "_Joined") -> Iterator[tuple[Integral, Places]]:
        """Yield the integrals that read some of the modes' arrays, each with their places."""
        assembler = self._assembler
        for kind in assembler.kernels:
            if any(assembler.packing.places(name, kind) for name in joined.starts):
                integral = Integral(assembler, kind, arrays)
                yield integral, integral.places(joined.starts)

    @property
    def _assembler(self) -> Assembler:
        return self.assembler_of(forms.adjoint_action if self.is_transposed else forms.action)

    @property
    def _shape(self) -> tuple[int, int]:
        return self._assembler.mesh.num_owned, self._assembler.size


class _Joined:
    """The arrays that a form reads of some modes, end to end in one row for each mode.

    Attributes:
        starts: Where in a row each array begins.
    """

    def __init__(self, modes: Sequence[FormData], assembler: Assembler) -> None:
        self._modes = modes
        read = assembler.packing.names
        self._sizes = {name: mode[name].size for mode in modes for name in read if name in mode}
        self.starts = dict(
            zip(self._sizes, accumulate(self._sizes.values(), initial=0), strict=False)
        )

    def batches(self) -> Iterator[np.ndarray]:
        """Yield the rows, `BATCH` at a time. The next batch overwrites the last."""
        rows = np.empty((BATCH, sum(self._sizes.values())))
        for modes in batched(self._modes, BATCH):
            for row, mode in zip(rows, modes, strict=False):
                for name, start in self.starts.items():
                    row[start : start + self._sizes[name]] = (
                        mode[name].ravel() if name in mode else 0
                    )
            yield rows[: len(modes)]
