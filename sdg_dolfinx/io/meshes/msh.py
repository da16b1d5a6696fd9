"""Reading gmsh's .msh files.

meshio parses the nodes and elements. The physical groups are read here, because meshio fails when
only some elements have one, keeps just the first group of an entity, and confuses equal names in
different dimensions.
"""

import codecs
import io
import re
import tempfile
from pathlib import Path

import meshio
import numpy as np

from .mesh_arrays import SIMPLICES, Block, MeshArrays, MeshFileError, assemble

#: The line that opens a section.
HEADER = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")

#: A line of $PhysicalNames: dimension, tag and quoted name.
NAME = re.compile(r'\s*(\d)\s+(-?\d+)\s+"(.*)"\s*')


def read_msh(path: Path) -> MeshArrays:
    """Read a file in format 2.2 or 4.1, text or binary."""
    sections = _sections(path.read_bytes())
    version, mode, size = sections["MeshFormat"].split()[:3]
    if version not in (b"2", b"2.0", b"2.1", b"2.2", b"4.1"):
        raise MeshFileError(f"its format is {version.decode()}: save it in format 4.1 or 2.2")
    if "PartitionedEntities" in sections:
        raise MeshFileError("it is partitioned: save it without partitions")
    legacy, binary = version != b"4.1", mode == b"1"
    if not binary:
        for name in ("MeshFormat", "Nodes", "Elements"):
            sections[name] = re.sub(rb"\n\s*\n", b"\n", sections[name].strip().expandtabs(1))
    _check_nodes(sections["Nodes"], legacy, binary, int(size))

    with tempfile.NamedTemporaryFile() as file:  # meshio needs a real file
        for name in ("MeshFormat", "Nodes", "Elements"):
            file.write(b"$%s\n%s\n$End%s\n" % (name.encode(), sections[name], name.encode()))
        file.flush()
        mesh = meshio.gmsh.read(file.name)
    if not binary:
        _check_elements(sections["Elements"], legacy, mesh.cells)

    blocks = [Block(cells.type, cells.data) for cells in mesh.cells]
    if legacy:
        for cells, tags in zip(mesh.cells, mesh.cell_data.get("gmsh:physical", []), strict=False):
            if tags.any():  # 0 stands for no group
                blocks.append(Block(cells.type, cells.data[tags != 0], tags[tags != 0]))
    elif "Entities" in sections:
        groups = _groups(sections["Entities"], binary, int(size))
        for cells, entity in zip(mesh.cells, mesh.cell_data["gmsh:geometrical"], strict=True):
            if cells.type in SIMPLICES and len(entity):
                for tag in groups.get((SIMPLICES[cells.type], entity[0]), []):
                    blocks.append(Block(cells.type, cells.data, np.full(len(entity), tag)))
    return assemble(mesh.points, blocks, _names(sections.get("PhysicalNames", b"0")))


def _sections(content: bytes) -> dict[str, bytes]:
    """Return the body of each section, also after an editor has changed the file's encoding."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    sections: dict[str, bytes] = {}
    position = 0
    while header := HEADER.match(content, position):
        name, closing = header[1].decode(), b"\n$End" + header[1]
        end = content.find(closing, header.end() - 1)
        if end < 0:
            raise MeshFileError(f"it is damaged or cut short: ${name} has no $End{name}")
        if name in ("Nodes", "Elements") and name in sections:
            raise MeshFileError(f"it has more than one ${name} section")
        sections[name], position = content[header.end() : end], end + len(closing)
    if "MeshFormat" not in sections:
        raise MeshFileError("it does not begin with $MeshFormat, as a gmsh file does")
    if rest := content[position:].strip():
        raise MeshFileError(f"it is damaged: {rest[:30]!r} stands outside any section")
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise MeshFileError(
                f"it has no ${name} section: it is cut short, or was saved unmeshed"
            )
    return sections


def _check_nodes(body: bytes, legacy: bool, binary: bool, size: int) -> None:
    """Compare the length of $Nodes with its header, which meshio takes on trust."""
    if legacy:
        header = body.partition(b"\n")[0]
        expected = len(header) + 1 + 28 * int(header) if binary else 1 + 4 * int(header)
    elif binary:
        blocks, nodes = np.frombuffer(body, f"u{size}", 2).tolist()
        expected = 4 * size + blocks * (12 + size) + nodes * (24 + size)
    else:
        expected = 4 + 4 * sum(map(int, body.split(maxsplit=2)[:2]))
    if expected != len(body if binary else body.split()):
        raise MeshFileError(
            "the length of $Nodes does not match its header: it is damaged, or was saved with "
            "Mesh.SaveParametric"
        )


def _check_elements(body: bytes, legacy: bool, blocks: list[meshio.CellBlock]) -> None:
    """Make sure that meshio used each number in a text $Elements section exactly once."""
    if legacy:  # a line has a number, a type, a count of tags, the tags and the nodes
        expected = 1 + sum(3 + int(line.split()[2]) for line in body.splitlines()[1:])
    else:
        expected = 4 + sum(4 + len(block.data) for block in blocks)
    if expected + sum(block.data.size for block in blocks) != len(body.split()):
        raise MeshFileError("it is damaged: the length of $Elements does not match its header")


def _groups(body: bytes, binary: bool, size: int) -> dict[tuple[int, int], list[int]]:
    """Return the physical tags of each (dimension, entity) in the $Entities of format 4.1."""
    stream, words = io.BytesIO(body), iter(body.split())

    def take(dtype: str, count: int) -> list:
        if binary:
            return np.frombuffer(
                stream.read(count * np.dtype(dtype).itemsize), dtype, count
            ).tolist()
        return [(float if dtype == "f8" else int)(next(words)) for _ in range(count)]

    groups, unsigned = {}, f"u{size}"
    for dim, count in enumerate(take(unsigned, 4)):
        for _ in range(count):
            (entity,) = take("i4", 1)
            take("f8", 6 if dim else 3)  # its bounding box
            # A negative tag only reverses the entity's orientation.
            groups[dim, entity] = [abs(tag) for tag in take("i4", *take(unsigned, 1))]
            if dim:
                take("i4", *take(unsigned, 1))  # the entities that bound it
    if not binary and next(words, None) is not None:
        raise MeshFileError("it is damaged: the length of $Entities does not match its header")
    return groups


def _names(body: bytes) -> dict[int, dict[str, int]]:
    """Return the physical names of each dimension."""
    try:
        lines = body.decode().strip().split("\n")[1:]
    except UnicodeDecodeError:
        raise MeshFileError(
            "its physical names are not in UTF-8: save it in that encoding"
        ) from None
    names: dict[int, dict[str, int]] = {}
    for line in filter(str.strip, lines):
        if not (match := NAME.fullmatch(line)):
            raise MeshFileError(
                f'{line!r} in $PhysicalNames is not of the form: dimension tag "name"'
            )
        if names.setdefault(int(match[1]), {}).setdefault(match[3], int(match[2])) != int(match[2]):
            raise MeshFileError(f"two groups of dimension {match[1]} have the name {match[3]!r}")
    return names
