"""The SIPG-upwind forms, equations (3.7) of the paper.

Each form is linear in the data of one mode, so that one compiled form serves the mean and every
random mode. What selects the scheme (weights, penalty, upwind side) depends on no variable.
"""

from typing import Any

import ufl
from ufl import avg, conditional, dot, grad, gt, jump
from ufl.classes import Zero

from .symbols import BOUNDARY, FACETS, INNER_LOAD, Symbols, dS, ds, dx, product


def weighted_average(s: Symbols, q: Any) -> Any:
    """{q}, weighted towards the side with the smaller mean diffusion across the facet."""
    omega = s.constant("facet_weight", on=FACETS)("+")
    return omega * q("+") + (1 - omega) * q("-")


def value_between(s: Symbols, u: Any) -> Any:
    """The value of u on an inner facet: its weights are those of {q}, swapped."""
    omega = s.constant("facet_weight", on=FACETS)("+")
    return (1 - omega) * u("+") + omega * u("-")


def exchange(s: Symbols, u: Any) -> Any:
    """αu, which a Robin condition takes out of an inner facet."""
    if "inner_robin" not in s.terms:
        return Zero()
    return s.polynomial("inner_robin", on=FACETS)("+") * value_between(s, u)


def supply(s: Symbols) -> Any:
    """h, which a Neumann or Robin condition puts into an inner facet."""
    return s.polynomial("inner_flux", on=FACETS)("+") if INNER_LOAD in s.terms else Zero()


def interior_penalty(s: Symbols) -> Any:
    """γ {n·a·n}, which is σ / h_E {a} in the paper."""
    across = s.across(s.datum("diffusion"))
    return s.constant("facet_penalty", on=FACETS)("+") * weighted_average(s, across)


def normal_velocity(s: Symbols) -> tuple[Any, Any]:
    """Return b·n, and the dissipation d of the flux b·n {u} + ½ d [u].

    Where b·n keeps its sign for all ξ, d = |b·n|: the paper's upwinding. Elsewhere d is
    deterministic, so only the mean has it.
    """
    moves = "velocity" in s.terms
    bn = moves * s.polynomial("facet_velocity", on=FACETS)
    sign = conditional(gt(s.polynomial("facet_mean_velocity", on=FACETS), 0), 1, -1)
    keeps_sign = s.constant("facet_keeps_sign", on=FACETS)
    otherwise = s.constant("facet_dissipation", on=FACETS)
    return bn, keeps_sign * sign * bn + moves * otherwise


def convection(s: Symbols, u: Any, v: Any) -> tuple[Any, Any, Any]:
    """The integrands of b·∇u or of ∇·(bu): in the cells, between them, and on the boundary."""
    b = s.datum("velocity")
    bn, _ = normal_velocity(s)
    if not s.conservative:
        return dot(b, grad(u)) * v, -bn("+") * jump(u) * avg(v), Zero()
    # Only (bu - a∇u)·n is continuous, so b·n must be averaged with the weights of a∇u·n.
    omega = s.constant("facet_weight", on=FACETS)
    bn_jump = ("velocity" in s.terms) * s.polynomial("facet_velocity_jump", on=FACETS)
    weighted = bn + (omega - 0.5) * bn_jump
    return -u * dot(b, grad(v)), weighted("+") * avg(u) * jump(v), bn * u * v


def bilinear(s: Symbols, u: Any, v: Any) -> ufl.Form:
    """a_h(u, v)."""
    a = s.datum("diffusion")
    c = s.datum("reaction")
    n = s.n
    _, d = normal_velocity(s)
    carried_within, carried_between, carried_out = convection(s, u, v)
    in_cells = product(a, grad(u), grad(v)) + carried_within + c * u * v
    between_cells = (
        -dot(weighted_average(s, a * grad(u)), n("+")) * jump(v)
        - dot(weighted_average(s, a * grad(v)), n("+")) * jump(u)
        + interior_penalty(s) * jump(u) * jump(v)
        + carried_between
        + d("+") / 2 * jump(u) * jump(v)
        + exchange(s, u) * value_between(s, v)
    )
    parts = [(in_cells, dx), (between_cells, dS), (on_boundary(s, u, v) + carried_out, ds)]
    # The modes of a reaction or a Robin coefficient have one part, and UFL cannot integrate a zero.
    return sum(part * measure for part, measure in parts if not isinstance(part, Zero))


