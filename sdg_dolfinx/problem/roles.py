"""The part that each datum plays in the equation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Role:
    """What the solver must know of a datum, beside its values.

    Attributes:
        shape: "scalar", "vector", or "conductivity": a positive scalar or a definite matrix.
        in_operator: Whether it multiplies u, so that the solution is not linear in it.
        on_boundary: Whether it lives on boundary facets, and not in the cells.
        anchors: Whether it fixes the constant in u where it is not zero.
    """

    shape: str = "scalar"
    in_operator: bool = False
    on_boundary: bool = False
    anchors: bool = False


ROLES = {
    "diffusion": Role("conductivity", in_operator=True),
    "velocity": Role("vector", in_operator=True),
    "reaction": Role(in_operator=True, anchors=True),
    "source": Role(),
    "dirichlet": Role(on_boundary=True),  # g of u = g.
    "robin": Role(in_operator=True, on_boundary=True, anchors=True),  # α of a∇u·n + αu = h, ...
    "flux": Role(on_boundary=True),  # ... and its h.
}
CELL_DATA = tuple(name for name, role in ROLES.items() if not role.on_boundary)
BOUNDARY_DATA = tuple(name for name, role in ROLES.items() if role.on_boundary)
OPERATOR_DATA = frozenset(name for name, role in ROLES.items() if role.in_operator)
