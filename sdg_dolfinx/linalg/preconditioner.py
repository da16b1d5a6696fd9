"""Mean-based preconditioners: block Jacobi, block Gauss-Seidel in two colours, and G ⊗ K_0."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from ..chaos.indices import Index
from ..parallel import total
from ..policy.solvers import SOLVERS
from .blocks import Blocks
from .kronecker import KroneckerSum
from .mean.inner_iteration import ROUGH_RTOL
from .mean.mean_solver import MeanSolver
from .sparse_entries import row_numbers

SWEEPS = ("gauss_seidel", "jacobi")


def colours(indices: Sequence[Index], sweep: str = "gauss_seidel") -> list[np.ndarray]:
    """Return masks of the modes that are solved together, in turn.

    Under a symmetric law, G_i couples even total degrees with odd ones only. Then a sweep over
    the two does the work of two Jacobi steps, for the same solves with K_0.
    """
    odd = np.array([len(index) % 2 == 1 for index in indices])
    if sweep == "gauss_seidel" and odd.any():
        return [~odd, odd]
    return [np.ones(len(indices), dtype=bool)]


def kronecker_factor(operator: KroneckerSum) -> np.ndarray | None:
    """Return G⁻¹ for a G ⊗ K_0 near the operator (Ullmann, 2010), if that pays (collective).

    Each K_i counts by its Rayleigh quotient with a rough function, so G is positive if the
    operator is. The first term must be the mean.
    """
    mesh = operator.mesh
    G_0, K_0 = operator.terms[0]
    # Indices: beyond, the dense inverse of G costs more than the solves with K_0.
    most_factored = 1500
    if not 1 < G_0.shape[0] <= most_factored:
        return None
    assert isinstance(K_0, Blocks)
    rough = np.ones((1, mesh.num_owned, K_0.pattern.size))
    shape = (len(operator.terms), 1)
    images = KroneckerSum(
        mesh,
        [(csr_array(([1.0], ([i], [0])), shape), K) for i, (_, K) in enumerate(operator.terms)],
    ).add_to(np.zeros((shape[0], *rough.shape[1:])), rough)
    quotients = total(mesh.comm, images.sum(axis=(1, 2)))
    G = np.zeros(G_0.shape)
    for quotient, (G_i, _) in zip(quotients, operator.terms, strict=True):
        G[row_numbers(G_i), G_i.indices] += quotient / quotients[0] * G_i.data
    if not np.isfinite(G).all():
        return None
    values, vectors = np.linalg.eigh(G)
    if not 0 < SOLVERS.factor_condition * values[0] < values[-1]:
        return None
    return (vectors / values) @ vectors.T


class Preconditioner:
    """One sweep from zero, with K_0 in the place of every diagonal block.

    A `kronecker_factor` then multiplies the modes.
    """

    def __init__(
        self,
        operator: KroneckerSum,
        mean: MeanSolver,
        masks: list[np.ndarray],
        factor: np.ndarray | None = None,
    ) -> None:
        self.mean = mean
        self._operator = operator
        self._factor = factor
        self._masks = masks
        self._first, *later = masks
        self._later = [(mask, operator.part(mask, self._first)) for mask in later]

    def on_one_colour(self, count: int) -> "Preconditioner":
        """Return K_0⁻¹ alone, for some number of modes."""
        return Preconditioner(self._operator, self.mean, [np.ones(count, dtype=bool)])

    @property
    def eliminable(self) -> np.ndarray | None:
        """The mask of the second colour, if the sweep solves exactly for those modes."""
        if len(self._masks) == 1 or not self.mean.exact:
            return None
        return self._masks[1] if self._operator.is_mean_on(self._masks[1]) else None

    def __call__(self, residual: np.ndarray, out: np.ndarray) -> None:
        """Write the preconditioned residual into `out` (collective)."""
        self.mean.solve(residual, out, np.flatnonzero(self._first), ROUGH_RTOL)
        for mask, coupling in self._later:
            for mode in np.flatnonzero(mask):
                out[mode] = residual[mode]
            coupling.add_to(out, out, scale=-1.0)
            self.mean.solve(out, out, np.flatnonzero(mask), ROUGH_RTOL)
        if self._factor is not None:
            out[:] = np.tensordot(self._factor, out, 1)
