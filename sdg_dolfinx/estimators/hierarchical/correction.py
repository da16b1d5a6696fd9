"""Solves a larger Galerkin problem just well enough to show how it differs from the present one."""

from collections.abc import Callable, Sequence
from itertools import count

import numpy as np

from ...chaos.indices import Index
from ...galerkin.system import SpatialSystem
from ...linalg.failures import LinearSolveError, reason_name
from ...linalg.gmres import gmres
from ...linalg.inner_iteration import ROUGH_RTOL
from ...linalg.kernels.copies import padded
from ...linalg.kernels.mode_sums import squared_distances
from ...linalg.kronecker import KroneckerSum
from ...linalg.preconditioner import colours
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
    """
    load = space.load(indices)
    masks = colours(indices)
    operator = space.operator(indices, lazy=True)
    condition = max(conditioning(space.problem.variables, indices), space.weakness(indices))

    def by_gmres() -> np.ndarray:
        start = padded(u, load.shape)
        residual = operator.add_to(load, start, -1.0)
        e = np.zeros(load.shape)
        preconditioner = space.preconditioner(operator, indices)
        rtol = GMRES_RTOL / condition
        reason, _ = gmres(operator, preconditioner, residual, e, rtol, space.options.petsc)
        if reason < 0:
            raise LinearSolveError(f"the error estimator's solve failed with {reason_name(reason)}")
        return np.add(start, e, out=e)

    if condition > SWEPT_CONDITION:
        return by_gmres()
    random = KroneckerSum(space.mesh, operator.terms[1:])  # The first term is the mean.
    is_exact = space.mean_solver.exact  # Otherwise it solves for the change, from the residual.
    coupling = random if is_exact else operator
    v = padded(u, load.shape)
    right = np.empty(load.shape)
    is_known = np.arange(len(indices)) < len(u)  # The other modes of v are still zero.
    corrections = np.zeros(len(indices))  # Their squared norms.
    noise = ROUND_OFF * _distances(space, u, u[:0], np.arange(len(u))).sum() ** 0.5
    last = np.inf
    for sweep in count():
        mask = masks[sweep % len(masks)]
        modes = np.flatnonzero(mask)
        _copy(right, load, modes)
        coupling.part(mask, is_known).add_to(right, v, -1.0)
        is_known |= mask
        if is_exact:
            space.mean_solver.solve(right, right, modes)
        else:  # What is left of the mean's first change would drown the others, which are smaller.
            is_leading = (modes == 0) & (sweep == 0) & (len(indices) > 1)
            space.mean_solver.solve(right, right, modes[is_leading], ROUGH_RTOL**2)
            space.mean_solver.solve(right, right, modes[~is_leading], ROUGH_RTOL)
            right[modes] += v[modes]
        change = _distances(space, right, v, modes).sum() ** 0.5
        corrections[modes] = _distances(space, right, u, modes)
        _copy(v, right, modes)
        if sweep + 1 == len(masks) and not random.terms:
            return v
        if sweep >= len(masks):
            gain = change / max(last, noise) if change > noise else 0.0
            if gain > SLOW_GAIN:
                break
            if change * gain / (1 - gain) <= allowed(corrections[1:].sum() ** 0.5):
                return v
        last = change

    del v, right
    return by_gmres()


def _copy(out: np.ndarray, source: np.ndarray, modes: np.ndarray) -> None:
    """Copy mode by mode: the first touch of a large temporary costs more than the arithmetic."""
    for mode in modes:
        out[mode] = source[mode]


def _distances(space: SpatialSystem, v: np.ndarray, u: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Return the squared L² norms of some modes of v - u, where `u` may be the smaller."""
    return total(space.mesh.comm, squared_distances(v, u, modes, space.mesh.determinants))
