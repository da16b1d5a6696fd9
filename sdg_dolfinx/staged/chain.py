"""Flow and plume by the Galerkin method, with the errors of both counted.

The flows are solved in energy, and the plume starts from their mesh. Once the plume meets its
target, solves of the whole chain at given ξ and one more degree show the total error. If that is
too large, the flows are solved again to a tighter tolerance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..adapt.history import empty
from ..adapt.loop import steps
from ..adapt.methods.galerkin_method import Galerkin
from ..adapt.step import Continued, Converged, Settings, Step, Stopped
from ..chaos.polynomials import Chaos
from ..estimators.budget import Budget, Part, Tolerance
from ..estimators.field_budget import FieldBudget
from ..estimators.goals.goal_budget import GoalBudget
from ..estimators.goals.goal_set import GoalSet
from ..fields.numbering import compact
from ..flux.flow import Flow, whole_flux
from ..flux.flux_modes import FluxOptions
from ..flux.relocated import RelocatedFlux
from ..galerkin.approximation import Approximation, first_approximation
from ..mesh.refined import RefinedMesh
from ..multilevel.polynomial_check import Surrogate
from ..multilevel.samples.level import Job
from ..problem.equation import ConvectionDiffusion, read_stage, with_data
from ..problem.fluxes.unsolved_flux import UnsolvedFlux
from ..problem.fluxes.whole_flux import FluxField
from ..problem.stages.model import Model, read_model
from ..targets.field_target import FieldTarget, is_energy
from .galerkin_in_time import EstimateInTime, GalerkinInTime

TIGHTENING = 4  # Of the flows' tolerance in each round, ...
ROUNDS = 6  # ... of which there are so many at most.


def chain_steps(
    problem: ConvectionDiffusion,
    job: Job,
    settings: Settings,
    history: np.recarray,
    method_for: Callable[[Model], Galerkin],
) -> Iterator[Step]:
    """Yield the steps of the plume, each with the last steps of its flows (collective)."""
    for tightenings in range(ROUNDS):
        rtol = job.rtol / TIGHTENING**tightenings
        flows = _Flows.solved(job, settings, rtol)
        model = read_model(with_data(problem, flows.fluxes), job.model.times)
        model = model.changed(variables=job.model.variables)
        method = method_for(model)
        start = first_approximation(model.last, None, job.options, flows.mesh_for(model))
        for step in steps(method, start, history):
            history = step.history
            step = replace(step, flows=flows.steps)
            if isinstance(step.outcome, Converged):
                step = _checked(step, job, settings, method)
                if isinstance(step.outcome, Continued) and (
                    flows.failure or tightenings == ROUNDS - 1
                ):
                    cause = flows.failure or "a tighter tolerance for it did not help"
                    step = replace(step, outcome=Stopped(f"the flow's error is too large: {cause}"))
            history = step.history
            yield step
        if not isinstance(step.outcome, Continued):
            return


@dataclass(frozen=True, eq=False)
class _Flows:
    """The last step of each flow, in order, and its flux."""

    steps: tuple[Step, ...]
    fluxes: dict[UnsolvedFlux, FluxField]

    @classmethod
    def solved(cls, job: Job, settings: Settings, rtol: float) -> "_Flows":
        found = cls((), {})
        own = replace(settings, target=FieldTarget("energy", Tolerance(rtol)))
        for flux in job.model.flows:
            flow = read_stage(with_data(flux.problem, found.fluxes))
            mesh = found.mesh_for(Model({}, flow, None, flow.variables))
            start = first_approximation(flow, None, job.options, mesh)
            for last in steps(Galerkin(own), start, empty()):
                u, budget = last.estimate.approximation, last.estimate.budget
            assert isinstance(budget, FieldBudget)
            limits = FluxOptions(rtol, settings.max_dofs, settings.seed)
            whole = whole_flux(Flow.of(u, limits), u.space.mesh, u.space.degree, budget.error)
            if not is_energy(settings.target):  # The check measures moments alone.
                whole = replace(whole, caveat="")
            datum = FluxField(partial(RelocatedFlux.of, whole, flow.root), bool(whole.sources))
            found = cls((*found.steps, last), found.fluxes | {flux: datum})
        return found

    @property
    def failure(self) -> str:
        """Why a flow has missed its tolerance, if one has."""
        return next((s.outcome.reason for s in self.steps if isinstance(s.outcome, Stopped)), "")

    def mesh_for(self, model: Model) -> RefinedMesh | None:
        """Return the mesh of the last flow, under the tags of the next stage."""
        if not self.steps:
            return None
        return self.steps[-1].estimate.approximation.space.mesh.with_root(model.last.root)


def _checked(step: Step, job: Job, settings: Settings, method: Galerkin) -> Step:
    """Return a step with the error that solves of the whole chain show."""
    estimate = step.estimate
    if isinstance(estimate, EstimateInTime):
        assert isinstance(method, GalerkinInTime)
        surrogate = method.surrogate(estimate, job, extra_degree=1)
    else:
        surrogate = _steady_surrogate(estimate.approximation, job, settings)
    seen, solves = surrogate.errors(lambda errors: _excess(_raised(estimate.budget, errors)))
    budget = _raised(estimate.budget, seen)
    history = step.history.copy()
    history.solves[-1] += solves
    for name, value in budget.columns().items():
        history[name][-1] = value
    step = replace(step, estimate=replace(estimate, budget=budget), history=history)
    if _excess(budget) <= 1:
        return step
    return replace(step, outcome=Continued(None), remark="the flow's error is too large")


def _steady_surrogate(u: Approximation, job: Job, settings: Settings) -> Surrogate:
    fields, numbers = u.coefficients[None], np.empty((0, 0, 0))
    if isinstance(settings.target, GoalSet):
        fields, numbers = fields[:0], settings.target.modes(u)[:, None]
    chaos = Chaos(*compact(u.space.problem.variables, u.indices))
    return Surrogate(job, u.space, chaos, fields, numbers, settings.seed, extra_degree=1)


def _raised(budget: Budget, seen: np.ndarray) -> Budget:
    """Return a budget whose total is at least the errors (2, quantities, times)."""
    if isinstance(budget, FieldBudget):
        seen = np.r_[seen.ravel(), 0]
    elif isinstance(budget, GoalBudget):
        seen = seen[..., 0].copy()
        probabilities = {
            k: replace(found, spatial=max(found.spatial, seen[0, k]))
            for k, found in budget.probabilities.items()
        }
        seen[:, list(probabilities)] = 0
        budget = replace(budget, probabilities=probabilities)
    lacking = np.sqrt(np.fmax(seen**2 - budget.total**2, 0))
    parts = {**budget.parts, Part.FLOW: lacking}
    return replace(budget, parts=parts, total=np.fmax(budget.total, seen))


def _excess(budget: Budget) -> float:
    found = budget.probabilities.values() if isinstance(budget, GoalBudget) else ()
    allowed = budget.tolerance.allowed
    return max([budget.excess(), *(p.error / float(allowed(p.value)) for p in found if p.error)])
