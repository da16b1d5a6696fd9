"""The goals as linear functionals of a discrete solution."""

from collections.abc import Sequence
from typing import assert_never

import numpy as np

from ...galerkin.balance.outflow import Outflow
from ...galerkin.loads import without_loads
from ...galerkin.symbols import FormData
from ...galerkin.system import SpatialSystem
from ...mesh import simplex
from ...mesh.location import locate
from ...parallel import together, total
from ...problem.weights import weight_moments
from ..modes import Modes
from .definitions import Flux, Integral, Linear, PointValue
from .missed_layers import MissedLayers


class Functionals:
    """Some goals on one mesh, at one degree. Everything is collective.

    Attributes:
        loads: The right-hand sides of their adjoint problems, (goals, owned cells, size). That of
            a flux holds the mean data.
    """

    def __init__(self, goals: Sequence[Linear], space: SpatialSystem) -> None:
        root = space.mesh.root
        self._goals = goals
        self._space = space
        self.is_flux = np.array([isinstance(goal, Flux) for goal in goals])
        self._facets = np.zeros((np.count_nonzero(root.exterior), len(goals)))
        self._boundaries: dict[int, np.ndarray] = {}  # Of the fluxes, by their positions.
        self.loads = np.empty((len(goals), *space.shape))
        for k, goal in enumerate(goals):
            match goal:
                case PointValue():
                    self.loads[k] = _at_point(space, goal)
                case Integral(weight, where):
                    self.loads[k] = weight_moments(space.mesh, space.degree, weight, where)
                case Flux(where):
                    with together(space.mesh.comm):
                        chosen = root.boundary(where, "target: where")
                    self._facets[:, k] = chosen[root.exterior]
                    self.loads[k] = _through(space, chosen, space.scheme | space.data.mean)
                    self._boundaries[k] = chosen
                case _:
                    assert_never(goal)

    @property
    def need_outflow(self) -> bool:
        """Whether a flux is among them."""
        return bool(self.is_flux.any())

    def __call__(self, values: np.ndarray, outflow: np.ndarray | None) -> np.ndarray:
        """Return the goals (rows, goals) of functions (rows, owned cells, size) and outflows."""
        found = self.linearised(values)
        return found if outflow is None else np.where(self.is_flux, outflow @ self._facets, found)

    def loads_for(self, data: FormData) -> np.ndarray:
        """Return the `loads` with the data of one realisation in the place of the mean."""
        loads = self.loads.copy()
        for k, chosen in self._boundaries.items():
            loads[k] = _through(self._space, chosen, data)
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
        for k, goal in enumerate(self._goals):
            if isinstance(goal, PointValue):
                seen = layers.at(np.array(goal.point[: self._space.mesh.dim]))
            elif isinstance(goal, Integral):
                seen = layers.tested(self.loads[k])
            else:
                seen = layers.through(self._boundaries[k])
            missed.append(np.maximum(np.abs(seen), np.abs(layers.carried(adjoints[k]))))
        return np.stack(missed, axis=1)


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


def _through(space: SpatialSystem, chosen: np.ndarray, data: FormData) -> np.ndarray:
    """Return the flux of each basis function through the facets of the first mesh in a mask."""
    facets = space.mesh.facets
    inside = space.mesh.inherit(chosen, False)[facets.boundary]
    outflow = Outflow(space)
    unloaded = without_loads(data)
    load = np.zeros(space.shape)
    for column, unit in zip(load.T, np.eye(space.shape[1]), strict=True):
        flux = outflow.of(unloaded, np.broadcast_to(unit, space.shape))
        np.add.at(column, facets.cell[facets.boundary], inside * flux)
    return load
