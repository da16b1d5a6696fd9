"""Conditions, and the facets that each one holds on.

`where` is a facet tag (number or name), several, or a marker `f(x)` that holds at all the vertices
of a facet. None is all the boundary that no other condition names. A tag means all its facets, and
a marker means inner ones only if it matches none of the boundary.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..mesh.points import MeshPoints
from ..mesh.root import RootMesh
from ..mesh.tags import UNTAGGED, Tags


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = value on `where`: a facet tag, several, a marker `f(x)`, or None for the rest."""

    value: Any
    where: Any = None


@dataclass(frozen=True, eq=False)
class Neumann:
    """a∇u·n = flux on `where`: a facet tag, several, a marker `f(x)`, or None for the rest.

    On inner facets, `flux` is a source for each unit of their length or area.
    """

    flux: Any
    where: Any


@dataclass(frozen=True, eq=False)
class Robin:
    """a∇u·n + coefficient u = value on `where`, which is as for `Neumann`.

    On inner facets, value - coefficient u is a source for each unit of their length or area.
    """

    coefficient: Any
    value: Any
    where: Any


@dataclass(frozen=True, eq=False)
class Inflow:
    """Where the flow enters, the total flux (b u - a∇u)·n is b·n value; elsewhere a∇u·n = 0.

    `where` is a part of the boundary, as for `Dirichlet`.
    """

    value: Any
    where: Any = None


Condition = Dirichlet | Neumann | Robin | Inflow


def roles(bc: Condition) -> dict[str, str]:
    """Return for each datum of a condition the name that the forms know it by."""
    match bc:
        case Dirichlet():
            return {"value": "dirichlet"}
        case Inflow():
            return {"value": "flux"}
        case Neumann():
            return {"flux": "flux"}
        case Robin():
            return {"coefficient": "robin", "value": "flux"}


def placed(bcs: Sequence[Condition], root: RootMesh) -> tuple[RootMesh, list[np.ndarray]]:
    """Return the mesh that knows the conditions, and their facets as masks (cells, dim + 1)."""
    owner = _owners(bcs, root)
    located = [owner == i for i in range(len(bcs))]
    cuts = np.zeros_like(root.outer)
    for i, (bc, facets) in enumerate(zip(bcs, located, strict=True)):
        inner = facets & ~root.outer
        if isinstance(bc, Inflow) and inner.any():
            raise ValueError(f"bcs[{i}].where names inner facets, but an Inflow needs the boundary")
        if isinstance(bc, Dirichlet):
            cuts |= inner
    names = {f"bcs[{i}] ({type(bc).__name__})": i for i, bc in enumerate(bcs)}
    conditions = Tags(np.where(owner < 0, UNTAGGED, owner).astype(np.int32), names)
    return replace(root, conditions=conditions, cuts=cuts if cuts.any() else None), located


def _owners(bcs: Sequence[Condition], root: RootMesh) -> np.ndarray:
    """Return the position of the condition on each facet, or -1, (cells, dim + 1)."""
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
        facets = root.named(bc.where, f"bcs[{i}].where")
        shared = facets & (owner >= 0)
        if shared.any():
            middle = MeshPoints.on_facets(root, shared, np.full((1, root.dim), 1 / root.dim))
            raise ValueError(
                f"bcs[{owner[shared][0]}] and bcs[{i}] put two conditions on one facet, "
                f"at x = {middle.coordinates[0, 0]}"
            )
        owner[facets] = i
    for i in rest:
        left = root.outer & (owner < 0)
        if not left.any():
            raise ValueError(f"bcs[{i}].where: None matches no facet, as other conditions name all")
        owner[left] = i
    return owner
