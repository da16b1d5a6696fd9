"""The goals as functionals of a discrete solution, and the linear ones that stand for them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import assert_never

import numpy as np

from ...galerkin.approximation import Approximation
from ...galerkin.balance.accounts import Accounts
from ...galerkin.balance.ledger import Ledger
from ...galerkin.balance.outflow import Outflow, first_mesh_outflow
from ...galerkin.loads import without_loads
from ...galerkin.symbols import FormData
from ...galerkin.system import SpatialSystem
from ...mesh import simplex
from ...mesh.location import locate
from ...parallel import together, total
from ...problem.weights import weight_moments
from ..modes import Modes
from .averages import MixingCup, average_moments, chosen_sides, has_fixed_profile
from .definitions import Average, Flux, Integral, Maximum, Number, PointValue
from .missed_layers import MissedLayers
from .peaks import Peak
from .regressed import Rule


class Functionals:
    """Some goals on one mesh, at one degree. Everything is collective.

    Attributes:
        loads: The right-hand sides of their adjoint problems, (goals, owned cells, size). Those of
            a flux and of a mixing cup hold the mean data. That of a maximum is zero until `aim`.
    """

    def __init__(self, goals: Sequence[Number], space: SpatialSystem) -> None:
        mesh = space.mesh
        self._space = space
        self._accounts = Accounts(mesh.root)
        self.is_flux = np.array([isinstance(goal, Flux) for goal in goals])
        # Each of these is by the position of the goal.
        self._boundaries: dict[int, np.ndarray] = {}  # The sides of the fluxes.
        self._surfaces: dict[int, np.ndarray] = {}  # Those of the averages over facets.
        self._cups: dict[int, MixingCup] = {}  # Those whose weight is random.
        self._peaks: dict[int, Peak] = {}
        self._points: dict[int, np.ndarray] = {}  # Of the values and the maxima.
        self.loads = np.zeros((len(goals), *space.shape))
        for k, goal in enumerate(goals):
            match goal:
                case PointValue():
                    self.loads[k] = _at_point(space, goal)
                    self._points[k] = np.array(goal.point[: mesh.dim])
                case Integral(weight, where):
                    self.loads[k] = weight_moments(mesh, space.degree, weight, where)
                case Flux(where, out_of=out_of):
                    with together(mesh.comm):
                        self._boundaries[k] = self._accounts.through(where, out_of, "target: ")
                    self.loads[k] = self._through(k, space.scheme | space.data.mean)
                case Average():
                    self._add_average(k, goal)
                case Maximum(where):
                    self._peaks[k] = Peak(mesh, space.degree, where)
                case _:
                    assert_never(goal)

    @property
    def nonlinear(self) -> list[int]:
        """The positions of the goals whose modes are not those of a linear functional."""
        return [*self._cups, *self._peaks]

    @property
    def needs_outflow(self) -> bool:
        """Whether any goal is read off the fluxes."""
        return bool(self._boundaries or self._cups)

    def __call__(self, values: np.ndarray, outflow: np.ndarray) -> np.ndarray:
        """Return the goals (rows, goals) of solutions (rows, owned cells, size) and outflows."""
        found = self.linear(values, outflow)
        for k, cup in self._cups.items():
            found[:, k] = cup(outflow)
        for k, peak in self._peaks.items():
            found[:, k] = peak(values)
        return found

    def of(self, data: FormData, u: np.ndarray) -> np.ndarray:
        """Return the goals of one realisation of the data, and its solution."""
        outflow = np.empty(0)
        if self.needs_outflow:
            outflow = total(self._space.mesh.comm, self._ledger.of(data, u))
        return self(u[None], outflow[None])[0]

    def linear(self, values: np.ndarray, outflow: np.ndarray) -> np.ndarray:
        """Return the same for solutions or modes, with the `loads` for the `nonlinear` goals."""
        return self.with_fluxes(self.linearised(values), outflow)

    def with_fluxes(self, found: np.ndarray, outflow: np.ndarray) -> np.ndarray:
        """Put the fluxes of outflows (..., columns) among some goals (..., goals); return those."""
        for k, sides in self._boundaries.items():
            found[..., k] = outflow[..., self._accounts.columns[sides]].sum(axis=-1)
        return found

    def modes(
        self, values: np.ndarray, outflow: np.ndarray, rule: Callable[[], Rule]
    ) -> np.ndarray:
        """Return the modes of the goals from those of a solution; `rule` gives points for them."""
        found = self.linear(values, outflow)
        for k, cup in self._cups.items():
            found[:, k] = cup.modes(outflow, rule())
        for k, peak in self._peaks.items():
            found[:, k], _ = peak.modes(values, rule())
        return found

    def outflow(self, u: Approximation) -> np.ndarray:
        """Return as many columns of the outflow's modes as the goals need."""
        exterior = self._space.mesh.root.exterior
        if self._cups or any(sides[~exterior].any() for sides in self._boundaries.values()):
            return self._ledger.modes(u)
        return first_mesh_outflow(u) if self._boundaries else np.empty((len(u.indices), 0))

    def aim(self, solutions: np.ndarray) -> None:
        """Put the loads of the maxima where some solutions (rows, owned cells, size) have them."""
        for k, peak in self._peaks.items():
            self.loads[k], self._points[k] = peak.located(solutions)

    def loads_for(self, data: FormData, u: np.ndarray) -> np.ndarray:
        """Return the `loads` for one realisation of the data, and its solution."""
        loads = self.loads.copy()
        for k in self._boundaries:
            loads[k] = self._through(k, data)
        for k, cup in self._cups.items():
            loads[k] = self._ledger.cup_load(cup.carried, data)
        for k, peak in self._peaks.items():
            loads[k], _ = peak.located(u[None])
        return loads

    def linearised(self, values: np.ndarray) -> np.ndarray:
        """Return the products (rows, goals) of functions with the `loads`."""
        return total(self._space.mesh.comm, np.einsum("rck,gck->rg", values, self.loads))

    def summands(self, values: np.ndarray) -> np.ndarray:
        """Return the size of what is summed to give each goal of a function (owned, size)."""
        return total(self._space.mesh.comm, np.abs(values * self.loads).sum(axis=(1, 2)))

    def missed(self, u: Modes, adjoints: np.ndarray) -> np.ndarray:
        """Return the size of what missed layers add to each mode, (modes, goals, owned cells).

        `adjoints` are those of the goals' means, (goals, owned cells, size).
        """
        layers = MissedLayers(u)
        missed = []
        for k, load in enumerate(self.loads):
            if k in self._points:
                seen = layers.at(self._points[k])
            elif k in self._boundaries:
                seen = layers.through(self._boundaries[k])
            elif k in self._surfaces:
                seen = layers.on(self._surfaces[k], load)
            else:
                seen = layers.tested(load)
            missed.append(np.maximum(np.abs(seen), np.abs(layers.carried(adjoints[k]))))
        return np.stack(missed, axis=1)

    def _add_average(self, k: int, goal: Average) -> None:
        space = self._space
        root = space.mesh.root
        velocity = space.problem.data.get("velocity")
        self.loads[k] = average_moments(space.mesh, space.degree, goal, velocity)
        if goal.facets is not None:
            with together(space.mesh.comm):
                self._surfaces[k] = sides = chosen_sides(root, goal)
                if goal.is_cup and velocity and not has_fixed_profile(velocity, root, sides):
                    self._cups[k] = MixingCup.of(root, sides)

    def _through(self, k: int, data: FormData) -> np.ndarray:
        """Return one of the fluxes for each basis function."""
        sides = self._boundaries[k]
        return _through_boundary(self._space, sides, data) + self._ledger.inner_load(sides, data)

    @cached_property
    def _ledger(self) -> Ledger:
        return Ledger(self._space)


