"""The result of a run."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from numbers import Integral
from typing import Any, Self

import dolfinx
import numpy as np
from scipy.sparse import csr_array

from .. import checks
from ..chaos.indices import IndexSet
from ..chaos.random_input import RandomInput, checked_xi
from ..estimators.field_budget import Error
from ..estimators.goals.definitions import Average
from ..flux.flow import NO_FLUX, Flow, whole_flux
from ..flux.flux_modes import FluxModes
from ..galerkin.approximation import Approximation
from ..mesh import simplex
from ..mesh.location import locate
from ..mesh.nodal import Nodal, moments, sum_of_squares
from ..mesh.refined import RefinedMesh
from ..mesh.tags import NamedTags
from ..parallel import together, total
from ..policy.machine import RESOLVED
from ..problem.features.jumps import Jumps
from ..problem.fluxes.whole_flux import FluxField
from ..problem.weights import weight_moments
from . import making
from .arguments import checked_points, require_same
from .basis import Basis
from .budget_table import Balance, balance_of
from .goals import GoalResult
from .maps import MAP_SAMPLES, MOST_MAP_SAMPLES, PROBABILITY_PREFIX, SOBOL_PREFIX, Maps
from .quantity import Quantity, checked_count
from .readings import AFAR, average_of, flux_of, maximum_of
from .samples import Samples
from .statistics import sobol_indices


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
        error: The estimated relative errors; NaN where there is no estimate.
        norm: What they are relative to.
        goals: What each goal of the run came to, in order, with its estimated error.
        history: A record array with a row for each step.
        converged: Whether the tolerance was met.
        reason: Why the run stopped.
        jumps: Where the Dirichlet data jump. Within `jumps.radius` of `jumps.segments` the energy
            norm is weighted, as it would otherwise be infinite.
        uncounted: The errors of the data that `error` leaves out, in words.
        flow: If the problem held the `flux_field` of an unsolved one, the solution of that, in the
            same variables and samples; else None. Its own error is not estimated.
        refined_mesh: The mesh. Internal.
        basis: The random factors Ψ_ν. Internal.
        coefficients: The u_ν in an orthonormal basis, (modes, owned cells, size). Internal.
        outflow: The modes of the fluxes, (modes, columns of `Accounts`). Internal.
        flux_source: What `flux_field` is made of, if there is any. Internal.
        storing: In time, the modes of ∫ s ∂u/∂t. Internal.
    """

    refined_mesh: RefinedMesh
    degree: int
    coefficients: np.ndarray
    outflow: np.ndarray
    basis: Basis
    jumps: Jumps
    error: Error
    norm: Error
    history: np.recarray
    converged: bool
    reason: str
    uncounted: tuple[str, ...]
    flux_source: Flow | FluxModes | None
    flow: Self | None = None
    storing: np.ndarray | None = None
    goals: tuple[GoalResult, ...] = ()
    mean: dolfinx.fem.Function = field(init=False)
    variance: dolfinx.fem.Function = field(init=False)
    std: dolfinx.fem.Function = field(init=False)
    _typical_size: float = field(init=False)
    _plain: Nodal = field(init=False)
    _squared: Nodal = field(init=False)

    def __post_init__(self) -> None:
        """Make the moments now, so that one rank alone may look at them later (collective)."""
        mean_square = (
            total(self.refined_mesh.comm, np.sum(self.coefficients[0] ** 2))
            / self.refined_mesh.num_cells
        )
        object.__setattr__(self, "_typical_size", mean_square**0.5)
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
        attributes = making.of_approximation(u, error, norm, history)
        return cls(**attributes, converged=bool(converged), reason=str(reason))

    @property
    def method(self) -> str:
        """What gave the moments: "galerkin" or "sampling"."""
        return "sampling" if isinstance(self.basis, Samples) else "galerkin"

    @property
    def inputs(self) -> tuple[RandomInput, ...]:
        """The random inputs, in the order in which they were made, with their variables."""
        return self.basis.inputs

    @property
    def indices(self) -> IndexSet:
        """The index set in the variables of `inputs`; for samples, the one that fits them best."""
        return self.basis.chaos.indices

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

    @cached_property
    def flux_field(self) -> FluxField:
        """The flux b u - a∇u as a datum, in the same variables, for a problem on `mesh`.

        It is locally conservative in every realisation. The first problem that holds it computes
        it, and the error of this solution is not counted in that problem's.
        """
        if self.flux_source is None:
            raise ValueError(f"flux_field: {NO_FLUX}")
        make = partial(whole_flux, self.flux_source, self.refined_mesh, self.degree, self.error)
        return FluxField(make, is_random=bool(self.inputs))

    @property
    def num_dofs(self) -> int:
        """The number of unknowns on all ranks."""
        return len(self.coefficients) * self.refined_mesh.num_cells * self.coefficients.shape[2]

    @property
    def num_variables(self) -> int:
        """The length of ξ."""
        return sum(len(source.variables) for source in self.inputs)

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
        values = values.reshape(len(values), *points.shape[:-1])
        return Quantity(values, self.basis, np.abs(values[0]) + AFAR * self._typical_size)

    def integral(self, weight: Any = 1.0, where: Any = None) -> Quantity:
        """Return ∫ weight u dx (collective).

        Args:
            weight: A number, a callable of `x`, a dict by cell tag, or a UFL expression or
                Function on the problem's mesh or on the solution's.
            where: A cell tag or several, by number or name; None for the whole domain.
        """
        tested = weight_moments(self.refined_mesh, self.degree, weight, where)
        modes = np.einsum("mck,ck->m", self.coefficients, tested)
        scale = np.abs(self.coefficients[0] * tested).sum()
        comm = self.refined_mesh.comm
        return Quantity(total(comm, modes), self.basis, np.array(total(comm, scale)))

    def flux(self, where: Any = None, *, out_of: Any = None) -> Quantity:
        """Return the outward flux ∫ (b u - a∇u)·n ds, as the scheme conserves it.

        Args:
            where: A facet tag, several, or a marker `f(x)`, as for a condition; None for all. Of
                inner facets, it gives what leaves the domain by their conditions.
            out_of: Cell tags, for the flux out of those cells, also through inner facets.
        """
        return flux_of(self, where, out_of)

    def average(self, where: Any = None, *, facets: Any = None, weight: Any = 1.0) -> Quantity:
        """Return ∫ weight u / ∫ weight, with the arguments of `Average` (collective)."""
        return average_of(self, Average(where, facets=facets, weight=weight))

    def maximum(self, where: Any = None) -> Quantity:
        """Return the greatest value of each realisation over some cell tags (collective)."""
        return maximum_of(self, where)

    def balance(self) -> Balance:
        """Return the table of what enters and leaves, by the names of boundaries and zones."""
        return balance_of(self)

    def draw(self, n: int, seed: int = 0) -> np.ndarray:
        """Return the values of ξ (variables, n) at which `Quantity.sample(n, seed)` samples."""
        return self.basis.draw(
            checked_count(n, self.num_variables), checks.integer("seed", seed, 0)
        )

    def realisation(self, xi: Any) -> dolfinx.fem.Function:
        """Return u(·, ξ) for ξ (variables,), each in its distribution's units (collective)."""
        with together(self.refined_mesh.comm):
            xi = checked_xi(self.inputs, xi)
            if xi.ndim != 1:
                raise ValueError(f"xi must be one value for each variable, not of shape {xi.shape}")
        require_same("xi", self.refined_mesh.comm, xi)
        psi = self.basis.factors(xi)
        return self._function("realisation", np.tensordot(psi, self.coefficients, 1))

    def mode(self, position: int) -> dolfinx.fem.Function:
        """Return the chaos mode u_ν of ν = `indices[position]` (collective)."""
        position = checks.integer("position", position, -len(self.indices), len(self.indices) - 1)
        (mode,) = self._chaos_modes([position])
        return self._function(f"mode_{position % len(self.indices)}", mode)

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
        modes = self._chaos_modes(slice(None))
        chaos = self.basis.chaos

        def summed(sets: csr_array) -> np.ndarray:
            return np.array(
                [sum_of_squares(modes, np.flatnonzero(s), basis) for s in sets.toarray()]
            )

        variance = sum_of_squares(self.coefficients, range(1, len(self.coefficients)), basis)
        (shares,) = sobol_indices(chaos, chaos.shares(total, by)[[row]], summed, variance, by)
        scale = np.abs(modes[0] @ basis.T) + AFAR * self._typical_size
        shares *= np.sqrt(variance) > RESOLVED * scale
        return self._squared.function(f"{SOBOL_PREFIX}{of}", shares)

    def probability_above(
        self, c: float, *, samples: int = MAP_SAMPLES, seed: int = 0
    ) -> dolfinx.fem.Function:
        """Return the map of P(u > c), interpolated at the nodes of `std` (collective).

        It is estimated from `samples` scrambled Sobol' points, or from a sampled solution's own.
        """
        with together(self.refined_mesh.comm):
            c = checks.number("c", c)
            values = self._maps(self._squared, samples, seed).probability_above(c)
        require_same("c", self.refined_mesh.comm, np.array(c))
        return self._squared.function(f"{PROBABILITY_PREFIX}{c:g}", values)

    def quantile(
        self, p: float, *, samples: int = MAP_SAMPLES, seed: int = 0
    ) -> dolfinx.fem.Function:
        """Return the map of the value that u stays below with probability p (collective).

        It is interpolated at the nodes of `mean`, from the samples of `probability_above`.
        """
        with together(self.refined_mesh.comm):
            p = checks.number("p", p, 0, 1)
            values = self._maps(self._plain, samples, seed).quantile(p)
        require_same("p", self.refined_mesh.comm, np.array(p))
        return self._plain.function(f"quantile_{p:g}", values)

    def _maps(self, nodal: Nodal, samples: int, seed: int) -> Maps:
        samples = checks.integer("samples", samples, 1, MOST_MAP_SAMPLES)
        seed = checks.integer("seed", seed, 0)
        at_nodes = simplex.basis(self.degree, nodal.nodes)
        return Maps(self.basis, self.coefficients, at_nodes, samples, seed)

    def _chaos_modes(self, positions: list[int] | slice) -> np.ndarray:
        """Return some of the chaos modes, (positions, owned cells, size)."""
        if not isinstance(self.basis, Samples):
            return self.coefficients[positions]
        return np.tensordot(self.basis.mixtures()[positions], self.coefficients, 1)

    def _function(self, name: str, coefficients: np.ndarray) -> dolfinx.fem.Function:
        basis = simplex.basis(self.degree, self._plain.nodes)
        return self._plain.function(name, coefficients @ basis.T)
