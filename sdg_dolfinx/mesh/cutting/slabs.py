"""Splits the edges that leave some vertices at several fractions each, into a stack of slabs.

Splitting them one after another would also split the diagonals that the earlier splits made, and
the pieces would grow with the square of the number of slabs. A slab in a simplex is a product of
two simplices and an interval, so its monotone paths divide it with no further points.
"""

from dataclasses import replace
from functools import cache
from itertools import permutations

import numpy as np

from .splitting import Pieces, coordinate_order, distorted, meet

BASE, TIP, LEVEL = range(3)  # What names a point: the two ends of its edge, and its place on it.


def sliced(pieces: Pieces, at_base: np.ndarray, at_tip: np.ndarray) -> Pieces:
    """Split every edge from a base vertex to another vertex, a tip (collective).

    The odds t / (1 - t) of the fraction t from the base are the product of a factor of each end,
    which makes every cut through a piece flat. All pieces must agree on the factors of a vertex.

    Args:
        pieces: What to split.
        at_base: The positive factor of each base, and 0 for a tip, (pieces, dim + 1).
        at_tip: The factors of each tip, ascending, (pieces, dim + 1, cuts).
    """
    dim = pieces.coarse.dim
    num_cuts = at_tip.shape[2]
    is_base = at_base > 0
    # Neighbours divide a face alike, as both go through its vertices in this order.
    order = np.lexsort((distorted(pieces.vertices).sum(axis=2), ~is_base))
    owners = []
    names = []
    for num_bases in range(dim + 2):
        alike = np.flatnonzero(is_base.sum(axis=1) == num_bases)
        parts = _parts(dim, num_bases, num_cuts)
        owners.append(alike.repeat(len(parts)))
        names.append(np.tile(parts, (len(alike), 1, 1)))
    owner = np.concatenate(owners)
    rows = owner[:, None]
    name = np.concatenate(names)  # (parts, dim + 1, 3)
    base = order[rows, name[..., BASE]]
    tip = order[rows, name[..., TIP]]
    cut = name[..., LEVEL]
    is_new = base != tip

    odds = at_base[rows, base] * at_tip[rows, tip, cut]
    fractions = (is_new * odds / (1 + odds))[..., None]

    def placed(at_vertices: np.ndarray) -> np.ndarray:
        start = at_vertices[rows, base]
        return start + fractions * (at_vertices[rows, tip] - start)

    comm = pieces.coarse.comm
    nodes = pieces.nodes[rows, base]
    keys = (nodes * pieces.node_limit + pieces.nodes[rows, tip])[is_new]
    edges, held = meet(comm, keys, np.zeros(len(keys)))
    nodes[is_new] = pieces.node_limit + edges * num_cuts + cut[is_new]
    vertices = placed(pieces.vertices)
    in_order = np.arange(len(owner))[:, None], coordinate_order(vertices)
    return replace(
        pieces,
        parents=pieces.parents[owner],
        corners=placed(pieces.corners)[in_order],
        vertices=vertices[in_order],
        nodes=nodes[in_order],
        node_limit=pieces.node_limit + num_cuts * comm.allreduce(len(held)),
    )


@cache
def _parts(dim: int, num_bases: int, num_cuts: int) -> np.ndarray:
    """Return the parts of a simplex whose first vertices are bases, (parts, dim + 1, 3).

    A vertex of the simplex itself is named as both ends of an edge.
    """
    if num_bases in (0, dim + 1):
        return np.array([[(vertex, vertex, 0) for vertex in range(dim + 1)]])

    def named(base: int, tip: int, cut: int) -> tuple[int, int, int]:
        if cut < 0:
            return base, base, 0
        return (base, tip, cut) if cut < num_cuts else (tip, tip, 0)

    moves = [BASE] * (num_bases - 1) + [TIP] * (dim - num_bases) + [LEVEL]
    parts = []
    for below in range(-1, num_cuts):
        for path in sorted(set(permutations(moves))):
            points = np.cumsum([(0, num_bases, below), *np.eye(3, dtype=int)[list(path)]], axis=0)
            part = [named(*point) for point in points.tolist()]
            if len(set(part)) == dim + 1:  # The first and the last slab narrow to a face.
                parts.append(part)
    return np.array(parts)
