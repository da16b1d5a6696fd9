"""What a solution keeps so that it can give its flux later, and the datum that is made of it."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from math import isnan

import numpy as np

from ..adapt.step import ConvergenceWarning
from ..chaos.indices import IndexSet
from ..chaos.laws import Law
from ..chaos.random_input import RandomInput
from ..chaos.transformed_laws import TransformedLaw
from ..estimators.field_budget import Error
from ..fields.inputs import Input
from ..galerkin.approximation import Approximation
from ..galerkin.options import Options
from ..galerkin.realisations import Draws
from ..galerkin.system import SpatialSystem
from ..mesh.refined import RefinedMesh
from ..mesh.root import gather_root
from ..parallel import total
from ..policy.machine import HELD_VALUES, ROUND_OFF
from ..problem.checked import CheckedProblem
from ..problem.fluxes.whole_flux import WholeFlux
from ..sampling.ensemble import Ensemble
from ..sampling.replica import Replica
from .enrichment import enriched_modes
from .flux_modes import FluxModes, FluxOptions, FluxSolver, KeptSamples, fitted_modes, modes_of

NO_FLUX = (
    "this solution does not hold it. It was loaded from a file that was saved without "
    "flux_field=True, or it is in time, or it was sampled together with its flow"
)


@dataclass(frozen=True, eq=False)
class Flow:
    """A solved problem without its matrices. It costs nothing until `modes` is read.

    Attributes:
        problem: The problem.
        options: The user's options.
        mesh: The last mesh.
        data_norms: Those of this rank's share of the mean data, as they were solved with.
        limits: Those of the run, which hold for the flux too.
        solution: The index set and the modes, or the first samples.
    """

    problem: CheckedProblem
    options: Options
    mesh: RefinedMesh
    data_norms: np.ndarray
    limits: FluxOptions
    solution: tuple[IndexSet, np.ndarray] | KeptSamples

    @classmethod
    def of(cls, u: Approximation | Ensemble, limits: FluxOptions) -> "Flow":
        """Return the flow of a solution."""
        space = u.space
        solution = KeptSamples.of(u) if isinstance(u, Ensemble) else (u.indices, u.coefficients)
        return cls(space.problem, space.options, space.mesh, _data_norms(space), limits, solution)

    @classmethod
    def of_samples(cls, space: SpatialSystem, kept: KeptSamples, limits: FluxOptions) -> "Flow":
        """Return the flow of any samples of a problem on a mesh."""
        return cls(space.problem, space.options, space.mesh, _data_norms(space), limits, kept)

    def space(self, most_iterations: int = 400) -> SpatialSystem:
        """Return the problem on the mesh, anew (collective).

        If a Galerkin solve takes more than the `most_iterations`, solves at given ξ cost less.
        """
        petsc = self.options.petsc
        petsc = replace(petsc, given={"ksp_max_it": most_iterations, **(petsc.given or {})})
        space = SpatialSystem(self.problem, self.mesh, replace(self.options, petsc=petsc))
        changed = not np.allclose(_data_norms(space), self.data_norms, rtol=ROUND_OFF, atol=0)
        if total(self.mesh.comm, changed):
            raise ValueError(
                "flux_field: a callable among the data no longer gives the values that were solved "
                "with; bind the variables that it uses, as in `lambda x, k=k: ...`"
            )
        return space

    @cached_property
    def modes(self) -> FluxModes:
        """The flux as a polynomial, for which more is solved if need be (collective)."""
        space = self.space()
        if isinstance(self.solution, KeptSamples):
            return fitted_modes(space, self.solution.count, self.limits)
        return enriched_modes(Approximation(space, *self.solution), self.limits)

    def modes_at_hand(self) -> FluxModes:
        """Return the flux of the solution as it is, with no further solve (collective)."""
        space = self.space()
        if isinstance(self.solution, KeptSamples):
            return self.solution.modes(space, self.limits.rtol)
        return modes_of(Approximation(space, *self.solution), self.limits.rtol)


def modes_to_save(flow: Flow | FluxModes | None, wanted: bool | None) -> FluxModes | None:
    """Return the flux for a file; by default one that was used, or a diffusion's (collective)."""
    if not isinstance(wanted, bool | np.bool_ | None):
        raise TypeError(f"flux_field must be True or False, not {wanted!r}")
    if wanted and flow is None:
        raise ValueError(f"flux_field: {NO_FLUX}")
    if wanted is not None and not wanted:
        return None
    if not isinstance(flow, Flow):
        return flow
    if wanted or "modes" in vars(flow):
        return flow.modes
    has_no_samples = isinstance(flow.solution, KeptSamples) and not len(flow.solution.values)
    if "velocity" in flow.problem.data or has_no_samples:
        return None
    try:
        return flow.modes_at_hand()
    except ValueError as error:
        warnings.warn(f"the solution is saved without its flux_field: {error}", stacklevel=3)
        return None


