"""A .msh file cut into its sections, also after an editor has changed its encoding or spacing."""

import codecs
import re
from dataclasses import dataclass

from .elements import MeshFileError

#: The line that opens a section.
HEADER = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")

#: A line of $PhysicalNames: dimension, tag and quoted name.
NAME = re.compile(r'\s*(\d)\s+(-?\d+)\s+"(.*)"\s*')

RESAVE = "save it in format 4.1 or 2.2"


@dataclass(frozen=True)
class Sections:
    """The sections of a file.

    Attributes:
        bodies: What stands between $Name and $EndName, by name.
        legacy: Whether the format is 2.2 and not 4.1.
        text: Whether the numbers are text and not binary.
        size: The bytes of a binary count.
    """

    bodies: dict[str, bytes]
    legacy: bool
    text: bool
    size: int

    def require_length(self, name: str, expected: int) -> None:
        """Refuse a section that has not this many numbers, or if it is binary this many bytes."""
        body = self.bodies[name]
        if len(body.split() if self.text else body) != expected:
            raise MeshFileError(f"it is damaged: the length of ${name} does not match its header")


def read_sections(content: bytes) -> Sections:
    """Return the sections of a file that has nodes and elements in a format that can be read."""
    content = _without_mark(content)
    if b"\n" not in content:  # Its lines end in carriage returns.
        content = content.replace(b"\r", b"\n")
    bodies = _bodies(content)
    version, mode, size = bodies["MeshFormat"].split()[:3]
    legacy = 2 <= float(version) < 3
    text = int(mode) == 0
    if not legacy and float(version) != 4.1:
        raise MeshFileError(f"its format is {version.decode()}: {RESAVE}")
    if not text and bodies["MeshFormat"].endswith((1).to_bytes(4, "big")):
        raise MeshFileError("it is binary and big-endian: save it as text")
    if "PartitionedEntities" in bodies:
        raise MeshFileError("it is partitioned: save it without partitions")
    if "ParametricNodes" in bodies:
        if not text:
            raise MeshFileError("it has $ParametricNodes: save it without Mesh.SaveParametric")
        lines = bodies["ParametricNodes"].splitlines()
        bodies["Nodes"] = b"\n".join(b" ".join(line.split()[:4]) for line in lines)  # Number, xyz.
    for name in ("Nodes", "Elements"):
        if name not in bodies:
            raise MeshFileError(
                f"it has no ${name} section: it is cut short, or was saved unmeshed"
            )
        if text:
            bodies[name] = re.sub(rb"\n\s*\n", b"\n", bodies[name].strip().expandtabs(1))
    return Sections(bodies, legacy, text, int(size))


def physical_names(sections: Sections) -> dict[int, dict[str, int]]:
    """Return, for each dimension, the tag of each physical name."""
    try:
        body = sections.bodies.get("PhysicalNames", b"").decode()
    except UnicodeDecodeError:
        raise MeshFileError(
            "its physical names are not in UTF-8: save it in that encoding"
        ) from None
    _count, *lines = body.strip().split("\n")
    names: dict[int, dict[str, int]] = {}
    for line in filter(str.strip, lines):
        match = NAME.fullmatch(line)
        if not match:
            raise MeshFileError(
                f'{line!r} in $PhysicalNames is not of the form: dimension tag "name"'
            )
        dim, tag, name = match.groups()
        named = names.setdefault(int(dim), {})
        if named.get(name, int(tag)) != int(tag):
            raise MeshFileError(f"two groups of dimension {dim} have the name {name!r}")
        named[name] = int(tag)
    return names


def _without_mark(content: bytes) -> bytes:
    """Return the content in UTF-8 if it has a byte-order mark, and without that."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def _bodies(content: bytes) -> dict[str, bytes]:
    if content.lstrip().startswith(b"$NOD"):
        raise MeshFileError(f"its format is 1: {RESAVE}")
    bodies: dict[str, bytes] = {}
    position = 0
    while header := HEADER.match(content, position):
        name = header[1].decode()
        closing = f"\n$End{name}".encode()
        end = content.find(closing, header.end() - 1)
        if end < 0:
            raise MeshFileError(f"it is damaged or cut short: ${name} has no $End{name}")
        if name in ("Nodes", "Elements") and name in bodies:
            raise MeshFileError(f"it has more than one ${name} section")
        bodies[name] = content[header.end() : end]
        position = end + len(closing)
    if "MeshFormat" not in bodies:
        raise MeshFileError("it does not begin with $MeshFormat, as a gmsh file does")
    if rest := content[position:].strip():
        raise MeshFileError(f"it is damaged: {rest[:30]!r} stands outside any section")
    return bodies
