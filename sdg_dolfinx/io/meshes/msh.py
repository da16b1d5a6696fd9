"""Reading gmsh's .msh files.

meshio parses the nodes, elements and entities, a section at a time. Its reader of whole files fails
when only some elements have a physical group, keeps just the first group of an entity, confuses
equal names in different dimensions, and takes counts and node numbers on trust.
"""

import tempfile
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from meshio import ReadError

from ..._internals import meshio_internals
from .elements import Block, Listing, MeshFileError
from .msh_sections import Sections, physical_names, read_sections

MESHIO = meshio_internals()
#: A node in binary format 2.2, which meshio reads only if the numbers start at 1 and have no gaps.
BINARY_NODE = np.dtype([("number", "i4"), ("x", "f8", 3)])


def read_msh(path: Path, chosen: Collection[str]) -> Listing:
    """Read format 2.2 or 4.1, with the groups named in `chosen`, or if that is empty with all."""
    sections = read_sections(path.read_bytes())
    try:
        points, blocks = _read_22(sections) if sections.legacy else _read_41(sections)
    except KeyError as error:
        raise MeshFileError(
            f"it has elements of type {error.args[0]}, which meshio cannot read: save it with "
            "Mesh.ElementOrder = 1"
        ) from error
    listing = Listing(points, blocks, physical_names(sections))
    in_groups = any(block.tags is not None and len(block.tags) for block in blocks)
    if sections.legacy and listing.names and not in_groups:
        notice = (
            "names physical groups, but no element is in one: format 2.2 loses them under "
            "Mesh.SaveAll, so switch that off or save in format 4.1"
        )
        listing = replace(listing, notices=(notice,))
    return _only(listing, chosen) if chosen else listing


def _read_22(sections: Sections) -> tuple[np.ndarray, list[Block]]:
    points, numbers = _nodes_22(sections)
    runs: list[tuple[str, np.ndarray]] = []
    _, tags = _parse(
        sections, "Elements", MESHIO.read_elements_22, runs, _with_spare(numbers), sections.text
    )
    if sections.text:  # A line has a number, a type, a count of tags, the tags and the nodes.
        lines = sections.bodies["Elements"].splitlines()[1:]
        before_nodes = sum(3 + int(line.split()[2]) for line in lines)
        sections.require_length("Elements", 1 + before_nodes + sum(run.size for _, run in runs))

    groups = tags.get("gmsh:physical", {})
    blocks = []
    no_group = 0  # The physical tag, in format 2.2, of an element that has none.
    for kind in dict.fromkeys(kind for kind, _ in runs):
        block = Block(kind, np.vstack([run for other, run in runs if other == kind]) - 1)
        blocks.append(block)
        if kind in groups:
            blocks.append(block.tagged(groups[kind], none=no_group))
    return points, blocks


def _nodes_22(sections: Sections) -> tuple[np.ndarray, np.ndarray]:
    """Return the coordinates and the numbers of the nodes."""
    header, _, rest = sections.bodies["Nodes"].partition(b"\n")
    count = int(header)
    if sections.text:
        sections.require_length("Nodes", 1 + 4 * count)
        return _parse(sections, "Nodes", MESHIO.read_nodes_22, sections.text)
    sections.require_length("Nodes", len(header) + 1 + BINARY_NODE.itemsize * count)
    nodes = np.frombuffer(rest, BINARY_NODE)
    return nodes["x"], nodes["number"]


def _read_41(sections: Sections) -> tuple[np.ndarray, list[Block]]:
    layout = (sections.text, sections.size)
    points, numbers = _nodes_41(sections)
    from_zero = _with_spare(numbers) - 1
    runs, data, _ = _parse(
        sections, "Elements", MESHIO.read_elements_41, from_zero, None, None, *layout, {}
    )
    if sections.text:  # The section and each run have a header of 4, and each element a number.
        lengths = [4 + len(run.data) + run.data.size for run in runs]
        sections.require_length("Elements", 4 + sum(lengths))

    blocks = [Block(run.type, run.data - 1) for run in runs]
    if "Entities" not in sections.bodies:
        return points, blocks
    groups, _ = _parse(sections, "Entities", MESHIO.read_entities_41, *layout)
    tagged = []
    for block, entities in zip(blocks, data.get("gmsh:geometrical", []), strict=True):
        for tag in groups[block.dim].get(entities[0], []):
            # A negative tag only reverses the entity's orientation.
            tagged.append(block.tagged(np.full(len(entities), abs(tag))))
    return points, blocks + tagged


def _nodes_41(sections: Sections) -> tuple[np.ndarray, np.ndarray]:
    """Return the coordinates and the numbers of the nodes."""
    body = sections.bodies["Nodes"]
    size = sections.size
    try:
        points, from_zero, _ = _parse(sections, "Nodes", MESHIO.read_nodes_41, sections.text, size)
    except ReadError as error:
        raise MeshFileError(
            "its nodes have parametric coordinates: save it without Mesh.SaveParametric"
        ) from error
    if sections.text:  # The section and each run have a header of 4, and a node has 4 numbers.
        runs = int(body.split(maxsplit=1)[0])
        expected = 4 * (1 + runs + len(points))
    else:  # A run begins with 3 integers and a size; a node has a size and 3 doubles.
        runs = int(np.frombuffer(body, f"u{size}", 1)[0])
        expected = 4 * size + runs * (3 * 4 + size) + len(points) * (size + 3 * 8)
    sections.require_length("Nodes", expected)
    return points, from_zero + 1


def _with_spare(numbers: np.ndarray) -> np.ndarray:
    """Check the nodes' numbers, and put a spare one before them.

    meshio takes an element's node 0 for that of the highest number. That is then the spare one,
    which has the index -1 once 1 is subtracted, like any other node that does not exist.
    """
    if not (numbers >= 0).all() or len(np.unique(numbers)) < len(numbers):
        raise MeshFileError("it is damaged: the numbers of its nodes repeat, or are negative")
    highest = numbers.max(initial=0)
    #: How many numbers the nodes may skip. meshio makes a table of them all, at 8 bytes each.
    most_gaps = 2**26
    if highest > len(numbers) + most_gaps:
        raise MeshFileError(
            f"its {len(numbers)} nodes have numbers up to {highest:.0f}: renumber them from 1"
        )
    return np.r_[highest + 1, numbers].astype(np.int64)


def _parse(sections: Sections, name: str, reader: Callable[..., Any], *arguments: Any) -> Any:
    """Give a section to one of meshio's readers, which need a real file."""
    with tempfile.TemporaryFile() as file:
        file.write(sections.bodies[name])
        file.write(f"\n$End{name}\n".encode())
        file.seek(0)
        return reader(file, *arguments)


def _only(listing: Listing, chosen: Collection[str]) -> Listing:
    """Drop the groups that are not named in `chosen`."""
    present = [name for names in listing.names.values() for name in names]
    if missing := [name for name in chosen if name not in present]:
        raise MeshFileError(f"tags names {missing}, but its physical names are {present}")
    names = {
        dim: {name: tag for name, tag in named.items() if name in chosen}
        for dim, named in listing.names.items()
    }
    blocks = []
    for block in listing.blocks:
        if block.tags is None:
            blocks.append(block)
        else:
            kept = np.isin(block.tags, list(names.get(block.dim, {}).values()))
            blocks.append(Block(block.kind, block.nodes[kept], block.tags[kept]))
    return replace(listing, blocks=blocks, names=names)
