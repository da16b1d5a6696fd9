"""Products with the K of many modes of the data at once.

The action K(d) u is linear in the data d as well as in u. So on each cell or facet a few calls of
its kernel, with unit vectors, serve any number of modes that share their u or are summed.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...linalg.kernels.by_element import Integral, add_action, add_derivatives
from ...linalg.kernels.many_terms import (
    DataBlocks,
    Terms,
    add_to_blocks,
    add_to_functions,
    address,
    addresses,
)
from ...linalg.unassembled import Bundle
from .. import forms
from ..assembly import Assembler, FormOf
from ..symbols import FormData
from .layout import Layout

# A bundle costs as much as so many single products:
PER_BASIS_FUNCTION = 1.3
PER_MODE = 0.075


def cost(bundle: np.ndarray | int, size: int) -> np.ndarray:
    """Return that of a product among `bundle`, in single ones, for `size` basis functions."""
    return np.minimum(PER_MODE + PER_BASIS_FUNCTION * size / bundle, 1)


@dataclass(frozen=True, eq=False)
class FormProducts:
    """Takes functions on the local cells to their images on the owned ones.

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

    def one(self, mode: FormData, u: np.ndarray) -> np.ndarray:
        """Return K(d) u, (owned cells, size), for u (local cells, size)."""
        return self._assembler.vector(self.scheme | mode | {"u": u})

    def pays(self, count: int) -> bool:
        """Return whether a bundle of so many products is quicker than one after the other."""
        return bool(cost(count, self._assembler.size) < 1)

    def add_each(self, out: np.ndarray, bundle: Bundle, u: np.ndarray) -> None:
        """Add each weighted K(d) u to its own mode of `out`, for one u (local cells, size)."""
        for name, blocks in _derivatives(self._assembler, self.scheme | {"u": u}, bundle.data):
            add_to_functions(blocks, _terms(bundle, name, out))

    def summed(self, bundle: Bundle, owned: np.ndarray, ghosts: np.ndarray) -> np.ndarray:
        """Return the weighted Σ K(d) u, where each d has its own mode of `owned` and `ghosts`."""
        layout = _layout(self._assembler, bundle.data)
        blocks = np.zeros(layout.length)
        for name in layout.names:
            add_to_blocks(layout.on_owned(blocks, name), _terms(bundle, name, owned))
            if ghosts.size:
                add_to_blocks(layout.on_ghosts(blocks, name), _terms(bundle, name, ghosts))
        mesh = self._assembler.mesh
        result = np.zeros((len(mesh.root_cells), self._assembler.size))
        for integral, table in _integrals(self._assembler, layout, self.scheme):
            add_action(result, integral, table, blocks)
        return result[: mesh.num_owned]

    @property
    def _assembler(self) -> Assembler:
        return self.assembler_of(forms.adjoint_action if self.is_transposed else forms.action)


def on_cells(
    assembler: Assembler, shared: FormData, modes: Sequence[FormData], cells: np.ndarray
) -> np.ndarray:
    """Return the vectors (modes, cells, size) of a form that is linear in the modes' arrays.

    The owned `cells` ascend, and are all that its integrals touch.
    """
    result = np.zeros((len(modes), len(cells), assembler.size))
    bundle = Bundle(modes, np.arange(len(modes)), np.ones(len(modes)))
    for name, blocks in _derivatives(assembler, shared, modes):
        renumbered = blocks._replace(cells=cells.searchsorted(blocks.cells))
        add_to_functions(renumbered, _terms(bundle, name, result))
    return result


def _derivatives(
    assembler: Assembler, shared: FormData, modes: Sequence[FormData]
) -> Iterator[tuple[str, DataBlocks]]:
    """Yield for each array of some modes the map from it to the form's vector."""
    layout = _layout(assembler, modes)
    blocks = np.zeros(layout.length)
    for integral, table in _integrals(assembler, layout, shared):
        add_derivatives(blocks, integral, table, assembler.size)
    return ((name, layout.on_owned(blocks, name)) for name in layout.names)


def _layout(assembler: Assembler, modes: Sequence[FormData]) -> Layout:
    held = set().union(*modes)
    return assembler.layout(tuple(name for name in assembler.packing.names if name in held))


def _integrals(
    assembler: Assembler, layout: Layout, arrays: FormData
) -> Iterator[tuple[Integral, np.ndarray]]:
    """Yield the integrals, each with its table of some arrays, (entities, values)."""
    tables = assembler.tables(arrays)
    for kind, integral in layout.integrals.items():
        yield integral, tables[kind, 0].reshape(len(integral.cells), -1)


def _terms(bundle: Bundle, name: str, functions: np.ndarray) -> Terms:
    """Return the members of a bundle that have a datum, for functions (modes, cells, size)."""
    chosen = [k for k, mode in enumerate(bundle.data) if name in mode]
    data = np.array([address(bundle.data[k][name]) for k in chosen])
    return Terms(data, addresses(functions)[bundle.modes[chosen]], bundle.weights[chosen])
