"""The Raviart-Thomas field of the scheme's numerical flux (Ern, Nicaise and Vohralík, 2007).

For a solution of degree p it has the index p - 1, so it is a vector of polynomials of degree p. Its
normal component is continuous, and its divergence is the projection of f - cu onto degree p - 1.
"""

from collections.abc import Sequence
from functools import cache
from math import factorial
from typing import Any

import basix
import numpy as np
import ufl
from ufl import avg, dot, grad, jump

from ..chaos.indices import Index
from ..galerkin import forms
from ..galerkin.approximation import Approximation
from ..galerkin.loads import load_terms, without_loads
from ..galerkin.symbols import BOUNDARY, FACETS, FormData, Symbols, dS, ds, dx, product
from ..galerkin.system import SpatialSystem
from ..linalg.sparse_entries import rows_of
from ..mesh import simplex
from ..mesh.points import barycentric_gradients
from ..problem.roles import OPERATOR_DATA


def flux_moments(s: Symbols) -> ufl.Form:
    """The flux against vectors in each cell, and its outward part against scalars on each side."""
    tests = ufl.TestFunction(s.space(s.degree - 1, 2 * s.dim + 1))
    r = ufl.as_vector([tests[i] for i in range(s.dim)])
    on_sides = ufl.as_vector([tests[s.dim + i] for i in range(s.dim + 1)])
    side = s.polynomial("facet_side", 0, s.dim + 1, on=FACETS)
    other_side = s.polynomial("facet_other_side", 0, s.dim + 1, on=FACETS)
    q = dot(side, on_sides)
    q_beyond = dot(other_side("+"), on_sides("-"))
    omega = s.constant("facet_weight", on=FACETS)("+")

    a = s.datum("diffusion")
    u = s.polynomial("u")
    one = s.constant("facet_one", on=FACETS)
    is_dirichlet = s.constant("facet_is_dirichlet", on=FACETS)
    misfit = is_dirichlet * (u - s.polynomial("dirichlet", on=BOUNDARY))
    bn, _ = forms.normal_velocity(s)
    outward = bn * u + forms.on_boundary(s, u, one) - forms.boundary_load(s, one)
    taken = forms.exchange(s, u) - forms.supply(s)
    between = _between_cells(s, u) * (q("+") - q_beyond)
    between += taken * ((1 - omega) * q("+") + omega * q_beyond)
    rule = 3 * s.degree  # The scheme's own, which matters where the upwind side changes on a facet.
    return (
        (u * dot(s.datum("velocity"), r) - product(a, grad(u), r)) * dx
        + dot(forms.weighted_average(s, a * r), s.n("+")) * jump(u) * dS(degree=rule)
        + between * dS(degree=rule)
        + (misfit * product(a, r, s.n) + outward * q) * ds(degree=rule)
    )


def _between_cells(s: Symbols, u: Any) -> Any:
    """Return the numerical flux through an interior facet, out of its first side."""
    a = s.datum("diffusion")
    bn, d = forms.normal_velocity(s)
    if s.conservative:
        omega = s.constant("facet_weight", on=FACETS)
        bn += (omega - 0.5) * s.polynomial("facet_velocity_jump", on=FACETS)
    penalty = s.constant("facet_penalty", on=FACETS)("+") * forms.weighted_average(s, s.across(a))
    diffusive = penalty * jump(u) - dot(forms.weighted_average(s, a * grad(u)), s.n("+"))
    return diffusive + bn("+") * avg(u) + d("+") / 2 * jump(u)


