"""Samples by the SIPG-upwind scheme, each with its own weights, penalty and factors."""

from collections.abc import Iterator
from functools import cached_property
from math import inf

from mpi4py import MPI

import numpy as np

from ...flux.raviart_thomas import Reconstruction
from ...galerkin import forms
from ...galerkin.data.scheme import own_scheme
from ...galerkin.loads import LOAD_DATA, without_loads
from ...galerkin.symbols import FormData
from ...linalg.blocks import Blocks
from ...linalg.kronecker import KroneckerSum
from ...linalg.mean.inner_ksp import INNER_RTOL
from ...linalg.mean.mean_solver import ONE_SOLVE, MeanSolver, factor_values
from ...mesh import simplex
from ...problem.checked import CheckedProblem
from ...problem.stages.model import Model
from ...sampling.matrices import ONE
from ...transient.indicators import ADJOINT_RTOL, missed_layers
from .batches import Batch
from .realiser import Fluxes
from .stage import Stage


class Discontinuous:
    """The `Scheme` of the product."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        mesh = stage.mesh
        size = stage.space.shape[1]
        products = factor_values(mesh.dim, mesh.num_cells, size) * size
        self.work = 2000 + stage.space.matrix_values / 20 + products / 1000

    @cached_property
    def reconstruction(self) -> Reconstruction:
        """Of the flux."""
        return Reconstruction(self.stage.space)

    def systems(self, batch: Batch, fluxes: Fluxes) -> Iterator["DiscontinuousSystem"]:
        """Yield one for each sample."""
        stage = self.stage
        random: dict[CheckedProblem, FormData] = {problem: {} for problem in stage.spaces}
        for problem, arrays in random.items():
            for name, datum in problem.data.items():
                if datum.inputs and (problem in (stage.problem, stage.state) or name in LOAD_DATA):
                    arrays |= stage.projected(problem, name, batch, fluxes)
        for k in range(batch.draws.count):
            data = {
                problem: stage.spaces[problem].data.mean | {n: v[k] for n, v in arrays.items()}
                for problem, arrays in random.items()
            }
            yield DiscontinuousSystem(self, data)


class DiscontinuousSystem:
    """The `Systems` of one sample, given the data of each of its stage's problems."""

    comm = MPI.COMM_SELF

    def __init__(self, scheme: Discontinuous, data: dict[CheckedProblem, FormData]) -> None:
        self._scheme = scheme
        self._stage = stage = scheme.stage
        self._space = space = stage.space
        self._data = data
        own = data[stage.problem]
        self.valid = (space.data.polynomials.least(own["diffusion"]) > 0).all(keepdims=True)
        if not self.valid:
            own = own | {"diffusion": space.data.mean["diffusion"]}
        selected = own_scheme(space.data, space.scheme, own, space.penalty)
        self._operator = without_loads(space.scheme | own | selected)
        self._matrix = space.assembled(self._operator)
        self._solvers: dict[float, MeanSolver] = {}
        self._steady_rtol = INNER_RTOL

    def transposed(self) -> "DiscontinuousSystem":
        """Return the system of the adjoints, whose steady solves may be rough."""
        adjoint = DiscontinuousSystem(self._scheme, self._data)
        adjoint._matrix = self._matrix.transposed
        adjoint._steady_rtol = ADJOINT_RTOL**2
        return adjoint

    def form_data(self, problem: CheckedProblem | None) -> FormData:
        """Return the operator's arrays with the load of a problem."""
        given = self._data[problem] if problem else {}
        return self._operator | {name: given[name] for name in LOAD_DATA if name in given}

    def stiffness(self, v: np.ndarray) -> np.ndarray:
        """Return K v."""
        return self._times(self._K, v)

    def mass(self, v: np.ndarray) -> np.ndarray:
        """Return M v."""
        return self._times(self._M, v)

    def solve(self, load: np.ndarray, shift: float) -> np.ndarray:
        """Return (K + shift M)⁻¹ load."""
        if shift not in self._solvers:
            matrix = self._matrix.plus(shift, self._mass) if shift else self._matrix
            solves = inf if shift else ONE_SOLVE
            self._solvers[shift] = MeanSolver(matrix, self._space.options.petsc, solves)
        u = np.empty((1, *self._space.shape))
        rtol = INNER_RTOL if shift else self._steady_rtol
        self._solvers[shift].solve(load.reshape(u.shape), u, np.arange(1), rtol)
        return u.reshape(1, -1)

    def load(self, problem: CheckedProblem) -> np.ndarray:
        """Return the load of one of the stage's problems."""
        assembler = self._stage.spaces[problem].assembler(forms.load)
        return assembler.vector(self.form_data(problem)).reshape(1, -1)

    def initial(self) -> np.ndarray:
        """Return u(0)."""
        return self._state["source"].reshape(1, -1)

    def ones(self) -> np.ndarray:
        """Return the function 1."""
        one = np.zeros(self._space.shape)
        one[:, 0] = 1 / simplex.constant_value(self._space.mesh.dim)
        return one.reshape(1, -1)

    def coefficients(self, functions: np.ndarray) -> np.ndarray:
        """Return functions by cell."""
        return functions.reshape(*functions.shape[:2], *self._space.shape)

    def outflow(self, functions: np.ndarray, problem: CheckedProblem | None) -> np.ndarray:
        """Return the columns of `Accounts`."""
        ledger = self._stage.ledgers[problem or self._stage.problem]
        data = self.form_data(problem)
        (rows,) = self.coefficients(functions)
        return np.array([[ledger.of(data, u, flows=problem is not None) for u in rows]])

    def flux(self, u: np.ndarray) -> np.ndarray:
        """Return the Raviart-Thomas field of the numerical flux."""
        data = self.form_data(self._stage.problem)
        return self._scheme.reconstruction.of_realisation(data, u.reshape(self._space.shape))[None]

    def missed_layers(self, model: Model, values: np.ndarray) -> np.ndarray:
        """Return their squared norms (times, cells) for the solution at the times of a model."""
        facets = self._space.mesh.facets
        zero = np.zeros((len(facets.cell[facets.boundary]), values.shape[-1]))
        times = np.zeros(1) if model.times is None else model.times
        g = model.in_time(times, lambda problem: self._data[problem].get("dirichlet", zero))
        found = missed_layers(self._space, self._operator, values, g)
        return found if model.times is None else found * (times > 0)[:, None]

    @property
    def _state(self) -> FormData:
        assert self._stage.state
        return self._data[self._stage.state]

    @cached_property
    def _mass(self) -> Blocks:
        return self._space.assembled({"reaction": self._state["reaction"]}, frozenset({"reaction"}))

    @cached_property
    def _K(self) -> KroneckerSum:  # noqa: N802
        return KroneckerSum(self._space.mesh, [(ONE, self._matrix)])

    @cached_property
    def _M(self) -> KroneckerSum:  # noqa: N802
        return KroneckerSum(self._space.mesh, [(ONE, self._mass)])

    def _times(self, operator: KroneckerSum, v: np.ndarray) -> np.ndarray:
        shape = (1, *self._space.shape)
        return operator.add_to(np.zeros(shape), v.reshape(shape)).reshape(1, -1)
