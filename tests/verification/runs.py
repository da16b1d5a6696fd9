"""Runs of the adaptive solver, with the true errors beside the estimated ones."""

import warnings
from dataclasses import astuple, dataclass
from functools import cache

import numpy as np

import sdg_dolfinx as sdg
from sdg_dolfinx.estimators.field_budget import Error

from .cases import CASES
from .measure import true_error

TARGETS = ("moments", "energy")
TOLERANCES = (1e-1, 3e-2, 1e-2)
# Unknowns that take seconds. Runs for the energy spend more of them on cells, which cost more.
BUDGETS = {"moments": 200_000, "energy": 100_000}
OVERSHOOT = 1.25  # Of the tolerance: the largest true error of a run that has converged.
EFFECTIVITIES = {"mean": (0.7, 1.5), "std": (0.7, 1.5), "energy": (0.8, 1.25)}


@dataclass(frozen=True)
class Step:
    cells: int
    indices: int
    dofs: int
    estimated: Error
    true: Error

    @property
    def effectivity(self):
        return Error(*np.divide(astuple(self.estimated), astuple(self.true)).tolist())

    @property
    def misses(self):
        """The effectivities that are out of their ranges."""
        found = {name: getattr(self.effectivity, name) for name in EFFECTIVITIES}
        return {
            name: found[name]
            for name, (low, high) in EFFECTIVITIES.items()
            if not low <= found[name] <= high
        }


@dataclass(frozen=True)
class Run:
    target: str
    rtol: float
    converged: bool
    reason: str
    steps: list[Step]

    @property
    def achieved(self):
        """The true error that the target speaks of, over the tolerance."""
        true = self.steps[-1].true
        return (true.energy if self.target == "energy" else max(true.mean, true.std)) / self.rtol

    @property
    def stopped_falsely(self):
        return self.converged and not self.achieved <= OVERSHOOT


@cache
def truth_of(name, finer=False):
    return CASES[name].truth(int(finer))


def run(name, target, rtol, *, max_dofs=None, every_step=False, finer=False, **options):
    """Solve a case as a user would, and measure the last step or every one."""
    case, steps = CASES[name], []
    problem, max_dofs = case.problem(), max_dofs or BUDGETS[target]

    def measure(solution):
        true = true_error(problem, solution, truth_of(name, finer), case.mean, case.angle)
        sizes = solution.refined_mesh.num_cells, len(solution.indices), solution.num_dofs
        steps.append(Step(*sizes, solution.error, true))

    options |= {"degree": case.degree, "target": target, "rtol": rtol, "max_dofs": max_dofs}
    options |= {
        "method": "galerkin",
        "progress": False,
        "callback": measure if every_step else None,
    }
    with warnings.catch_warnings(action="ignore", category=sdg.ConvergenceWarning):
        solution = sdg.solve(problem, **options)
    if not every_step:
        measure(solution)
    return Run(target, rtol, solution.converged, solution.reason, steps)


def tightening(name, target, **options):
    """Return a run for each tolerance in turn, up to the first that exhausts the budget."""
    runs = []
    for rtol in TOLERANCES:
        runs.append(run(name, target, rtol, **options))
        if not runs[-1].converged:
            break
    return runs
