"""The SIPG-upwind forms, equations (3.7) of the paper.

Each form is linear in the data of one mode, so that one compiled form serves the mean and every
random mode. What selects the scheme (weights, penalty, upwind side) depends on no variable.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import basix.ufl
import ufl
from ufl import avg, conditional, dot, grad, gt, jump
from ufl.classes import Zero

from ..geometry import reference

# Assembly supplies the cells and facets of subdomain 1 itself.
dx, dS, ds = ufl.dx(1), ufl.dS(1), ufl.ds(1)  # noqa: N816


@dataclass(frozen=True, eq=False)
class Symbols:
    """UFL symbols on an abstract mesh, which serves all the meshes of a dimension.

    Attributes:
        dim: The dimension.
        degree: The degree of the solution and of the data.
        terms: The names of the data that the form is to hold; the others are zero.
    """

    dim: int
    degree: int
    terms: frozenset[str]

    @property
    def mesh(self) -> ufl.Mesh:
        """The abstract mesh."""
        return _abstract_mesh(self.dim)

    @property
    def n(self) -> Any:
        """The outward normal."""
        return ufl.FacetNormal(self.mesh)

    def space(self, degree: int | None = None, components: int | None = None) -> ufl.FunctionSpace:
        """Return the discontinuous polynomials, of the solution's degree by default."""
        degree = self.degree if degree is None else degree
        shape = (components,) if components else None
        return ufl.FunctionSpace(self.mesh, reference.element(self.dim, degree, shape))

    def polynomial(
        self, name: str, degree: int | None = None, components: int | None = None
    ) -> Any:
        """Return the coefficient that assembly fills from the array of this name."""
        return _coefficient(name, self.space(degree, components))

    def constant(self, name: str) -> Any:
        """Return a coefficient with one value on each cell or facet."""
        return _coefficient(name, ufl.FunctionSpace(self.mesh, _piecewise_constant(self.dim)))

    def datum(self, name: str) -> Any:
        """Return one mode of a datum, or zero if the form is not to hold it."""
        components = self.dim if name == "velocity" else None
        return (name in self.terms) * self.polynomial(name, components=components)


class Named(ufl.Coefficient):
    """A coefficient with the name by which assembly finds its values."""

    name: str


@cache
def _abstract_mesh(dim: int) -> ufl.Mesh:
    return ufl.Mesh(basix.ufl.element("P", reference.SIMPLEX[dim], 1, shape=(dim,)))


@cache
def _piecewise_constant(dim: int) -> Any:
    return basix.ufl.element("DG", reference.SIMPLEX[dim], 0)


@cache
def _coefficient(name: str, space: ufl.FunctionSpace) -> Named:
    # Numbering by name gives a form one signature, and so one compilation, in every process.
    coefficient = Named(space, count=int.from_bytes(name.encode()))
    coefficient.name = name
    return coefficient


def weighted_average(s: Symbols, q: Any) -> Any:
    """{q}, weighted towards the side with the smaller mean diffusion."""
    omega = s.constant("facet_weight")("+")
    return omega * q("+") + (1 - omega) * q("-")


def normal_velocity(s: Symbols) -> tuple[Any, Any]:
    """Return b·n, and the dissipation d of the flux b·n {u} + ½ d [u].

    Where b·n keeps its sign for all ξ, d = |b·n|: the paper's upwinding. Elsewhere d is
    deterministic, so only the mean has it.
    """
    moves = "velocity" in s.terms
    bn = moves * s.polynomial("facet_velocity")
    sign = conditional(gt(s.polynomial("facet_mean_velocity"), 0), 1, -1)
    keeps_sign, otherwise = s.constant("facet_keeps_sign"), s.constant("facet_dissipation")
    return bn, keeps_sign * sign * bn + moves * otherwise


def bilinear(s: Symbols, u: Any, v: Any) -> ufl.Form:
    """a_h(u, v)."""
    a, b, c, n = s.datum("diffusion"), s.datum("velocity"), s.datum("reaction"), s.n
    bn, d = (q("+") for q in normal_velocity(s))
    penalty = s.constant("facet_penalty")("+") * weighted_average(s, a)
    in_cells = a * dot(grad(u), grad(v)) + dot(b, grad(u)) * v + c * u * v
    between_cells = (
        -dot(weighted_average(s, a * grad(u)), n("+")) * jump(v)
        - dot(weighted_average(s, a * grad(v)), n("+")) * jump(u)
        + penalty * jump(u) * jump(v)
        - bn * jump(u) * avg(v)
        + d / 2 * jump(u) * jump(v)
    )
    parts = [(in_cells, dx), (between_cells, dS), (on_boundary(s, u, v), ds)]
    # The modes of a reaction or a Robin coefficient have one part, and UFL cannot integrate a zero.
    return sum(part * measure for part, measure in parts if not isinstance(part, Zero))


def on_boundary(s: Symbols, u: Any, v: Any) -> Any:
    """The integrand of a_h(u, v) on the boundary."""
    consistency = -s.constant("facet_is_dirichlet") * s.datum("diffusion") * dot(grad(u), s.n) * v
    return consistency + imposed(s, u, v) + s.datum("robin") * u * v


def imposed(s: Symbols, g: Any, v: Any) -> Any:
    """The terms that impose a Dirichlet value: u takes the place of g on the left-hand side."""
    a, (bn, d) = s.datum("diffusion"), normal_velocity(s)
    weak = -a * dot(grad(v), s.n) + s.constant("facet_penalty") * a * v + (d - bn) / 2 * v
    return s.constant("facet_is_dirichlet") * g * weak


def boundary_load(s: Symbols, v: Any) -> Any:
    """The integrand of l_h(v) on the boundary."""
    return imposed(s, s.polynomial("dirichlet"), v) + s.polynomial("flux") * v


def stiffness(s: Symbols) -> ufl.Form:
    """The form of the K_i."""
    return bilinear(s, ufl.TrialFunction(s.space()), ufl.TestFunction(s.space()))


def action(s: Symbols) -> ufl.Form:
    """K_i applied to a function u."""
    return bilinear(s, s.polynomial("u"), ufl.TestFunction(s.space()))


def load(s: Symbols) -> ufl.Form:
    """l_h(v)."""
    v = ufl.TestFunction(s.space())
    return s.polynomial("source") * v * dx + boundary_load(s, v) * ds


def outflow(s: Symbols) -> ufl.Form:
    """The numerical flux (b u - a∇u)·n through each boundary facet of a cell.

    It is what testing with 1 leaves of the scheme, so it balances source and reaction.
    """
    u, sides = s.polynomial("u"), ufl.TestFunction(s.space(0, s.dim + 1))
    one = dot(s.polynomial("facet_side", 0, s.dim + 1), sides)
    return (normal_velocity(s)[0] * u * one + on_boundary(s, u, one) - boundary_load(s, one)) * ds
