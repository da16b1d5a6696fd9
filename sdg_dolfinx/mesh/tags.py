"""Tags of cells and facets, by number and by name."""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import dolfinx
import numpy as np

UNTAGGED = np.iinfo(np.int32).min  # Any other integer, zero too, can be a user's tag.


@dataclass(frozen=True, eq=False)
class Tags:
    """Tags of cells or facets.

    Attributes:
        values: A tag or `UNTAGGED`, for each cell (cells,) or each of its facets (cells, dim + 1).
        names: The tag that each physical name stands for.
    """

    values: np.ndarray
    names: dict[str, int] = field(default_factory=dict)

    def find(self, tags: Any, argument: str) -> np.ndarray:
        """Return a mask, shaped as `values`, for one tag or several, by number or by name."""
        several = isinstance(tags, list | tuple | set | frozenset | range | np.ndarray)
        known = [int(tag) for tag in np.unique(self.values) if tag != UNTAGGED]
        numbers = []
        for tag in tags if several else [tags]:
            if isinstance(tag, bool) or not isinstance(tag, Integral | str):
                raise TypeError(f"{argument}: a tag is an integer or a name, not {tag!r}")
            number = self.names.get(tag) if isinstance(tag, str) else int(tag)
            if number not in known:
                cause = self._why_unknown(tag, known, from_array=isinstance(tags, np.ndarray))
                raise ValueError(f"{argument}: {cause}")
            numbers.append(number)
        return np.isin(self.values, np.array(numbers, dtype=int))

    def _why_unknown(self, tag: Any, known: list[int], *, from_array: bool) -> str:
        kind = "cell" if self.values.ndim == 1 else "facet"
        named = {number: f"{number} ({name!r})" for name, number in self.names.items()}
        listed = ", ".join(named.get(number, str(number)) for number in known)
        cause = f"the {kind} tags are {listed}" if known else f"no {kind}_tags were given"
        if from_array:
            cause += f" (an array is read as tags, not as the numbers of {kind}s)"
        return f"unknown {kind} tag {tag!r}; {cause}"


class NamedTags(dolfinx.mesh.MeshTags):
    """Mesh tags that know their physical names.

    Attributes:
        names: The tag for each name; empty if the file has no names.
    """

    def __init__(self, tags: dolfinx.mesh.MeshTags, names: dict[str, int]) -> None:
        super().__init__(tags._cpp_object)
        self.names = names