def on_boundary(s: Symbols, u: Any, v: Any) -> Any:
    """The integrand of a_h(u, v) on the boundary, but for that of `convection`."""
    is_dirichlet = s.constant("facet_is_dirichlet", on=FACETS)
    consistency = product(-is_dirichlet * s.datum("diffusion"), grad(u), s.n) * v
    return consistency + imposed(s, u, v) + s.datum("robin", on=BOUNDARY) * u * v


def imposed(s: Symbols, g: Any, v: Any) -> Any:
    """The terms that impose a Dirichlet value: u takes the place of g on the left-hand side."""
    a = s.datum("diffusion")
    bn, d = normal_velocity(s)
    penalty = s.constant("facet_penalty", on=FACETS) * s.across(a)
    weak = product(-a, grad(v), s.n) + penalty * v + (d - bn) / 2 * v
    return s.constant("facet_is_dirichlet", on=FACETS) * g * weak


def boundary_load(s: Symbols, v: Any) -> Any:
    """The integrand of l_h(v) on the boundary."""
    return (
        imposed(s, s.polynomial("dirichlet", on=BOUNDARY), v)
        + s.polynomial("flux", on=BOUNDARY) * v
    )


def stiffness(s: Symbols) -> ufl.Form:
    """The form of the K_i."""
    return bilinear(s, ufl.TrialFunction(s.space()), ufl.TestFunction(s.space()))


def action(s: Symbols) -> ufl.Form:
    """K_i applied to a function u."""
    return bilinear(s, s.polynomial("u"), ufl.TestFunction(s.space()))


def adjoint_action(s: Symbols) -> ufl.Form:
    """The transpose of K_i applied to a function u."""
    return bilinear(s, ufl.TestFunction(s.space()), s.polynomial("u"))


def load(s: Symbols) -> ufl.Form:
    """l_h(v)."""
    v = ufl.TestFunction(s.space())
    form = s.polynomial("source") * v * dx + boundary_load(s, v) * ds
    return form + supply(s) * value_between(s, v) * dS if INNER_LOAD in s.terms else form


def outflow(s: Symbols) -> ufl.Form:
    """The numerical flux (b u - a∇u)·n through each boundary facet of a cell.

    It is what testing with 1 leaves of the scheme, so it balances source and reaction.
    """
    u = s.polynomial("u")
    one = _one_on_each_side(s)
    return (normal_velocity(s)[0] * u * one + on_boundary(s, u, one) - boundary_load(s, one)) * ds


def unmet_flux(s: Symbols) -> ufl.Form:
    """H - αu - a∇u·n over each boundary facet of a cell that has no Dirichlet condition."""
    u = s.polynomial("u")
    given = s.polynomial("flux", on=BOUNDARY) - s.datum("robin", on=BOUNDARY) * u
    unmet = given - product(s.datum("diffusion"), grad(u), s.n)
    is_free = 1 - s.constant("facet_is_dirichlet", on=FACETS)
    return is_free * unmet * _one_on_each_side(s) * ds


def diffusive_flux(s: Symbols) -> ufl.Form:
    """The numerical flux -a∇u·n through each interior facet, out of the cell on its first side."""
    a = s.datum("diffusion")
    u = s.polynomial("u")
    flux = interior_penalty(s) * jump(u) - dot(weighted_average(s, a * grad(u)), s.n("+"))
    return flux * _one_on_each_side(s)("+") * dS


def _one_on_each_side(s: Symbols) -> Any:
    """Return the test function that gives a form its value on each facet of each cell."""
    sides = ufl.TestFunction(s.space(0, s.dim + 1))
    return dot(s.polynomial("facet_side", 0, s.dim + 1, on=FACETS), sides)
