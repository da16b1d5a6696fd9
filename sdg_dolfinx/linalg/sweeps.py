"""Block Gauss-Seidel sweeps with the mean matrix, for a correction of which one digit will do."""

from collections.abc import Callable
from itertools import count

import numpy as np

from ..parallel import total
from ..policy.machine import ROUND_OFF
from ..policy.solvers import SOLVERS
from .kernels.copies import padded
from .kernels.mode_sums import squared_distances
from .kronecker import KroneckerSum
from .mean.inner_iteration import ROUGH_RTOL
from .mean.mean_solver import MeanSolver


def swept(
    operator: KroneckerSum,
    mean: MeanSolver,
    colours: list[np.ndarray],
    load: np.ndarray,
    u: np.ndarray,
    allowed: Callable[[float], float],
) -> np.ndarray | None:
    """Solve for one colour of modes after the other, from u; None if that is slow (collective).

    If a half-sweep changes v by d, and passes on the share q of the last change, the error that is
    left is d q / (1 − q). It must be `allowed` for the L² norm of the fluctuation of v − u.
    """
    mesh = operator.mesh

    def squares(v: np.ndarray, other: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return total(mesh.comm, squared_distances(v, other, modes, mesh.determinants))

    v = padded(u, load.shape)
    is_known = np.arange(len(v)) < len(u)  # The other modes are still zero.
    noise = 10 * ROUND_OFF * squares(u, u[:0], np.arange(len(u))).sum() ** 0.5
    is_exact = mean.exact  # Factors may take over between two sweeps, which go on as they began.
    coupling = operator.without_mean if is_exact else operator  # Else it solves for the change.
    in_place = is_exact and all(map(operator.is_mean_on, colours))
    corrections = np.zeros(len(v))
    last = 0.0
    for sweep in count():
        mask = colours[sweep % len(colours)]
        modes = np.flatnonzero(mask)
        before = v[modes] if sweep >= len(colours) else None
        right = v if in_place else np.empty(v.shape)
        for mode in modes:
            right[mode] = load[mode]
        coupling.part(mask, is_known).add_to(right, v, -1.0)
        is_known |= mask
        if is_exact:
            mean.solve(right, v, modes)
        else:
            # What is left of the mean's first change would drown the others, which are smaller.
            is_leading = (modes == 0) & (sweep == 0) & (len(v) > 1)
            mean.solve(right, right, modes[is_leading], ROUGH_RTOL**2)
            mean.solve(right, right, modes[~is_leading], ROUGH_RTOL)
            v[modes] += right[modes]
        corrections[modes] = squares(v, u, modes)

        if before is None:
            if len(operator.terms) == 1 and sweep == len(colours) - 1:
                return v  # Only the load is random.
            last = corrections[modes].sum() ** 0.5
            continue
        for old, mode in zip(before, modes, strict=True):
            old -= v[mode]
        change = squares(before, before[:0], np.arange(len(modes))).sum() ** 0.5
        gain = change / max(last, noise) if change > noise else 0.0
        if gain > SOLVERS.slow_sweep:
            break
        if change * gain / (1 - gain) <= allowed(corrections[1:].sum() ** 0.5):
            return v
        last = change
    return None
