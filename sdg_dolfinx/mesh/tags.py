"""Tags of cells and facets, by number and by name.

A cell or facet has one tag, as in DOLFINx. Where groups overlap, that tag stands for all of them,
and has a name such as "overlap of 1, 3". Whatever keeps tags and names thus keeps the groups.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import count
from numbers import Integral
from typing import Any

import dolfinx
import numpy as np

UNTAGGED = np.iinfo(np.int32).min  # Any other integer, zero too, can be a user's tag.
OVERLAP = re.compile(r"overlap of (-?\d+(?:, -?\d+)+)")


def overlaps(names: dict[str, int]) -> dict[int, list[int]]:
    """Return the groups of each tag that stands for several."""
    found = {}
    for name, tag in names.items():
        if match := OVERLAP.fullmatch(name):
            found[tag] = [int(group) for group in match[1].split(",")]
    return found


def tags_of(group: int, names: dict[str, int]) -> list[int]:
    """Return the tags that the members of a group can have."""
    return [group, *(tag for tag, groups in overlaps(names).items() if group in groups)]


def merge_groups(
    entities: np.ndarray, groups: np.ndarray, names: dict[str, int]
) -> tuple[np.ndarray, dict[str, int]]:
    """Return one tag for each entity, and the names with those of the overlaps added.

    An overlap takes the number of a group that consists of just it, or else a new number.

    Args:
        entities: Numbers from 0, each at least once, shape (n,).
        groups: A group of each of these, or `UNTAGGED`, shape (n,).
        names: The tag for each physical name.
    """
    # Entities of one kind are in the same groups. Each group in turn divides the kinds.
    kinds = np.zeros(entities.max() + 1, dtype=int)
    groups_of: list[tuple[int, ...]] = [()]
    numbers = np.unique(groups[groups != UNTAGGED]).tolist()
    for group in numbers:
        members = entities[groups == group]
        divided, part = np.unique(kinds[members], return_inverse=True)
        kinds[members] = len(groups_of) + part
        groups_of += [(*groups_of[kind], group) for kind in divided]

    present = np.unique(kinds)
    num_kinds = Counter(group for kind in present for group in groups_of[kind])
    unused = count(max([0, *numbers, *names.values()]) + 1)
    tags = np.full(len(groups_of), UNTAGGED, dtype=np.int32)
    names = dict(names)
    for kind in present:
        shared = groups_of[kind]
        if len(shared) == 1:
            tags[kind] = shared[0]
        elif shared:
            whole = [group for group in shared if num_kinds[group] == 1]
            tags[kind] = whole[0] if whole else next(unused)
            names["overlap of " + ", ".join(map(str, shared))] = int(tags[kind])
    return tags[kinds], names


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
        present = {int(tag) for tag in np.unique(self.values) if tag != UNTAGGED}
        known = sorted(present.union(*overlaps(self.names).values()))
        numbers = []
        for tag in tags if several else [tags]:
            if isinstance(tag, bool) or not isinstance(tag, Integral | str):
                raise TypeError(f"{argument}: a tag is an integer or a name, not {tag!r}")
            number = self.names.get(tag) if isinstance(tag, str) else int(tag)
            if number is None or number not in known:
                cause = self._why_unknown(tag, known, from_array=isinstance(tags, np.ndarray))
                raise ValueError(f"{argument}: {cause}")
            numbers += tags_of(number, self.names)
        return np.isin(self.values, np.array(numbers, dtype=int))

    def _why_unknown(self, tag: Any, known: list[int], *, from_array: bool) -> str:
        kind = "cell" if self.values.ndim == 1 else "facet"
        if tag in self.names or tag in self.names.values():
            return (
                f"the group {tag!r} has no {kind}s (in format 2.2, gmsh empties all groups under "
                "Mesh.SaveAll)"
            )
        # Reversed, so that a group's own name wins over that of an overlap.
        named = {number: f"{number} ({name!r})" for name, number in reversed(self.names.items())}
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

    def find(self, value: int) -> np.ndarray:
        """Return the local entities of a group, also those that it shares with other groups."""
        return self.indices[np.isin(self.values, tags_of(value, self.names))]
