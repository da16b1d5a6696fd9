"""Solves a larger Galerkin problem just well enough to show how it differs from the present one."""

from collections.abc import Callable, Sequence

import numpy as np

from ...chaos.indices import Index
from ...galerkin.loads import load_in_parts
from ...galerkin.system import SpatialSystem
from ...linalg.failures import LinearSolveError, reason_name
from ...linalg.gmres import gmres
from ...linalg.kernels.copies import padded
from ...linalg.kernels.mode_sums import squared_distances
from ...linalg.kronecker import KroneckerSum
from ...linalg.mean.inner_iteration import ROUGH_RTOL
from ...linalg.preconditioner import colours
from ...linalg.right_side import RightSide
from ...parallel import total
from ..condition_number import conditioning

ACCURACY = 0.05  # Of a correction: the iteration for it may leave this much.
SLOW_GAIN = 0.7  # If a half-sweep passes on more than this of the last one, GMRES is quicker.
GMRES_RTOL = 1e-2  # Of the correction.
SWEPT_CONDITION = 20  # Beyond it, the first sweeps do not show how slowly the later ones go.
ROUND_OFF = 1e-11  # Of the solution: a change this small is noise.


def improved(
    space: SpatialSystem,
    indices: Sequence[Index],
    u: np.ndarray,
    allowed: Callable[[float], float],
    *,
    is_solved: bool = False,
) -> np.ndarray:
    """Return about the Galerkin solution on a space and some indices (collective).

    Modes of even and of odd degree are solved for in turn, with the mean matrix. Three such
    half-sweeps do when the data vary little.

    Args:
        space: The space.
        indices: The indices; they need not be downward closed.
        u: The present solution, (modes, owned cells, size). It may lack the last indices and the
            last basis functions.
        allowed: Gives the L² error to allow, from the L² norm of the correction's fluctuation.
        is_solved: Whether `u` meets its own modes' equations here, until other modes change.
    """
    load = load_in_parts(space, indices)
    operator = space.operator(indices, lazy=True)
    condition = max(conditioning(space.problem.variables, indices), space.weakness(indices))
    if condition <= SWEPT_CONDITION:
        v = _swept(_Sweeps(space, operator, load, colours(indices), u, is_solved), allowed)
        if v is not None:
            return v

    start = padded(u, load.shape)
    residual = operator.add_to(load.dense(), start, -1.0)
    e = np.zeros(load.shape)
    preconditioner = space.preconditioner(operator, indices)
    rtol = GMRES_RTOL / condition
    reason, _ = gmres(operator, preconditioner, residual, e, rtol, space.options.petsc)
    if reason < 0:
        raise LinearSolveError(f"the error estimator's solve failed with {reason_name(reason)}")
    return np.add(start, e, out=e)


class _Sweeps:
    """Solves for one colour of modes after the other, from `u`. Methods are collective.

    Attributes:
        v: The modes so far.
        colours: How many half-sweeps make a whole one.
        is_direct: Whether the first whole sweep solves the problem, as only the load is random.
        noise: The L² size of a change that is round-off.
    """

    def __init__(
        self,
        space: SpatialSystem,
        operator: KroneckerSum,
        load: RightSide,
        masks: list[np.ndarray],
        u: np.ndarray,
        is_solved: bool,
    ) -> None:
        self._space = space
        self._load = load
        self._masks = masks
        self._u = u
        self.v = padded(u, load.shape)
        self.colours = len(masks)
        self.is_direct = len(operator.terms) == 1
        self.noise = ROUND_OFF * self._distances(u, u[:0], np.arange(len(u))).sum() ** 0.5
        self._is_known = np.arange(len(self.v)) < len(u)  # The other modes are still zero.
        self._is_stale = ~(self._is_known & is_solved)  # These have to be solved for.
        self._corrections = np.zeros(len(self.v))  # The squared norms of v - u.
        self._is_exact = space.mean_solver.exact  # Else it solves for the change.
        self._random = operator.without_mean
        self._coupling = self._random if self._is_exact else operator
        self._in_place = self._is_exact and all(map(operator.is_mean_on, masks))

    @property
    def correction(self) -> float:
        """The L² norm of the fluctuation of v - u."""
        return float(self._corrections[1:].sum() ** 0.5)

    def advance(self, sweep: int) -> float:
        """Make the half-sweep of a number, and return the L² norm of its change."""
        mask = self._masks[sweep % self.colours] & self._is_stale
        modes = np.flatnonzero(mask)
        before = self.v[modes] if sweep >= self.colours else None
        right = self.v if self._in_place else np.empty(self.v.shape)
        self._load.write(right, modes)
        self._coupling.part(mask, self._is_known).add_to(right, self.v, -1.0)
        self._is_known |= mask
        self._is_stale &= ~mask
        self._is_stale |= self._random.reached_from(mask)
        self._solve(right, modes, sweep)

        self._corrections[modes] = self._distances(self.v, self._u, modes)
        if before is None:
            return float(self._corrections[modes].sum() ** 0.5)
        for old, mode in zip(before, modes, strict=True):
            old -= self.v[mode]
        return float(self._distances(before, before[:0], np.arange(len(modes))).sum() ** 0.5)

    def _solve(self, right: np.ndarray, modes: np.ndarray, sweep: int) -> None:
        solver = self._space.mean_solver
        if self._is_exact:
            solver.solve(right, self.v, modes)
            return
        # What is left of the mean's first change would drown the others, which are smaller.
        is_leading = (modes == 0) & (sweep == 0) & (len(self.v) > 1)
        solver.solve(right, right, modes[is_leading], ROUGH_RTOL**2)
        solver.solve(right, right, modes[~is_leading], ROUGH_RTOL)
        for mode in modes:
            self.v[mode] += right[mode]

    def _distances(self, v: np.ndarray, u: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Return the squared L² norms of some modes of v - u, where `u` may be the smaller."""
        mesh = self._space.mesh
        return total(mesh.comm, squared_distances(v, u, modes, mesh.determinants))


def _swept(sweeps: _Sweeps, allowed: Callable[[float], float]) -> np.ndarray | None:
    """Return the modes once the error that is left is allowed, or None if sweeps are too slow."""
    for sweep in range(sweeps.colours):
        last = sweeps.advance(sweep)
    if sweeps.is_direct:
        return sweeps.v
    while True:
        sweep += 1
        change = sweeps.advance(sweep)
        gain = change / max(last, sweeps.noise) if change > sweeps.noise else 0.0
        if gain > SLOW_GAIN:
            return None
        if change * gain / (1 - gain) <= allowed(sweeps.correction):
            return sweeps.v
        last = change
