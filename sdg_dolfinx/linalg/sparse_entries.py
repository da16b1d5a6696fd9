"""The nonzeros of the G, without the checks that make SciPy slow on many small matrices."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array


def row_numbers(G: csr_array) -> np.ndarray:
    """Return the row of each nonzero."""
    return G.indptr.searchsorted(np.arange(len(G.data)), side="right") - 1


def rows_of(G: csr_array) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each row of G that is not empty, with its columns and values."""
    for row in np.flatnonzero(G.indptr[1:] > G.indptr[:-1]):
        span = slice(G.indptr[row], G.indptr[row + 1])
        yield int(row), G.indices[span], G.data[span]


def nonzeros(couplings: Sequence[csr_array]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the term, the row and the column of each nonzero of some G, by term and row."""
    terms = np.arange(len(couplings)).repeat([len(G.data) for G in couplings])
    rows = np.concatenate([terms[:0], *map(row_numbers, couplings)])
    columns = np.concatenate([terms[:0], *(G.indices for G in couplings)])
    return terms, rows, columns