class Reconstruction:
    """Gives fluxes (owned cells, size, dim) in the orthonormal basis. All of it is collective."""

    def __init__(self, space: SpatialSystem) -> None:
        mesh = space.mesh
        self._space = space
        self._assembler = space.assembler(flux_moments)
        sides = np.eye(mesh.dim + 1) / simplex.constant_value(mesh.dim)
        other_sides = np.zeros((len(mesh.facets.side), mesh.dim + 1))
        other_sides[mesh.facets.interior] = sides[mesh.facets.other_side]
        self._selectors = {
            "facet_side": sides[mesh.facets.side],
            "facet_other_side": other_sides,
            "facet_one": np.ones(len(other_sides)),
        }
        vertices = mesh.vertices[: mesh.num_owned]
        self._to_reference = barycentric_gradients(vertices)[:, 1:]  # J⁻¹.
        edges = vertices[:, 1:] - vertices[:, :1]
        self._piola = edges / mesh.determinants[: mesh.num_owned, None, None]  # Jᵀ / |det J|.

    def of_realisation(self, data: FormData, u: np.ndarray) -> np.ndarray:
        """Return the flux of the solution (owned cells, size) for some data."""
        return self._field(self._moments(data | {"u": self._space.mesh.with_ghosts(u)}))

    def of_chaos(self, u: Approximation, rows: Sequence[Index]) -> np.ndarray:
        """Return some chaos modes of the flux; those in the index set of u are conservative."""
        space = self._space
        moments = np.zeros((len(rows), space.mesh.num_owned, self._assembler.size))
        for row, arrays in load_terms(space, rows):
            moments[row] += self._moments(arrays)
        local = space.mesh.with_ghosts(u.coefficients, axis=1)
        G = space.couplings(rows, u.indices.sparse)
        for index, mode in space.modes(G).items():
            if not OPERATOR_DATA & mode.keys():
                continue
            operator = without_loads(mode)
            for row, columns, weights in rows_of(G[index]):
                w = np.tensordot(weights, local[columns], 1)
                moments[row] += self._moments(operator | {"u": w})
        return np.array([self._field(each) for each in moments])

    def _moments(self, arrays: FormData) -> np.ndarray:
        return self._assembler.vector(arrays | self._selectors)

    def _field(self, moments: np.ndarray) -> np.ndarray:
        """Solve on the reference cell, so that the shape of a cell does not matter."""
        dim = self._space.mesh.dim
        degree = self._space.degree
        shape = (len(moments), simplex.basis_size(dim, degree - 1), 2 * dim + 1)
        in_cells, on_sides = np.split(moments.reshape(shape), [dim], axis=2)
        in_cells = in_cells @ self._to_reference.transpose(0, 2, 1)
        reference = np.concatenate([in_cells, on_sides], axis=2)
        return np.tensordot(reference, _dual_basis(dim, degree), 2) @ self._piola


@cache
def _dual_basis(dim: int, degree: int) -> np.ndarray:
    """Return the map (tests, 2 dim + 1, size, dim) from moments on the reference cell to a field.

    In the cell, only the tests up to degree p - 2 count.
    """
    variant = basix.LagrangeVariant.legendre
    element = basix.create_element(basix.ElementFamily.RT, simplex.SIMPLEX[dim], degree, variant)
    rule = 2 * degree
    points, _ = simplex.quadrature(dim, rule)
    values = element.tabulate(0, np.ascontiguousarray(points[:, 1:]))[0]
    fields = np.einsum("pna,pk->nka", values, simplex.projector(dim, degree, rule))

    num_tests = simplex.basis_size(dim, degree - 1)
    counted = simplex.basis_size(dim, degree - 2)
    moments = np.zeros((len(fields), num_tests, 2 * dim + 1))
    moments[:, :counted, :dim] = fields[:, :counted]
    _, weights = simplex.quadrature(dim - 1, rule)
    traces = simplex.traces(dim, degree, rule)
    vertices = np.vstack([np.zeros(dim), np.eye(dim)])
    scaled_normals = -barycentric_gradients(vertices[None])[0] / factorial(dim - 1)
    moments[..., dim:] = np.einsum(
        "nka,fa,fpk,p,fpt->ntf", fields, scaled_normals, traces, weights, traces[..., :num_tests]
    )
    inverse = np.linalg.pinv(moments.reshape(len(fields), -1))
    return np.tensordot(inverse, fields, 1).reshape(*moments.shape[1:], *fields.shape[1:])
