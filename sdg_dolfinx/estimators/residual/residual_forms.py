"""The cell-wise forms of the paper's section 4, for one chaos index at a time.

The residual of an index μ is a sum over the nonzeros of the G_i. So `fields` first gives each term
as polynomials, and the indicators are then forms in their sum. The weights ρ are coefficients,
which is all that sets "residual" and "printed" apart.
"""

from typing import Any

import ufl
from ufl import avg, div, dot, grad, jump

from ...galerkin.symbols import BOUNDARY, FACETS, Symbols, dS, ds, dx
from ..energy import cell_indicator


def fields(s: Symbols) -> ufl.Form:
    """The moments of a∇u and of b·∇u + cu - f; if conservative, of ∇·(bu) + cu - f and bu too."""
    a, b, c, f = _data(s, s.degree)
    u = s.polynomial("u")
    tests = ufl.TestFunction(s.space(2 * s.degree, _num_fields(s)))
    values = [*(a * grad(u)), _convection(s, b, u) + c * u - f]
    if s.conservative:
        values.extend(b * u)
    return dot(ufl.as_vector(values), tests) * ufl.dx(1, degree=4 * s.degree)


def spatial(s: Symbols) -> ufl.Form:
    """η²_{h,K}."""
    flux, transport, carried = _fields(s)
    u = s.polynomial("u")
    g = s.polynomial("dirichlet", on=BOUNDARY)
    K = cell_indicator(s)
    n = s.n
    rho_K = s.constant("rho_h")
    rho_E = s.constant("facet_rho_h", on=FACETS)
    rho_J = s.constant("facet_rho_jump", on=FACETS)
    between_cells = rho_E("+") * jump(flux - carried, n) ** 2 + rho_J("+") * jump(u) ** 2
    on_boundary = _either(s, rho_J * (u - g) ** 2, rho_E * (dot(flux, n) + _unmet_flux(s)) ** 2)
    return _indicator(rho_K * (div(flux) - transport) ** 2, between_cells, on_boundary, K)


def parametric(s: Symbols) -> ufl.Form:
    """The part of η²_{q,K} that falls on one index. `facet_carried` is the mean of (b·[u])²."""
    flux, transport, carried = _fields(s)
    rho_E = s.constant("facet_rho_q", on=FACETS)
    rho_J = s.constant("facet_rho_jump", on=FACETS)
    in_cells = s.constant("rho_q_flux") * dot(flux, flux) + s.constant("rho_q") * transport**2
    on_boundary = _either(
        s, rho_J * s.polynomial("dirichlet", on=BOUNDARY) ** 2, rho_E * _unmet_flux(s) ** 2
    )
    of_jump = s.constant("facet_carried", on=FACETS)("+")
    between_cells = rho_E("+") * (jump(carried, s.n) ** 2 if s.conservative else of_jump)
    return _indicator(in_cells, between_cells, on_boundary, cell_indicator(s))


def oscillation(s: Symbols) -> ufl.Form:
    """η²_{θ,K} if the data are a - a_h and so on, and η²_{z,K} if they are the Λ."""
    a, b, c, f = _data(s, s.degree + 1)
    g = s.polynomial("dirichlet", s.degree + 1, on=BOUNDARY)
    h = s.polynomial("flux", s.degree + 1, on=BOUNDARY)
    alpha = s.polynomial("robin", s.degree + 1, on=BOUNDARY)
    u = s.polynomial("u")
    scale = s.constant("facet_norm_scale", on=FACETS)("+")
    rho_K = s.constant("rho_h")
    rho_E = s.constant("facet_rho_h", on=FACETS)
    rho_J = s.constant("facet_rho_jump", on=FACETS)
    size_a = scale * avg(abs(s.across(a)))
    size_b = scale * avg(ufl.sqrt(dot(b, b)))
    of_jump = s.constant("facet_penalty", on=FACETS)("+") * size_a + size_b + rho_E("+") * size_b**2
    in_cells = rho_K * (f**2 + div(a * grad(u)) ** 2 + _convection(s, b, u) ** 2 + (c * u) ** 2)
    flux = a * grad(u) - s.conservative * b * u
    between_cells = rho_E("+") * jump(flux, s.n) ** 2 + of_jump * jump(u) ** 2
    on_boundary = _either(s, rho_J * g**2, rho_E * (h**2 + (alpha * u) ** 2))
    return _indicator(in_cells, between_cells, on_boundary, cell_indicator(s))


def _data(s: Symbols, degree: int) -> tuple[Any, ...]:
    c, f = (s.polynomial(name, degree) for name in ("reaction", "source"))
    return s.diffusion(degree), s.polynomial("velocity", degree, s.dim), c, f


def _convection(s: Symbols, b: Any, u: Any) -> Any:
    return div(b * u) if s.conservative else dot(b, grad(u))


def _num_fields(s: Symbols) -> int:
    return (2 if s.conservative else 1) * s.dim + 1


def _fields(s: Symbols) -> tuple[Any, Any, Any]:
    """Return a∇u, the rest of the equation, and bu where the flux holds it, else zero."""
    values = list(s.polynomial("fields", 2 * s.degree, _num_fields(s)))
    transport, *carried = values[s.dim :]
    return ufl.as_vector(values[: s.dim]), transport, ufl.as_vector(carried or [0] * s.dim)


def _unmet_flux(s: Symbols) -> Any:
    """αu - h of the condition a∇u·n + αu = h."""
    return s.polynomial("flux", on=BOUNDARY)


def _either(s: Symbols, dirichlet: Any, other: Any) -> Any:
    is_dirichlet = s.constant("facet_is_dirichlet", on=FACETS)
    return is_dirichlet * dirichlet + (1 - is_dirichlet) * other


def _indicator(in_cells: Any, between_cells: Any, on_boundary: Any, K: Any) -> ufl.Form:
    """Sum over K and ∂K: both its cells count an interior facet in full."""
    return in_cells * K * dx + between_cells * 2 * avg(K) * dS + on_boundary * K * ds
