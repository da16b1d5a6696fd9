"""Reading XDMF files, with tags in grids of their own (DOLFINx) or as cell data (meshio)."""

from collections.abc import Collection
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type

from .mesh_arrays import SIMPLICES, Block, MeshArrays, MeshFileError, assemble

#: meshio's name for each topology type; writers differ in their use of capitals.
KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}

#: The attribute in which meshio keeps gmsh's physical groups, with 0 for none.
PHYSICAL = "gmsh:physical"


def read_xdmf(path: Path, chosen: Collection[str]) -> MeshArrays:
    """Read the file's mesh, with the tags named in `chosen`, or if that is empty with all."""
    grids = [
        grid
        for grid in ElementTree.parse(path).getroot().iterfind("Domain/Grid")
        if grid.find("Topology") is not None
    ]
    geometries = [geometry for grid in grids for geometry in grid.iterfind("Geometry")]
    if len({geometry.findtext("DataItem", "").strip() for geometry in geometries}) != 1:
        raise MeshFileError(f"it must hold one mesh, but holds {len(geometries)}")

    blocks: list[Block] = []
    candidates: list[tuple[str, Block]] = []
    for grid in grids:
        elements = _elements(grid.findall("Topology")[0], path)
        if grid.find("Geometry") is not None:  # DOLFINx's grids of tags only include it
            blocks += elements
        for attribute in grid.iterfind("Attribute[@Center='Cell']"):
            name = attribute.get("Name", "")
            if name in chosen or not chosen:
                tagged = _tagged(elements, name, _array(attribute, path), required=bool(chosen))
                candidates += [(name, block) for block in tagged]

    if missing := set(chosen) - {name for name, _ in candidates}:
        present = [a.get("Name") for grid in grids for a in grid.iterfind("Attribute")]
        raise MeshFileError(f"tags names {sorted(missing)}, but its attributes are {present}")
    dim = max((SIMPLICES.get(block.kind, 0) for block in blocks), default=0)
    for kind in (kind for kind, d in SIMPLICES.items() if d >= dim - 1):
        names = {name for name, block in candidates if block.kind == kind}
        if PHYSICAL in names:
            names = {PHYSICAL}
        if len(names) > 1:
            raise MeshFileError(
                f"it has several sets of tags on each {kind}, {sorted(names)}: "
                "name the cell and facet tags to read with the argument tags"
            )
        blocks += [block for name, block in candidates if block.kind == kind and name in names]
    return assemble(_array(geometries[0], path), blocks, {})


def _elements(topology: Element, path: Path) -> list[Block]:
    """Return the elements of a grid, in the order of its cell data."""
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    vertices = _array(topology, path)
    if np.any(vertices % 1):
        raise MeshFileError("its topology is not made of integers")
    vertices = vertices.astype(np.int64)
    if kind != "mixed":
        return [Block(KINDS.get(kind, kind), vertices)]
    try:
        return [Block(cells.type, cells.data) for cells in translate_mixed_cells(vertices.ravel())]
    except KeyError:
        raise MeshFileError("its mixed topology is damaged or has higher-order cells") from None


def _tagged(elements: list[Block], name: str, values: np.ndarray, required: bool) -> list[Block]:
    """Return the elements with an attribute as their tags; nothing if it is some other data."""
    sizes = [len(block.vertices) for block in elements]
    bookkeeping = name.startswith("gmsh:") and name != PHYSICAL
    if not required and (bookkeeping or values.dtype.kind == "f" or values.size > len(values)):
        return []
    if values.size != sum(sizes):
        raise MeshFileError(f"{name!r} has {values.size} values for {sum(sizes)} elements")
    blocks = []
    for block, tags in zip(elements, np.split(values.ravel(), np.cumsum(sizes)[:-1]), strict=True):
        kept = tags != 0 if name == PHYSICAL else slice(None)
        blocks.append(Block(block.kind, block.vertices[kept], tags[kept]))
    return blocks


def _array(parent: Element, path: Path) -> np.ndarray:
    """Return the data of an element, from the XML itself or from the file that it names."""
    item = parent.find("DataItem")
    if item is None:
        raise MeshFileError(f"its {parent.tag} has no DataItem")
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    shape = [int(n) for n in item.attrib["Dimensions"].split()]
    declared = item.get("DataType", item.get("NumberType", ""))
    if storage == "XML":
        values = np.array(text.split(), dtype=np.float64)
        # DOLFINx declares no type for tags.
        if declared != "Float" and parent.tag == "Attribute" and not np.any(values % 1):
            values = values.astype(np.int64)
    elif storage == "HDF":
        name, _, dataset = text.rpartition(":/" if ":/" in text else ":")
        with h5py.File(_beside(path, name), "r") as file:
            values = file[dataset][()]
    elif storage == "Binary":
        code = {"Int": "i", "UInt": "u"}.get(declared, "f") + item.get("Precision", "4")
        values = np.fromfile(
            _beside(path, text), (">" if item.get("Endian") == "Big" else "=") + code
        )
    else:
        raise MeshFileError(f"its {parent.tag} has the unknown Format {storage!r}")
    if values.size != np.prod(shape):
        raise MeshFileError(
            f"it is damaged: its {parent.tag} has {values.size} values, not {shape}"
        )
    return values.reshape(shape)


def _beside(path: Path, name: str) -> Path:
    """Return the data file that the XDMF file `path` refers to."""
    for candidate in (path.parent / name, path.parent / Path(name).name):
        if candidate.is_file():
            return candidate
    raise FileNotFoundError(f"{path} keeps its data in {path.parent / name}, which does not exist")
