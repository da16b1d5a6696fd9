"""What a mesh file lists, in terms that all formats share."""

from dataclasses import dataclass, field
from string import digits

import numpy as np

#: The dimension and the number of corners of each shape, by meshio's name for it.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}


class MeshFileError(ValueError):
    """A fault of a mesh file, worded to follow "cannot read the mesh file NAME: "."""


@dataclass(frozen=True)
class Block:
    """Elements of one kind, which other blocks may list again with other tags.

    Attributes:
        kind: meshio's name for the kind: a shape, and at higher order the number of nodes.
        nodes: Shape (n, nodes an element), corners first and in VTK's order.
        tags: Shape (n,), or None if the elements have no tags.
    """

    kind: str
    nodes: np.ndarray
    tags: np.ndarray | None = None

    @property
    def shape(self) -> str:
        """The kind without its order."""
        return self.kind.rstrip(digits)

    @property
    def dim(self) -> int:
        """The dimension of the elements."""
        dim, _ = SHAPES[self.shape]
        return dim

    @property
    def corners(self) -> np.ndarray:
        """Shape (n, corners an element)."""
        _, count = SHAPES[self.shape]
        return self.nodes[:, :count]

    def tagged(self, tags: np.ndarray, *, none: int | None = None) -> "Block":
        """Return the elements with these tags, without those whose tag is `none`."""
        if tags.size != len(self.nodes) or np.any(tags != tags.astype(np.int32)):
            raise MeshFileError("its tags are not one 32-bit integer for each element")
        tags = tags.ravel().astype(np.int32)
        kept = tags != none
        return Block(self.kind, self.nodes[kept], tags[kept])


@dataclass(frozen=True)
class Listing:
    """The contents of a file, not yet checked.

    Attributes:
        points: Shape (nodes, 2 or 3).
        blocks: Elements of any dimension.
        names: For each dimension, the tag of each physical name.
        notices: What the user should know, worded to follow "the mesh file NAME ".
    """

    points: np.ndarray
    blocks: list[Block]
    names: dict[int, dict[str, int]] = field(default_factory=dict)
    notices: tuple[str, ...] = ()


def top_dimension(blocks: list[Block]) -> int:
    """Return the dimension of the cells."""
    return max((block.dim for block in blocks if len(block.nodes)), default=0)


def require_nodes(blocks: list[Block], num_points: int) -> None:
    """Refuse elements that refer to nodes which do not exist."""
    for block in blocks:
        if np.any((block.nodes < 0) | (block.nodes >= num_points)):
            raise MeshFileError(f"a {block.kind} refers to a node that does not exist")
