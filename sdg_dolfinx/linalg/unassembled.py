"""The terms of Σ G ⊗ K whose K are not assembled, in bundles that share a column or a row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from .sparse_entries import nonzeros


class Bundle(NamedTuple):
    """Products that share their row or their column: the data of each K, and its other mode."""

    data: Sequence[Any]
    modes: np.ndarray
    weights: np.ndarray

    def scaled(self, factor: float) -> "Bundle":
        """Return it with other weights."""
        return self._replace(weights=factor * self.weights)


class Products(Protocol):
    """Applies K(d) for any data d: from (local cells, size) to (owned cells, size)."""

    @property
    def transposed(self) -> "Products":
        """Those with the transposes."""

    def one(self, mode: Any, u: np.ndarray) -> np.ndarray:
        """Return K(d) u."""

    def pays(self, count: int) -> bool:
        """Return whether a bundle of so many products is quicker than one after the other."""

    def add_each(self, out: np.ndarray, bundle: Bundle, u: np.ndarray) -> None:
        """Add each weighted K(d) u to its own mode of `out`."""

    def summed(self, bundle: Bundle, owned: np.ndarray, ghosts: np.ndarray) -> np.ndarray:
        """Return the weighted Σ K(d) u, where each d has its own mode of `owned` and `ghosts`."""


@dataclass(frozen=True, eq=False)
class MatrixFree:
    """A K that is not assembled. All those of one operator must have like `products`."""

    products: Products
    data: Any

    @property
    def transposed(self) -> "MatrixFree":
        """The transpose."""
        return replace(self, products=self.products.transposed)


def bundle_sizes(couplings: Sequence[csr_array]) -> tuple[np.ndarray, np.ndarray]:
    """Return the term of each nonzero of some symmetric G, and about the size of its bundle."""
    terms, rows, columns = nonzeros(couplings)
    counts = np.bincount(rows)
    return terms, np.maximum(counts[rows], counts[columns])


class Unassembled:
    """Some nonzeros of the G. Each joins the larger bundle that it could, if either pays.

    Args:
        matrices: The K of each term.
        entries: The nonzeros, with the fields "term", "row", "column" and "value".
    """

    def __init__(self, matrices: dict[int, MatrixFree], entries: np.ndarray) -> None:
        self._matrices = matrices
        self._products = next(iter(matrices.values())).products
        in_row = np.bincount(entries["row"])[entries["row"]]
        in_column = np.bincount(entries["column"])[entries["column"]]
        self._by_column: dict[int, Bundle] = {}
        self._by_row: dict[int, Bundle] = {}
        is_left = np.ones(len(entries), dtype=bool)
        for bundles, shared, other, wanted in (
            (self._by_column, "column", "row", in_column > in_row),
            (self._by_row, "row", "column", is_left),
        ):
            for members in _groups(entries[shared], wanted):
                own = entries[members]
                if self._products.pays(len(np.unique(own["term"]))):
                    data = [matrices[term].data for term in own["term"].tolist()]
                    bundles[own[shared][0]] = Bundle(data, own[other], own["value"])
                    is_left[members] = False
        rows_of_terms = entries["term"] * (entries["row"].max() + 1) + entries["row"]
        self._single = [entries[members] for members in _groups(rows_of_terms, is_left)]

    def add_to(self, out: np.ndarray, u: np.ndarray, ghosts: np.ndarray, scale: float) -> None:
        """Add `scale` times the products with modes that are given on owned and on ghost cells."""
        products = self._products
        for column, bundle in self._by_column.items():
            local = np.concatenate([u[column], ghosts[column]])
            products.add_each(out, bundle.scaled(scale), local)
        for row, bundle in self._by_row.items():
            out[row] += products.summed(bundle.scaled(scale), u, ghosts)
        for own in self._single:
            modes = np.concatenate([u[own["column"]], ghosts[own["column"]]], axis=1)
            combined = np.einsum("m,mck->ck", scale * own["value"], modes)
            out[own["row"][0]] += products.one(self._matrices[own["term"][0]].data, combined)


def _groups(keys: np.ndarray, wanted: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the positions in a mask that have the same key."""
    positions = np.flatnonzero(wanted)
    positions = positions[np.argsort(keys[positions], kind="stable")]
    if len(positions):
        yield from np.split(positions, np.flatnonzero(np.diff(keys[positions])) + 1)
