"""Sets of multi-indices, stored sparsely."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import combinations
from math import comb, prod
from typing import Any

import numpy as np

from .. import checks
from .laws import chaospy

# A multi-index lists its variables in ascending order, each as often as its degree:
# () is the constant polynomial and (0, 0, 7) is ψ_2(ξ_0) ψ_1(ξ_7).
Index = tuple[int, ...]

# Far beyond any solve, but small enough to tell a slip at once from a set that is meant.
MAX_DEGREE = 200  # The total degree of an index.
MAX_INDICES = 2_000_000  # In a set of a total degree: more than 200 variables have at degree 3.
MAX_ADDED = 70_000  # Indices that are not given, but lie below those that are.


def raised(index: Index, variable: int) -> Index:
    """Return the index with one more degree in `variable`."""
    return tuple(sorted((*index, variable)))


def first_order(variables: Iterable[int]) -> list[Index]:
    """Return the index of degree 1 in each variable."""
    return [(variable,) for variable in variables]


def parents(index: Index) -> Iterator[tuple[int, int, Index]]:
    """Yield each variable of an index, its degree, and the index with one degree less in it."""
    for variable in dict.fromkeys(index):
        first = index.index(variable)
        yield variable, index.count(variable), index[:first] + index[first + 1 :]


class IndexSet:
    """An ordered, downward-closed set of multi-indices that starts with the zero index.

    Iteration and `np.asarray` give the indices as the paper writes them, a degree per variable.

    Args:
        degrees: Multi-indices in that form. Those below them are added.

    Attributes:
        sparse: The indices, each as the tuple of its variables, repeated by degree.
    """

    def __init__(self, degrees: Iterable[Sequence[int]] = ()) -> None:
        self.sparse: tuple[Index, ...] = ((),)
        self._min_width = 0
        indices = []
        for row in map(np.asarray, degrees):
            if row.ndim != 1 or (row.size and (row.dtype.kind not in "iu" or row.min() < 0)):
                raise ValueError(f"degrees: a multi-index holds non-negative integers, not {row}")
            _check_degree(row.sum(dtype=float))
            self._min_width = max(self._min_width, len(row))
            variables = np.repeat(np.arange(len(row)), row.astype(int))
            indices.append(tuple(variables.tolist()))
        self.sparse = _closure(self.sparse, indices)

    @classmethod
    def total_degree(cls, variables: int, degree: int) -> "IndexSet":
        """Return all the indices in the first `variables` variables up to a total degree."""
        variables = checks.integer("variables", variables, 0, MAX_INDICES)
        degree = checks.integer("degree", degree, 0, MAX_DEGREE)
        if comb(variables + degree, degree) > MAX_INDICES:
            raise ValueError(
                f"degree {degree} in {variables} variables gives more than {MAX_INDICES:,} "
                "indices, which is the limit; start lower, and let `solve` add those that matter"
            )
        if variables == 0 or degree == 0:
            return cls.from_sparse((), variables)
        # No index has more variables than its degree, and chaospy is slow with many.
        patterns = chaospy.glexindex(degree + 1, dimensions=min(variables, degree)).tolist()
        nonzero_degrees = {tuple(filter(None, pattern)) for pattern in patterns}
        indices = [
            _sparse(chosen, degrees)
            for degrees in nonzero_degrees
            for chosen in combinations(range(variables), len(degrees))
        ]
        indices.sort(key=lambda index: (len(index), index))
        return cls.from_sparse(indices, variables)

    @classmethod
    def from_sparse(cls, indices: Iterable[Index], num_variables: int = 0) -> "IndexSet":
        """Return the closure of sparse indices; a set that is closed keeps its order."""
        result = cls()
        result.sparse = _closure(result.sparse, indices)
        result._min_width = num_variables
        return result

    @classmethod
    def from_closed(cls, name: str, degrees: Any) -> "IndexSet":
        """Return the set of an array (indices, variables), as `chaospy.glexindex` gives.

        Raises:
            ValueError: It is not downward closed. The message begins with `name`.
        """
        array = checks.real_array(name, degrees)
        if array.ndim != 2 or not len(array) or (array < 0).any() or (array % 1).any():
            raise ValueError(
                f"{name} must be an IndexSet, or an array of whole, non-negative degrees with a "
                f"row for each index and a column for each variable, not {degrees!r}"
            )
        rows = array.astype(int)
        closed = cls(rows)
        given = set(map(tuple, rows.tolist()))
        if len(closed) > len(given):
            missing = next(index for index in closed if index not in given)
            raise ValueError(
                f"{name} is not downward closed: it lacks {list(missing)}, which lies below one of "
                "its rows; IndexSet(array) adds all that is missing"
            )
        return closed

    def renumbered(self, variables: Sequence[int]) -> "IndexSet":
        """Return the set with variables[k] in the place of each variable k; they must ascend."""
        return self.from_sparse(tuple(variables[k] for k in index) for index in self.sparse)

    def enriched(self, indices: Iterable[Index]) -> "IndexSet":
        """Return this set followed by the sparse `indices` and whatever lies below them."""
        return self.from_sparse([*self.sparse, *indices])

    @cached_property
    def variables(self) -> tuple[int, ...]:
        """The active variables, ascending."""
        return tuple(sorted(index[0] for index in self.sparse if len(index) == 1))

    @property
    def num_variables(self) -> int:
        """The length of an index written out in full."""
        if not self.variables:
            return self._min_width
        return max(self._min_width, self.variables[-1] + 1)

    def __len__(self) -> int:
        """Return the number of indices."""
        return len(self.sparse)

    def __getitem__(self, position: int) -> tuple[int, ...]:
        """Return one index, a degree per variable."""
        index = np.array(self.sparse[position], dtype=int)
        return tuple(np.bincount(index, minlength=self.num_variables).tolist())

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        """Iterate over the indices, a degree per variable."""
        return (self[position] for position in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """Return the degrees, (indices, variables)."""
        degrees = np.zeros((len(self), self.num_variables), dtype=dtype or int)
        for row, index in zip(degrees, self.sparse, strict=True):
            np.add.at(row, list(index), 1)
        return degrees

    def __eq__(self, other: object) -> bool:
        """Return whether both hold the same indices in the same order."""
        return isinstance(other, IndexSet) and self.sparse == other.sparse

    def __hash__(self) -> int:
        """Hash the indices."""
        return hash(self.sparse)

    def __repr__(self) -> str:
        """Summarise the set."""
        degree = max(map(len, self.sparse))
        return f"<IndexSet: {len(self)} indices, {len(self.variables)} variables, degree {degree}>"


def _sparse(variables: Sequence[int], degrees: Sequence[int]) -> Index:
    """Return the index with the given degrees in some ascending variables."""
    return tuple(v for v, degree in zip(variables, degrees, strict=True) for _ in range(degree))


def _closure(start: Iterable[Index], indices: Iterable[Index]) -> tuple[Index, ...]:
    """Return `start`, then `indices`, then all that is missing below them."""
    members = dict.fromkeys([*start, *indices])
    _check_degree(max(map(len, members)))
    most = len(members) + MAX_ADDED
    unchecked = list(members)
    while unchecked:
        below = list(parents(unchecked.pop()))
        for _, _, parent in below:
            if parent not in members:
                members[parent] = None
                unchecked.append(parent)
        if max(len(members), prod(degree + 1 for _, degree, _ in below)) > most:
            raise ValueError(
                f"degrees: more than {MAX_ADDED:,} indices, which is the limit, lie below the "
                "given ones and would have to be added"
            )
    return tuple(members)


def _check_degree(degree: float) -> None:
    if degree > MAX_DEGREE:
        raise ValueError(
            f"degrees: an index has the total degree {degree:,.0f}, and the limit is {MAX_DEGREE}"
        )