def _at_point(space: SpatialSystem, goal: PointValue) -> np.ndarray:
    mesh = space.mesh
    if len(goal.point) < mesh.dim or any(goal.point[mesh.dim :]):
        raise ValueError(f"target: the point {list(goal.point)} must have {mesh.dim} coordinates")
    location = locate(mesh, np.array([goal.point[: mesh.dim]]))
    (count,) = location.counts
    if not count:
        raise ValueError(f"target: the point {list(goal.point)} lies outside the mesh")
    load = np.zeros(space.shape)
    if len(location.cell):
        load[location.cell] = simplex.basis(space.degree, location.barycentric) / count
    return load


def _through_boundary(space: SpatialSystem, chosen: np.ndarray, data: FormData) -> np.ndarray:
    """Return the flux of each basis function through the first mesh's boundary in a mask."""
    facets = space.mesh.facets
    inside = space.mesh.inherit(chosen, False)[facets.boundary]
    outflow = Outflow(space)
    unloaded = without_loads(data)
    load = np.zeros(space.shape)
    for column, unit in zip(load.T, np.eye(space.shape[1]), strict=True):
        flux = outflow.of(unloaded, np.broadcast_to(unit, space.shape))
        np.add.at(column, facets.cell[facets.boundary], inside * flux)
    return load
