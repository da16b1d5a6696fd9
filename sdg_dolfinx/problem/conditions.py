"""Boundary conditions, and the part of the boundary that each one holds on.

`where` is a facet tag (number or name), several, or a marker `f(x)` that holds at all the vertices
of a facet. None is all the boundary that no other condition names.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..mesh.points import MeshPoints
from ..mesh.root import RootMesh


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = value on `where`: a facet tag, several, a marker `f(x)`, or None for the rest."""

    value: Any
    where: Any = None


@dataclass(frozen=True, eq=False)
class Neumann:
    """a∇u·n = flux on `where`: a facet tag, several, a marker `f(x)`, or None for the rest."""

    flux: Any
    where: Any


@dataclass(frozen=True, eq=False)
class Robin:
    """a∇u·n + coefficient u = value on `where`, which is as for `Neumann`."""

    coefficient: Any
    value: Any
    where: Any


Condition = Dirichlet | Neumann | Robin


def roles(bc: Condition) -> dict[str, str]:
    """Return for each datum of a condition the name that the forms know it by."""
    match bc:
        case Dirichlet():
            return {"value": "dirichlet"}
        case Neumann():
            return {"flux": "flux"}
        case Robin():
            return {"coefficient": "robin", "value": "flux"}


def locate(bcs: Sequence[Condition], root: RootMesh) -> list[np.ndarray]:
    """Return the facets of each condition, as masks (cells, dim + 1)."""
    owner = np.full(root.cells.shape, -1)
    rest = [i for i, bc in enumerate(bcs) if bc.where is None]
    if len(rest) > 1:
        raise ValueError(
            f"bcs[{rest[0]}] and bcs[{rest[1]}] put two conditions on one facet: "
            "both have where=None"
        )
    for i, bc in enumerate(bcs):
        if i in rest:
            continue
        facets = root.boundary(bc.where, f"bcs[{i}].where")
        shared = facets & (owner >= 0)
        if shared.any():
            middle = MeshPoints.on_facets(root, shared, np.full((1, root.dim), 1 / root.dim))
            raise ValueError(
                f"bcs[{owner[shared][0]}] and bcs[{i}] put two conditions on one facet, "
                f"at x = {middle.coordinates[0, 0]}"
            )
        owner[facets] = i
    for i in rest:
        left = root.exterior & (owner < 0)
        if not left.any():
            raise ValueError(f"bcs[{i}].where: None matches no facet, as other conditions name all")
        owner[left] = i
    return [owner == i for i in range(len(bcs))]
