"""The Galerkin system on one index set, for any load: as it is, transposed or shifted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import checks
from ..chaos.indices import Index
from ..chaos.transformed_laws import TransformedLaw
from ..fields.variables import Variables
from ..linalg.blocks import Blocks
from ..linalg.failures import LinearSolveError, reason_name
from ..linalg.gmres import gmres
from ..linalg.kernels.copies import padded
from ..linalg.kronecker import KroneckerSum
from ..linalg.mean.mean_solver import MeanSolver
from ..linalg.preconditioner import SWEEPS, Preconditioner, colours, kronecker_factor
from ..linalg.sweeps import swept
from ..policy.solvers import SOLVERS
from .system import SpatialSystem


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """A = Σ G_i ⊗ K_i, on arrays (indices, owned cells, size). Every method is collective.

    Attributes:
        space: The mesh and the degree.
        indices: They need not be downward closed.
        operator: A.
        mean: K_0⁻¹.
    """

    space: SpatialSystem
    indices: Sequence[Index]
    operator: KroneckerSum
    mean: MeanSolver

    @classmethod
    def of(
        cls, space: SpatialSystem, indices: Sequence[Index], *, lazy: bool = False
    ) -> "LinearSystem":
        """Return that of a problem; a `lazy` one is for few products, and assembles less."""
        return cls(space, indices, space.operator(indices, lazy=lazy), space.mean_solver)

    @cached_property
    def transposed(self) -> "LinearSystem":
        """Aᵀ, the system of the adjoints."""
        return replace(self, operator=self.operator.transposed, mean=self.mean.transposed)

    def shifted(self, shift: float, mass: KroneckerSum) -> "LinearSystem":
        """Return A + shift M, for a mass whose first term is its mean. The scheme stays."""
        (G, K), *random = self.operator.terms
        (_, M), *random_mass = mass.terms
        assert isinstance(K, Blocks) and isinstance(M, Blocks)
        mean = K.plus(shift, M)
        terms = [(G, mean), *random, *((shift * own, M_i) for own, M_i in random_mass)]
        operator = KroneckerSum(self.space.mesh, terms)
        return replace(self, operator=operator, mean=MeanSolver(mean, self.space.options.petsc))

    def solve(
        self, load: np.ndarray, rtol: float, guess: np.ndarray | None = None
    ) -> tuple[np.ndarray, int]:
        """Return A⁻¹ load, and the iterations. A guess may lack the last modes and degrees."""
        u = np.zeros(load.shape) if guess is None else padded(guess, load.shape)
        options = self.space.options.petsc
        reason, iterations = gmres(self.operator, self._preconditioner, load, u, rtol, options)
        if reason < 0:
            options.warn_of_unused(self.space.mesh.comm)
            raise LinearSolveError(
                f"the linear solve failed with {reason_name(reason)} after {iterations} "
                "iterations; the data may be too uncertain for the mean to precondition them, the "
                "penalty too small, or petsc_options too strict"
            )
        return u, iterations

    def improve(
        self, load: np.ndarray, u: np.ndarray, allowed: Callable[[float], float]
    ) -> np.ndarray:
        """Return A⁻¹ load just well enough to show how it differs from a guess u.

        `allowed` gives the L² error to allow, from the L² norm of that difference's fluctuation.
        A few sweeps do when the data vary little; else GMRES finds two digits of the difference.
        """
        variables = self.space.problem.variables
        condition = max(conditioning(variables, self.indices), self.space.weakness(self.indices))
        if condition <= SOLVERS.swept_condition:
            v = swept(self.operator, self.mean, colours(self.indices), load, u, allowed)
            if v is not None:
                return v
        start = padded(u, load.shape)
        change, _ = self.solve(self.operator.add_to(load.copy(), start, -1.0), 1e-2 / condition)
        return np.add(start, change, out=change)

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        """That of the mean, with a stochastic factor if the data span decades."""
        with self.space.options.petsc.in_petsc({"pc_sweep": SWEEPS[0]}) as database:
            sweep = checks.choice("petsc_options['pc_sweep']", database["pc_sweep"], SWEEPS)
        factor = kronecker_factor(self.operator) if self.space.spans_decades(self.indices) else None
        masks = colours(self.indices, sweep if factor is None else "jacobi")
        return Preconditioner(self.operator, self.mean, masks, factor)


def conditioning(variables: Variables, indices: Sequence[Index]) -> float:
    """Return how far a residual that the mean preconditions may understate an error, roughly.

    High degrees reach far into the tails, where the data may be much smaller than their mean. They
    are also a sign of that, as they are only taken when the solution varies much.
    """
    powers = [index for index in indices if index and index[0] == index[-1]]
    degrees = {index[0]: len(index) for index in sorted(powers, key=len)}
    factors = [float(max(len(index) - 1, 1)) ** 2 for index in powers]
    for variable, degree in degrees.items():
        law = variables.law(variable)
        if isinstance(law, TransformedLaw):
            least = law.mean + law.std * np.linalg.eigvalsh(law.products(degree))[0]
            factors.append((law.mean - law.origin) / (least - law.origin))
    return min(max(factors, default=1.0), 1e6)  # Round-off lets no solve make up for more.