def whole_flux(flow: Flow | FluxModes, mesh: RefinedMesh, degree: int, error: Error) -> WholeFlux:
    """Return the flux of a solution, or of a loaded one, as every rank holds it (collective)."""
    modes = flow.modes if isinstance(flow, Flow) else flow
    root, owned = gather_root(mesh.dolfinx_mesh)
    coefficients = np.empty(
        (len(modes.coefficients), len(root.cells), *modes.coefficients.shape[2:])
    )
    for rank, cells in enumerate(mesh.comm.allgather(owned)):
        coefficients[:, cells] = mesh.comm.bcast(modes.coefficients, root=rank)

    errors = ", ".join(f"{name} {e:.1e}" for name, e in asdict(error).items() if not isnan(e))
    caveat = f"the error of the solution behind flux_field ({errors or 'not estimated'})"
    is_poor = modes.misfit > modes.tolerance
    whole = partial(WholeFlux, root, degree, coefficients, modes.chaos, modes.tolerance)
    if isinstance(flow, Flow):
        return whole(flow.problem.variables.inputs, _Solves(flow) if is_poor else None, caveat)
    if is_poor:
        misfit = f"{modes.misfit:.1%} of the deviation of the flux"
        caveat += f", and the {misfit} that its saved polynomials miss"
        warnings.warn(
            f"flux_field: the saved polynomials miss about {misfit}, which is more than the "
            "tolerance; save with flux_field=True, or use the solution that `solve` returns",
            ConvergenceWarning,
            stacklevel=1,
        )
    return whole(tuple(map(_as_input, modes.chaos.inputs)), None, caveat)


class _Solves:
    """Solves at given ξ on a copy of the mesh, for one rank alone. Making one is collective.

    It keeps some fluxes, since the next mesh is sampled at the same points.
    """

    def __init__(self, flow: Flow) -> None:
        space = flow.space()
        if space.mesh.comm.size > 1:
            space = Replica(space).space
        self._space = space
        self._order = np.argsort(gather_root(space.mesh.dolfinx_mesh)[1])
        self._room = 4 * HELD_VALUES // (space.mesh.dim * space.num_dofs)
        self._kept: dict[bytes, np.ndarray | None] = {}
        self._last: dict[bytes, np.ndarray | None] = {}

    def __call__(self, count: int, values: Mapping[Input, np.ndarray]) -> list[np.ndarray | None]:
        """Return the flux (cells, size, dim) at each point; None where a is not positive."""
        inputs = self._space.problem.variables.inputs
        draws = Draws(count, {z: values[z] for z in inputs if z in values})
        keys = [
            b"|".join(values[z][:, k].tobytes() if z in values else b"" for z in inputs)
            for k in range(count)
        ]
        known = self._kept | self._last
        new = np.flatnonzero([key not in known for key in keys])
        if len(new):
            for k, flux in zip(new, self._solver(draws[new]), strict=True):
                known[keys[k]] = None if flux is None else flux[self._order]
                if len(self._kept) < self._room:
                    self._kept[keys[k]] = known[keys[k]]
            self._last = {key: known[key] for key in keys}
        return [known[key] for key in keys]

    @cached_property
    def _solver(self) -> FluxSolver:
        return FluxSolver(self._space)


def _data_norms(space: SpatialSystem) -> np.ndarray:
    return np.array([np.linalg.norm(space.data.mean[name]) for name in sorted(space.problem.data)])


def _as_input(stored: RandomInput) -> Input:
    """Return a new input for one that a file describes."""
    law = stored.law
    if isinstance(law, TransformedLaw):
        law = Law(law.distribution, law.moments)
    return Input(mean=0, law=law, num_terms=len(stored.variables), name=stored.name)
