"""The order of the cells in which an incomplete LU discards the least (Persson and Peraire, 2008).

It follows the flow where convection rules, and the short way through stretched cells.
"""

import heapq

import numpy as np

from ..._internals import compiled


def least_fill_order(neighbours: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Return a rank's cells in order.

    Args:
        neighbours: Each cell's own number among its neighbours', ascending, (owned cells, slots).
        strengths: The squared norm of each block, after division by the diagonal one, likewise.
    """
    count = len(neighbours)
    inside = (neighbours != np.arange(count)[:, None]) & (neighbours < count)
    cell, _ = np.nonzero(inside)
    neighbour = neighbours[inside]
    on_cell = strengths[inside]
    on_neighbour = on_cell[np.lexsort((cell, neighbour))]  # The pattern is symmetric and sorted.
    starts = np.searchsorted(cell, np.arange(count + 1))
    return _greedy(starts, neighbour, on_cell, on_neighbour)


@compiled
def _greedy(
    starts: np.ndarray, neighbour: np.ndarray, on_cell: np.ndarray, on_neighbour: np.ndarray
) -> np.ndarray:
    """Eliminate the cell that would couple its remaining neighbours least, again and again."""
    count = len(starts) - 1
    done = np.zeros(count, np.bool_)

    def discarded(k: int) -> float:
        fill = 0.0
        for p in range(starts[k], starts[k + 1]):
            for q in range(starts[k], starts[k + 1]):
                if p != q and not done[neighbour[p]] and not done[neighbour[q]]:
                    fill += on_neighbour[p] * on_cell[q]
        return fill

    queue = [(discarded(k), k) for k in range(count)]
    heapq.heapify(queue)
    order = np.empty(count, np.intp)
    for place in range(count):
        _, k = heapq.heappop(queue)
        while done[k]:  # A cell's fill only falls, so its newest entry came first.
            _, k = heapq.heappop(queue)
        order[place] = k
        done[k] = True
        for other in neighbour[starts[k] : starts[k + 1]]:
            if not done[other]:
                heapq.heappush(queue, (discarded(other), other))
    return order
