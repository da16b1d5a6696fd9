"""The part that each datum plays in the equation."""

from dataclasses import dataclass

import numpy as np

from ..mesh import simplex
from ..mesh.points import MeshPoints
from ..mesh.root import RootMesh


@dataclass(frozen=True)
class Role:
    """What the solver must know of a datum, beside its values.

    Attributes:
        shape: "scalar", "vector", or "conductivity": a positive scalar or a definite matrix.
        in_operator: Whether it multiplies u, so that the solution is not linear in it.
        home: Where it lives: in the "cells", on the "boundary", or on "inner" facets.
        anchors: Whether it fixes the constant in u where it is not zero.
    """

    shape: str = "scalar"
    in_operator: bool = False
    home: str = "cells"
    anchors: bool = False


ROLES = {
    "diffusion": Role("conductivity", in_operator=True),
    "velocity": Role("vector", in_operator=True),
    "reaction": Role(in_operator=True, anchors=True),
    "source": Role(),
    "dirichlet": Role(home="boundary"),  # g of u = g.
    "robin": Role(in_operator=True, home="boundary", anchors=True),  # α of a∇u·n + αu = h, ...
    "flux": Role(home="boundary"),  # ... and its h.
    "inner_robin": Role(in_operator=True, home="inner", anchors=True),  # α of the source h - αu ...
    "inner_flux": Role(home="inner"),  # ... on inner facets, and its h.
}
CELL_DATA = tuple(name for name, role in ROLES.items() if role.home == "cells")
BOUNDARY_DATA = tuple(name for name, role in ROLES.items() if role.home == "boundary")
INNER_DATA = tuple(name for name, role in ROLES.items() if role.home == "inner")
OPERATOR_DATA = frozenset(name for name, role in ROLES.items() if role.in_operator)


def home_points(root: RootMesh, name: str, rule: int) -> MeshPoints:
    """Return quadrature points in all the cells or facets of the first mesh where a datum lives."""
    if name in CELL_DATA:
        points, _ = simplex.quadrature(root.dim, rule)
        return MeshPoints.in_cells(root, np.arange(len(root.cells)), points)
    points, _ = simplex.quadrature(root.dim - 1, rule)
    facets = root.exterior if name in BOUNDARY_DATA else root.exchanging
    return MeshPoints.on_facets(root, facets, points)
