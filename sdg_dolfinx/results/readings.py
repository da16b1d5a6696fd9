"""Averages, maxima and fluxes of a solution, as quantities."""

import warnings
from typing import Any, Protocol

import numpy as np

from ..adapt.step import ConvergenceWarning
from ..estimators.goals.averages import (
    NO_FLOW,
    STAGNANT,
    MixingCup,
    average_moments,
    chosen_sides,
    has_fixed_profile,
)
from ..estimators.goals.definitions import Average
from ..estimators.goals.peaks import Peak
from ..estimators.goals.regressed import Rule
from ..flux.flow import Flow
from ..galerkin.balance.accounts import Accounts
from ..mesh.refined import RefinedMesh
from ..parallel import together, total
from ..policy.machine import RESOLVED
from .basis import Basis
from .quantity import Quantity
from .samples import Samples

AFAR = 0.01  # Of the size of the whole solution: what its error adds to that of a small part.
MISSED = 0.02  # Of the variance of a maximum: its deviation then lacks the default tolerance.


class Modal(Protocol):
    """What is read of a `Result`, which describes it."""

    @property
    def refined_mesh(self) -> RefinedMesh: ...  # noqa: D102
    @property
    def degree(self) -> int: ...  # noqa: D102
    @property
    def coefficients(self) -> np.ndarray: ...  # noqa: D102
    @property
    def outflow(self) -> np.ndarray: ...  # noqa: D102
    @property
    def basis(self) -> Basis: ...  # noqa: D102
    @property
    def flux_source(self) -> Any: ...  # noqa: D102
    @property
    def storing(self) -> np.ndarray | None: ...  # noqa: D102


def average_of(solution: Modal, goal: Average) -> Quantity:
    """Return an average (collective)."""
    mesh = solution.refined_mesh
    velocity = None
    if goal.is_cup:
        with together(mesh.comm):
            sides = chosen_sides(mesh.root, goal)
            if not isinstance(solution.flux_source, Flow):  # It was loaded.
                return _mixing_cup(solution, sides)
            velocity = solution.flux_source.problem.data.get("velocity")
            if velocity and not has_fixed_profile(velocity, mesh.root, sides):
                return _mixing_cup(solution, sides)
    tested = average_moments(mesh, solution.degree, goal, velocity)
    modes = np.einsum("mck,ck->m", solution.coefficients, tested)
    scale = np.abs(solution.coefficients[0] * tested).sum()
    return Quantity(total(mesh.comm, modes), solution.basis, np.array(total(mesh.comm, scale)))


def maximum_of(solution: Modal, where: Any) -> Quantity:
    """Return the greatest value of each realisation in the cells with some tags (collective)."""
    rule = rule_of(solution.basis)
    peak = Peak(solution.refined_mesh, solution.degree, where)
    modes, values = peak.modes(solution.coefficients, rule)
    missed = rule.weights @ (values - rule.table @ modes) ** 2
    variance = missed + modes[1:] @ modes[1:]
    if missed > MISSED * variance + (RESOLVED * modes[0]) ** 2:
        warnings.warn(
            f"maximum: its place moves with the inputs, and the modes of this solution miss "
            f"{missed / variance:.1%} of its variance; solve with target=Maximum(...)",
            ConvergenceWarning,
            stacklevel=3,
        )
    return Quantity(modes, solution.basis, np.abs(modes[:1]).reshape(()))


def flux_of(solution: Modal, where: Any, out_of: Any) -> Quantity:
    """Return the flux through some facets."""
    accounts = Accounts(solution.refined_mesh.root)
    return summed(solution, accounts.columns[accounts.through(where, out_of)], "out_of")


def summed(solution: Modal, columns: np.ndarray, argument: str) -> Quantity:
    """Return the sum of some columns of the outflow, unless the solution's file lacked them."""
    outflow = solution.outflow
    if columns.max(initial=0) >= outflow.shape[1]:
        raise ValueError(
            f"{argument}: the file is of an earlier release, and lacks it; solve again"
        )
    sizes = np.linalg.norm(outflow, axis=0)
    on_boundary = sizes[: np.count_nonzero(solution.refined_mesh.root.exterior)]
    scale = sizes[columns].sum() + AFAR * on_boundary.sum()
    return Quantity(outflow[:, columns].sum(axis=1), solution.basis, np.array(scale))


def rule_of(basis: Basis) -> Rule:
    """Return the samples of a basis, or evenly spread points for its polynomials."""
    if isinstance(basis, Samples):
        return Rule(basis.table, basis.weights)
    return Rule.of_chaos(basis.chaos)


def _mixing_cup(solution: Modal, sides: np.ndarray) -> Quantity:
    root = solution.refined_mesh.root
    cup = MixingCup.of(root, sides)
    mean = solution.outflow[0]
    flows = mean[Accounts(root).flows]
    if not len(flows):
        raise ValueError(f"{NO_FLOW}: the solution has no velocity, or is of an earlier release")
    if mean[cup.flows].sum() <= STAGNANT * flows.sum():
        raise ValueError(NO_FLOW)
    modes = cup.modes(solution.outflow, rule_of(solution.basis))
    return Quantity(modes, solution.basis, np.abs(modes[:1]).reshape(()))
