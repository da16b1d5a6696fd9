"""The arrays and the elements of an XDMF grid.

meshio's reader takes only files of one grid, and no points or higher-order cells in a mixed
topology. Its tables of element types are used here.
"""

from itertools import groupby
from math import prod
from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type

from ..._internals import meshio_internals
from .elements import Block, MeshFileError

NUM_NODES = meshio_internals().num_nodes_per_cell
#: meshio's name for each topology type; writers differ in their use of capitals.
KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}

#: In a mixed topology these kinds give their number of nodes after their type.
COUNTED = ("vertex", "line")


def read_points(geometry: Element, path: Path) -> np.ndarray:
    """Return the points of a grid, which come as rows, as one flat list, or axis by axis."""
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if "_" in layout:
        axes = [_read_item(item, geometry, path).ravel() for item in geometry.findall("DataItem")]
        if len(axes) != len(layout.split("_")) or len({len(axis) for axis in axes}) > 1:
            raise MeshFileError(f"its Geometry lacks a list of one length for each of {layout}")
        return np.column_stack(axes)
    points = read_array(geometry, path)
    is_flat = points.ndim == 1 and not points.size % len(layout)
    return points.reshape(-1, len(layout)) if is_flat else points


def read_elements(topology: Element, path: Path) -> list[Block]:
    """Return the elements of a grid, in the order of its cell data."""
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    numbers = read_array(topology, path)
    if np.any(numbers % 1):
        raise MeshFileError("its topology is not made of integers")
    numbers = numbers.astype(np.int64)
    first_node = int(topology.get("BaseOffset", 0))
    if name == "mixed":
        return _mixed(numbers.ravel().tolist(), first_node)
    if name not in KINDS:
        raise MeshFileError(f"it has elements of type {name!r}, which cannot be read")
    kind = KINDS[name]
    if numbers.shape[1:] not in [(), (NUM_NODES[kind],)]:
        raise MeshFileError(f"a {kind} has the wrong number of nodes")
    return [Block(kind, numbers.reshape(-1, NUM_NODES[kind]) - first_node)]


def _mixed(numbers: list[int], first_node: int) -> list[Block]:
    """Return the runs of one kind in a list in which each element begins with its type."""
    elements = []
    end = 0
    while end < len(numbers):
        kind = xdmf_idx_to_meshio_type.get(numbers[end])
        if kind is None:
            raise MeshFileError(f"it has elements of type {numbers[end]}, which cannot be read")
        start = end + (2 if kind in COUNTED else 1)
        end = start + NUM_NODES[kind]
        if kind in COUNTED and numbers[start - 1] != end - start:
            raise MeshFileError(f"a {kind} has the wrong number of nodes")
        elements.append((kind, numbers[start:end]))
    if end > len(numbers):
        raise MeshFileError("it is damaged: its mixed topology ends within an element")
    runs = groupby(elements, key=lambda element: element[0])
    return [Block(kind, np.array([nodes for _, nodes in run]) - first_node) for kind, run in runs]


def read_array(parent: Element, path: Path) -> np.ndarray:
    """Return the data of an XML element, from the XML itself or from the file that it names."""
    item = parent.find("DataItem")
    if item is None:
        raise MeshFileError(f"its {parent.tag} has no DataItem")
    return _read_item(item, parent, path)


def _read_item(item: Element, parent: Element, path: Path) -> np.ndarray:
    text = (item.text or "").strip()
    storage = item.get("Format", "XML")
    shape = [int(n) for n in item.attrib["Dimensions"].split()]
    declared = item.get("DataType", item.get("NumberType", ""))

    def shaped(values: np.ndarray | h5py.Dataset) -> np.ndarray:
        if values.size != prod(shape):
            raise MeshFileError(
                f"it is damaged: its {parent.tag} has {values.size} values, not {shape}"
            )
        return values[()].reshape(shape)

    if storage == "XML":
        values = np.array(text.split(), dtype=np.float64)
        # DOLFINx declares no type for tags.
        if declared != "Float" and parent.tag == "Attribute" and not np.any(values % 1):
            values = values.astype(np.int64)
        return shaped(values)
    if storage == "HDF":
        name, _, dataset = text.rpartition(":/" if ":/" in text else ":")
        with _beside(path, name).open("rb") as raw, h5py.File(raw, "r") as file:
            return shaped(file[dataset])
    if storage == "Binary":
        order = ">" if item.get("Endian") == "Big" else "="
        code = {"Int": "i", "UInt": "u"}.get(declared, "f")
        return shaped(np.fromfile(_beside(path, text), order + code + item.get("Precision", "4")))
    raise MeshFileError(f"its {parent.tag} has the unknown Format {storage!r}")


def _beside(path: Path, name: str) -> Path:
    """Return the data file that the XDMF file `path` refers to."""
    for candidate in (path.parent / name, path.parent / Path(name).name):
        if candidate.is_file():
            return candidate
    raise FileNotFoundError(f"{path} keeps its data in {path.parent / name}, which does not exist")
