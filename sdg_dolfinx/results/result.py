"""The result of a run."""

from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import dolfinx
import numpy as np

from .. import checks
from ..adapt.history import empty
from ..chaos.indices import IndexSet
from ..chaos.polynomials import Chaos
from ..chaos.random_input import RandomInput
from ..estimators.estimate import Error, check_approximation
from ..fields.numbering import compact
from ..galerkin.approximation import Approximation
from ..galerkin.outflow import first_mesh_outflow
from ..mesh import simplex
from ..mesh.location import locate
from ..mesh.nodal import Nodal, moments, sum_of_squares
from ..mesh.refined import RefinedMesh
from ..mesh.tags import NamedTags
from ..parallel import together, total
from ..problem.jumps import Jumps
from ..problem.weights import weight_moments
from .arguments import checked_points, require_same
from .quantity import Quantity, fraction

UNKNOWN = Error(np.nan, np.nan, np.nan)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """u(x, ξ) = Σ_ν u_ν(x) Ψ_ν(ξ), with what is known of its error.

    It is a `Solution` but for files and pictures, and holds no matrices. Reading an attribute is
    never collective.

    Attributes:
        mean: The expected value, a discontinuous Lagrange Function of the solution's degree.
        variance: The variance, which is exact at twice that degree.
        std: The standard deviation, interpolated at the nodes of the variance.
        degree: The degree in space.
        indices: The index set, in the variables of `inputs`.
        inputs: The random inputs, in the order in which they were made, with their variables.
        error: The estimated relative errors; NaN where there is no estimate.
        norm: What they are relative to.
        history: A record array with a row for each step.
        converged: Whether the tolerance was met.
        reason: Why the run stopped.
        jumps: Where the Dirichlet data jump. Within `jumps.radius` of `jumps.segments` the energy
            norm is weighted, as it would otherwise be infinite.
        refined_mesh: The mesh. Internal.
        coefficients: The u_ν in an orthonormal basis, (indices, owned cells, size). Internal.
        outflow: The modes of the flux, (indices, boundary facets of the first mesh). Internal.
    """

    refined_mesh: RefinedMesh
    degree: int
    coefficients: np.ndarray
    outflow: np.ndarray
    indices: IndexSet
    inputs: tuple[RandomInput, ...]
    jumps: Jumps
    error: Error
    norm: Error
    history: np.recarray
    converged: bool
    reason: str
    mean: dolfinx.fem.Function = field(init=False)
    variance: dolfinx.fem.Function = field(init=False)
    std: dolfinx.fem.Function = field(init=False)
    _plain: Nodal = field(init=False)
    _squared: Nodal = field(init=False)

    def __post_init__(self) -> None:
        """Make the moments now, so that one rank alone may look at them later (collective)."""
        object.__setattr__(self, "_plain", Nodal(self.refined_mesh, self.degree))
        object.__setattr__(self, "_squared", Nodal(self.refined_mesh, 2 * self.degree))
        object.__setattr__(self, "mean", self._function("mean", self.coefficients[0]))
        values = moments(self.coefficients, simplex.basis(self.degree, self._squared.nodes))
        for name in ("variance", "std"):
            object.__setattr__(self, name, self._squared.function(name, values[name]))

    @classmethod
    def of(
        cls,
        u: Approximation,
        *,
        error: Error | None = None,
        norm: Error | None = None,
        history: np.ndarray | None = None,
        converged: bool = False,
        reason: str = "",
    ) -> Self:
        """Return the Solution of what `solve_galerkin` returned (collective).

        `error` and `norm` are those of an estimate of `u`. The other arguments become attributes.
        """
        check_approximation(u)
        for name, given in (("error", error), ("norm", norm)):
            if not isinstance(given, Error | None):
                raise TypeError(f"{name} must be the `{name}` of an estimate, not {given!r}")
        if history is not None and getattr(history, "dtype", None) != empty().dtype:
            raise TypeError(f"history must be the history of a run, not {type(history).__name__}")
        inputs, indices = compact(u.space.problem.variables, u.indices)
        return cls(
            refined_mesh=u.space.mesh,
            degree=u.space.degree,
            coefficients=u.coefficients,
            outflow=first_mesh_outflow(u),
            indices=indices,
            inputs=inputs,
            jumps=u.space.problem.jumps,
            error=error or UNKNOWN,
            norm=norm or UNKNOWN,
            history=empty() if history is None else history.view(np.recarray),
            converged=bool(converged),
            reason=str(reason),
        )

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The last mesh, on which all the Functions live."""
        return self.refined_mesh.dolfinx_mesh

    @cached_property
    def cell_tags(self) -> dolfinx.mesh.MeshTags:
        """The problem's cell tags, on the last mesh."""
        return NamedTags(self.refined_mesh.cell_tags(), self.refined_mesh.root.cell_tags.names)

    @cached_property
    def facet_tags(self) -> dolfinx.mesh.MeshTags:
        """The problem's facet tags, on the last mesh."""
        return NamedTags(self.refined_mesh.facet_tags(), self.refined_mesh.root.facet_tags.names)

    @property
    def num_dofs(self) -> int:
        """The number of unknowns on all ranks."""
        return len(self.indices) * self.refined_mesh.num_cells * self.coefficients.shape[2]

    @property
    def num_variables(self) -> int:
        """The length of ξ."""
        return self._chaos.num_variables

    def at(self, points: Any) -> Quantity:
        """Return u at points (n, dim), or at one point (dim,) (collective).

        All ranks give the same points. Where cells meet, their values are averaged.

        Raises:
            ValueError: A point lies outside the mesh.
        """
        points = checked_points("points", self.refined_mesh, points)
        rows = points.reshape(-1, self.refined_mesh.dim)
        location = locate(self.refined_mesh, rows)
        outside = rows[location.counts == 0]
        if len(outside):
            others = f", as do {len(outside) - 1} more" if len(outside) > 1 else ""
            raise ValueError(f"points: {outside[0].tolist()} lies outside the mesh{others}")
        values = location.values(self.coefficients, self.degree)
        return Quantity(values.reshape(len(values), *points.shape[:-1]), self._chaos)

    def integral(self, weight: Any = 1.0, where: Any = None) -> Quantity:
        """Return ∫ weight u dx (collective).

        Args:
            weight: A number, a callable of `x`, a dict by cell tag, or a UFL expression or
                Function on the problem's mesh or on the solution's.
            where: A cell tag or several, by number or name; None for the whole domain.
        """
        tested = weight_moments(self.refined_mesh, self.degree, weight, where)
        modes = np.einsum("mck,ck->m", self.coefficients, tested)
        return Quantity(total(self.refined_mesh.comm, modes), self._chaos)

    def flux(self, where: Any = None) -> Quantity:
        """Return the outward flux ∫ (b u - a∇u)·n ds, as the scheme conserves it.

        Args:
            where: A facet tag, several, or a marker `f(x)`, as for a boundary condition; None for
                the whole boundary.
        """
        root = self.refined_mesh.root
        chosen = root.boundary(where)[root.exterior]
        return Quantity(self.outflow[:, chosen].sum(axis=1), self._chaos)

    def draw(self, n: int, seed: int = 0) -> np.ndarray:
        """Return the values of ξ (variables, n) at which `Quantity.sample(n, seed)` samples."""
        return self._chaos.draw(checks.integer("n", n, 1), checks.integer("seed", seed, 0))

    def realisation(self, xi: Any) -> dolfinx.fem.Function:
        """Return u(·, ξ) for ξ (variables,), each in its distribution's units (collective)."""
        with together(self.refined_mesh.comm):
            xi = self._chaos.checked(xi)
            if xi.ndim != 1:
                raise ValueError(f"xi must be one value for each variable, not of shape {xi.shape}")
        require_same("xi", self.refined_mesh.comm, xi)
        psi = self._chaos.values(xi[self._chaos.degrees > 0, None])[:, 0]
        return self._function("realisation", np.tensordot(psi, self.coefficients, 1))

    def mode(self, position: int) -> dolfinx.fem.Function:
        """Return the chaos mode u_ν of ν = `indices[position]` (collective)."""
        position = checks.integer("position", position, -len(self.indices), len(self.indices) - 1)
        return self._function(f"mode_{position % len(self.indices)}", self.coefficients[position])

    def sobol(self, of: int | str, total: bool = False) -> dolfinx.fem.Function:
        """Return a Sobol index as a field, which is 0 where u does not vary (collective).

        Args:
            of: The number of a variable, or the name of an input for all its terms together.
            total: Count its interactions too, not only what it explains alone.
        """
        if isinstance(of, Integral):
            by = "variable"
            row = checks.integer("of", of, 0, self.num_variables - 1)
        else:
            names = [source.name for source in self.inputs]
            by = "input"
            row = names.index(checks.choice("of", of, names))
        basis = simplex.basis(self.degree, self._squared.nodes)
        explained = self._chaos.shares(total, by)[[row]].indices
        part = sum_of_squares(self.coefficients, explained, basis)
        whole = sum_of_squares(self.coefficients, range(1, len(self.indices)), basis)
        shares = fraction(part, whole, self.coefficients[0] @ basis.T)
        return self._squared.function(f"sobol_{of}", shares)

    @cached_property
    def _chaos(self) -> Chaos:
        return Chaos(self.inputs, self.indices)

    def _function(self, name: str, coefficients: np.ndarray) -> dolfinx.fem.Function:
        basis = simplex.basis(self.degree, self._plain.nodes)
        return self._plain.function(name, coefficients @ basis.T)
