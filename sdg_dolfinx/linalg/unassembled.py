"""The terms of Σ G ⊗ K whose K are not assembled, in bundles that share a column or a row."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array


class Products(Protocol):
    """Applies K(d) for any data d: from (local cells, size) to (owned cells, size)."""

    @property
    def transposed(self) -> "Products":
        """Those with the transposes."""

    def each(self, modes: Sequence[Any], u: np.ndarray) -> Iterator[np.ndarray]:
        """Yield K(d) u for each d."""

    def summed(self, modes: Sequence[Any], functions: Iterable[np.ndarray]) -> np.ndarray:
        """Return Σ K(d) u, where each d has its own u."""


@dataclass(frozen=True, eq=False)
class MatrixFree:
    """A K that is not assembled. All those of one operator must have like `products`."""

    products: Products
    data: Any

    @property
    def transposed(self) -> "MatrixFree":
        """The transpose."""
        return replace(self, products=self.products.transposed)


class Product(NamedTuple):
    """One row of the G of a K, with its columns and its values."""

    K: MatrixFree
    row: int
    columns: np.ndarray
    weights: np.ndarray


def row_numbers(G: csr_array) -> np.ndarray:
    """Return the row of each nonzero."""
    return G.indptr.searchsorted(np.arange(len(G.data)), side="right") - 1


def bundle_sizes(couplings: Sequence[csr_array]) -> list[np.ndarray]:
    """Return about how many products the bundle of each nonzero of some symmetric G would hold."""
    rows = [row_numbers(G) for G in couplings]
    counts = np.bincount(np.concatenate(rows))
    pairs = zip(rows, couplings, strict=True)
    return [np.maximum(counts[row], counts[G.indices]) for row, G in pairs]


def add_products(
    out: np.ndarray, products: Sequence[Product], u: np.ndarray, ghosts: np.ndarray, scale: float
) -> None:
    """Add `scale` times some products with modes, which are given on owned and on ghost cells."""

    def local(column: int) -> np.ndarray:
        return np.concatenate([u[column], ghosts[column]])

    def combined(product: Product) -> np.ndarray:
        return reduce(np.add, map(np.multiply, product.weights, map(local, product.columns)))

    by_column, by_row = _bundles(products)
    for column, bundle in by_column.items():
        modes = [each.K.data for each in bundle]
        images = bundle[0].K.products.each(modes, local(column))
        for product, image in zip(bundle, images, strict=True):
            out[product.row] += scale * product.weights[0] * image
    for row, bundle in by_row.items():
        modes = [each.K.data for each in bundle]
        out[row] += scale * bundle[0].K.products.summed(modes, map(combined, bundle))


def _bundles(
    products: Sequence[Product],
) -> tuple[dict[int, list[Product]], dict[int, list[Product]]]:
    """Return bundles by column and by row. Each product joins the larger that it could."""
    in_row = Counter(each.row for each in products)
    in_column = Counter(each.columns[0] for each in products if len(each.columns) == 1)
    by_column = defaultdict(list)
    by_row = defaultdict(list)
    for product in products:
        column, *others = product.columns
        if not others and in_column[column] > in_row[product.row]:
            by_column[column].append(product)
        else:
            by_row[product.row].append(product)
    return by_column, by_row
