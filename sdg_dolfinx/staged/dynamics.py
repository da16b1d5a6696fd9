"""The Galerkin system of a problem in time. Everything is collective."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cache, cached_property

import numpy as np

from ..chaos.indices import IndexSet
from ..estimators.modes import dirichlet_values
from ..galerkin.approximation import Approximation
from ..galerkin.balance.ledger import Ledger
from ..galerkin.linear_system import LinearSystem
from ..galerkin.loads import load_on
from ..galerkin.system import SpatialSystem
from ..linalg.kronecker import KroneckerSum
from ..mesh import simplex
from ..parallel import total
from ..policy.machine import batches
from ..problem.checked import CheckedProblem
from ..problem.stages.model import Model
from ..transient.indicators import missed_layers
from ..transient.motion import Motion

KRYLOV_RTOL = 1e-7  # Of a solve. It gives only a direction, so its error costs vectors at worst.

type Spaces = dict[CheckedProblem, SpatialSystem]


def spaces_of(model: Model, space: SpatialSystem) -> Spaces:
    """Return those of all a model's problems, given that of its last stage."""
    others = model.problems[len(model.stages) :]
    return {model.last: space} | {p: SpatialSystem(p, space.mesh, space.options) for p in others}


class GalerkinDynamics:
    """The `Dynamics` on one mesh, degree and index set. Its vectors hold all the modes."""

    def __init__(self, model: Model, spaces: Spaces, indices: IndexSet) -> None:
        assert model.evolution
        self.spaces = spaces
        self.space = space = spaces[model.last]
        self.indices = indices
        self.comm = space.mesh.comm
        self.shape = (len(indices), *space.shape)
        self.iterations = 0
        self._state = spaces[model.evolution.state]
        self._system = LinearSystem.of(space, indices.sparse)
        self._shifted: dict[float, LinearSystem] = {}
        G = self._state.couplings(indices.sparse)
        terms = [
            (G[index], space.assembled({"reaction": mode["reaction"]}, frozenset({"reaction"})))
            for index, mode in self._state.data_modes(G).items()
            if "reaction" in mode
        ]
        self._mass = KroneckerSum(space.mesh, terms)

    def transposed(self) -> "GalerkinDynamics":
        """Return that of the adjoints."""
        adjoint = copy(self)
        adjoint._system = self._system.transposed
        adjoint._shifted = {}
        return adjoint

    def stiffness(self, v: np.ndarray) -> np.ndarray:
        """Return K v."""
        return self._times(self._system.operator, v)

    def mass(self, v: np.ndarray) -> np.ndarray:
        """Return M v."""
        return self._times(self._mass, v)

    def solve(self, load: np.ndarray, shift: float) -> np.ndarray:
        """Return (K + shift M)⁻¹ load."""
        if shift not in self._shifted:
            self._shifted[shift] = self._system.shifted(shift, self._mass)
        u, iterations = self._shifted[shift].solve(load.reshape(self.shape), KRYLOV_RTOL)
        self.iterations = max(self.iterations, iterations)
        return u.reshape(1, -1)

    def load(self, problem: CheckedProblem) -> np.ndarray:
        """Return the load of one of the model's problems."""
        return load_on(self.spaces[problem], self.indices.sparse).reshape(1, -1)

    def initial(self) -> np.ndarray:
        """Return the projection of u(0)."""
        mesh = self.space.mesh
        tested = load_on(self._state, self.indices.sparse)
        return (tested / mesh.determinants[: mesh.num_owned, None]).reshape(1, -1)

    def ones(self) -> np.ndarray:
        """Return the function 1."""
        one = np.zeros(self.shape)
        one[0, :, 0] = 1 / simplex.constant_value(self.space.mesh.dim)
        return one.reshape(1, -1)

    def _times(self, operator: KroneckerSum, v: np.ndarray) -> np.ndarray:
        return operator.add_to(np.zeros(self.shape), v.reshape(self.shape)).reshape(1, -1)


class ChaosInTime:
    """The solution of some dynamics. Its modes at a time are given by coordinates (times, size)."""

    def __init__(self, model: Model, dynamics: GalerkinDynamics, rtol: float) -> None:
        assert model.evolution
        self.times = model.evolution.times
        self.dynamics = dynamics
        self.motion = Motion(model, dynamics, rtol)
        self._model = model

    def at(self, times: np.ndarray, *, earlier: bool = False) -> np.ndarray:
        """Return the coordinates; if `earlier`, those of a smaller Krylov space."""
        return self.motion.at(times, earlier=earlier)[0]

    def modes(self, coordinates: np.ndarray) -> Iterator[np.ndarray]:
        """Yield (indices, owned cells, size) for each time."""
        (basis,) = self.motion.basis
        for rows in batches(len(coordinates), basis.shape[1]):
            found = coordinates[rows] @ basis
            yield from found.reshape(len(found), *self.dynamics.shape)

    def outflow(self, times: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """Return the columns of `Accounts`, (times, indices, columns)."""
        found = self._outflow(times, coordinates[None])
        return found.reshape(len(times), len(self.dynamics.indices), -1)

    def missed_layers(self, in_energy: bool) -> np.ndarray:
        """Return their squared norms in the mean and in the fluctuation, (2, times, owned cells).

        Those in energy are both in the first row.
        """
        spaces, indices = self.dynamics.spaces, self.dynamics.indices.sparse
        space = self.dynamics.space
        given = cache(lambda problem: dirichlet_values(spaces[problem], indices))
        found = np.zeros((2, len(self.times), space.shape[0]))
        for k, u in enumerate(self.modes(self.at(self.times))):
            (g,) = self._model.in_time(self.times[k : k + 1], given)
            squares = missed_layers(space, space.data.mean, u, g, in_energy=in_energy)
            found[0, k] = squares[0]
            found[0 if in_energy else 1, k] += squares[1:].sum(axis=0)
        return found * (self.times > 0)[:, None]

    def storing(self, times: np.ndarray) -> np.ndarray:
        """Return the modes of ∫ s ∂u/∂t, (times, indices)."""
        dynamics = self.dynamics
        one = dynamics.ones().reshape(dynamics.shape)[0]
        masses = [dynamics.mass(v).reshape(dynamics.shape) for v in self.motion.basis[0]]
        held = total(dynamics.comm, [np.tensordot(mass, one, 2) for mass in masses])
        return self.motion.rates(times)[0] @ held

    @cached_property
    def _outflow(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        dynamics = self.dynamics
        ledger_of = cache(Ledger)

        def columns(problem: CheckedProblem, v: np.ndarray) -> np.ndarray:
            space = dynamics.spaces[problem]
            u = Approximation(space, dynamics.indices, v.reshape(dynamics.shape))
            return ledger_of(space).modes(u, is_steady=False).reshape(1, 1, -1)

        last = self._model.last
        nothing = np.zeros(dynamics.shape)
        return self.motion.outflow(
            lambda basis: np.hstack([columns(last, v) for v in basis[0]]) - columns(last, nothing),
            lambda problem: columns(problem, nothing),
        )
