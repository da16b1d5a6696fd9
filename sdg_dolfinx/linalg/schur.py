"""Eliminates the modes of odd degree, where they meet one another through no G_i.

That is so under symmetric laws. Most modes of a rough field are odd, so the Krylov vectors shrink
to a small part of the solution, and an iteration gains as much as with the sweep in two colours.
"""

import numpy as np

from ..parallel import total
from .kronecker import KroneckerSum
from .mean_solver import MeanSolver


class Schur:
    """A_ee - A_eo K_0⁻¹ A_oe on the even modes. Every method is collective.

    Args:
        operator: A, whose block on the odd modes is I ⊗ K_0.
        mean: K_0⁻¹, exactly.
        is_odd: A mask of the modes.
        load: The right-hand side of A, (modes, owned cells, size).
    """

    def __init__(
        self, operator: KroneckerSum, mean: MeanSolver, is_odd: np.ndarray, load: np.ndarray
    ) -> None:
        self.mesh = operator.mesh
        self._mean = mean
        self._odd = np.flatnonzero(is_odd)
        self._even = np.flatnonzero(~is_odd)
        self._load = load
        self._within = operator.block(~is_odd, ~is_odd)
        self._to_odd = operator.block(is_odd, ~is_odd)
        self._from_odd = operator.block(~is_odd, is_odd)
        self._work = np.empty((len(self._odd), *load.shape[1:]))

    def reduced_load(self) -> np.ndarray:
        """Return the right-hand side on the even modes."""
        right = self._load[self._even]
        if not total(self.mesh.comm, any(self._load[mode].any() for mode in self._odd)):
            return right
        self._take_load()
        return self._from_odd.add_to(right, self._solved(), -1.0)

    def add_to(self, out: np.ndarray, u: np.ndarray, scale: float = 1.0) -> np.ndarray:
        """Add `scale` times the product with even modes to `out`, and return that."""
        self._work[:] = 0
        self._to_odd.add_to(self._work, u)
        self._from_odd.add_to(out, self._solved(), -scale)
        return self._within.add_to(out, u, scale)

    def complete(self, even: np.ndarray, out: np.ndarray) -> None:
        """Write some even modes into `out`, and the odd ones that go with them."""
        self._take_load()
        self._to_odd.add_to(self._work, even, -1.0)
        out[self._even] = even
        out[self._odd] = self._solved()

    def _take_load(self) -> None:
        self._load.take(self._odd, axis=0, out=self._work, mode="wrap")  # Others make a copy.

    def _solved(self) -> np.ndarray:
        self._mean.solve(self._work, self._work, np.arange(len(self._work)))
        return self._work
