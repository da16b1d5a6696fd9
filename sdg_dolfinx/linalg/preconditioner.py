"""Mean-based preconditioners: block Jacobi, and block Gauss-Seidel in two colours."""

from collections.abc import Sequence

import numpy as np

from ..chaos.indices import Index
from .kronecker import KroneckerSum
from .mean_solver import MeanSolver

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


class Preconditioner:
    """One sweep from zero, with K_0 in the place of every diagonal block."""

    def __init__(self, operator: KroneckerSum, mean: MeanSolver, masks: list[np.ndarray]) -> None:
        self.mean = mean
        self._first, *later = masks
        self._later = [(mask, operator.part(mask, self._first)) for mask in later]

    def __call__(self, residual: np.ndarray, out: np.ndarray) -> None:
        """Write the preconditioned residual into `out` (collective)."""
        self.mean.solve(residual, out, np.flatnonzero(self._first))
        for mask, coupling in self._later:
            for mode in np.flatnonzero(mask):
                out[mode] = residual[mode]
            coupling.add_to(out, out, scale=-1.0)
            self.mean.solve(out, out, np.flatnonzero(mask))
