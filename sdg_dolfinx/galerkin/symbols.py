"""The UFL symbols that forms are written in. Assembly fills their coefficients by name."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from typing import Any

import basix.ufl
import numpy as np
import ufl

from ..mesh import simplex

#: Values for the coefficients of a form, by their names. One with no array is zero.
FormData = dict[str, np.ndarray]


class Home(Enum):
    """What the rows of a coefficient's array stand for."""

    CELLS = auto()  # The local cells.
    FACETS = auto()  # All facets, as seen from their first side.
    BOUNDARY = auto()  # The boundary facets.


CELLS, FACETS, BOUNDARY = Home

# Among the terms of a form, these two say how the problem states its convection and its diffusion.
CONSERVATIVE = "conservative"
TENSOR = "tensor"
INNER_LOAD = "inner_flux"  # And this one, that its load has a part on inner facets.

SUBDOMAIN = 1  # Assembly supplies the cells and facets of this one itself.
dx = ufl.dx(SUBDOMAIN)
dS = ufl.dS(SUBDOMAIN)  # noqa: N816
ds = ufl.ds(SUBDOMAIN)


@dataclass(frozen=True, eq=False)
class Symbols:
    """UFL symbols on an abstract mesh, which serves all the meshes of a dimension.

    Attributes:
        dim: The dimension.
        degree: The degree of the solution and of the data.
        terms: The names of the data that the form is to hold; the others are zero. With them
            `CONSERVATIVE`, `TENSOR` and `INNER_LOAD`, where they apply.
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

    @property
    def conservative(self) -> bool:
        """Whether the convection is ∇·(bu)."""
        return CONSERVATIVE in self.terms

    def diffusion(self, degree: int | None = None) -> Any:
        """Return one mode of the diffusion, a scalar or a matrix."""
        if TENSOR not in self.terms:
            return self.polynomial("diffusion", degree)
        entries = self.polynomial("diffusion", degree, self.dim**2)
        axes = range(self.dim)
        return ufl.as_matrix([[entries[self.dim * i + j] for j in axes] for i in axes])

    def across(self, a: Any) -> Any:
        """Return n·a·n, the diffusion across a facet."""
        return product(a, self.n, self.n) if a.ufl_shape else a

    def space(self, degree: int | None = None, components: int | None = None) -> ufl.FunctionSpace:
        """Return the discontinuous polynomials, of the solution's degree by default."""
        degree = self.degree if degree is None else degree
        shape = (components,) if components else None
        return ufl.FunctionSpace(self.mesh, simplex.element(self.dim, degree, shape))

    def polynomial(
        self, name: str, degree: int | None = None, components: int | None = None, on: Home = CELLS
    ) -> Any:
        """Return the coefficient that assembly fills from the array of this name."""
        return _coefficient(name, self.space(degree, components), on)

    def constant(self, name: str, on: Home = CELLS) -> Any:
        """Return a coefficient with one value on each cell or facet."""
        return _coefficient(name, ufl.FunctionSpace(self.mesh, _piecewise_constant(self.dim)), on)

    def datum(self, name: str, on: Home = CELLS) -> Any:
        """Return one mode of a datum, or zero if the form is not to hold it."""
        if name == "diffusion" and name in self.terms:
            return self.diffusion()
        components = self.dim if name == "velocity" else None
        return (name in self.terms) * self.polynomial(name, components=components, on=on)


def product(a: Any, p: Any, q: Any) -> Any:
    """Return (a p)·q for a scalar or a matrix a."""
    return ufl.dot(a * p, q) if a.ufl_shape else a * ufl.dot(p, q)


class Named(ufl.Coefficient):
    """A coefficient with the name and the home by which assembly finds its values."""

    name: str
    home: Home


@cache
def _abstract_mesh(dim: int) -> ufl.Mesh:
    return ufl.Mesh(basix.ufl.element("P", simplex.SIMPLEX[dim], 1, shape=(dim,)))


@cache
def _piecewise_constant(dim: int) -> Any:
    return basix.ufl.element("DG", simplex.SIMPLEX[dim], 0)


@cache
def _coefficient(name: str, space: ufl.FunctionSpace, home: Home) -> Named:
    # Numbering by name gives a form one signature, and so one compilation, in every process.
    coefficient = Named(space, count=int.from_bytes(name.encode()))
    coefficient.name = name
    coefficient.home = home
    return coefficient
