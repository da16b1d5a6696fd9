"""Eliminates the modes of odd degree, where they meet one another through no G_i.

That is so under symmetric laws. Most modes of a rough field are odd, so the Krylov vectors shrink
to a small part of the solution, and an iteration gains as much as with the sweep in two colours.
"""

import numpy as np

from .kronecker import KroneckerSum
from .mean.mean_solver import MeanSolver


class Schur:
    """A_ee - A_eo K_0⁻¹ A_oe on the even modes. Every method is collective.

    Args:
        operator: A, whose block on the odd modes is I ⊗ K_0.
        mean: K_0⁻¹, exactly.
        is_odd: A mask of the modes.
        u: All the modes, (modes, owned cells, size). It serves as work space too.
    """

    def __init__(
        self, operator: KroneckerSum, mean: MeanSolver, is_odd: np.ndarray, u: np.ndarray
    ) -> None:
        self.mesh = operator.mesh
        self._mean = mean
        self._u = u
        self._odd = np.flatnonzero(is_odd)
        self._even = np.flatnonzero(~is_odd)
        self._to_odd = operator.part(is_odd, ~is_odd)
        self._to_even = operator.rows(~is_odd)

    def residual(self, load: np.ndarray) -> np.ndarray:
        """Return the even modes of that of `u`."""
        return self._to_even.add_to(load[self._even], self._u, -1.0)

    def complete(self, even: np.ndarray, load: np.ndarray | None) -> None:
        """Give `u` some even modes, and the odd ones that solve their equations."""
        u = self._u
        u[self._even] = even
        for mode in self._odd:
            u[mode] = 0 if load is None else load[mode]
        self._to_odd.add_to(u, u, -1.0)
        self._mean.solve(u, u, self._odd)

    def add_to(self, out: np.ndarray, even: np.ndarray, scale: float = 1.0) -> np.ndarray:
        """Add `scale` times the product with even modes to `out`, and return that."""
        self.complete(even, None)
        return self._to_even.add_to(out, self._u, scale)
