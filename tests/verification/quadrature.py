"""Quadrature on edges and triangles, cut along the lines of a tensor grid.

The grid of a true solution resolves its layers, so these rules do too, however coarse the cells.
"""

import basix
import numpy as np

from .truth import gauss

SLIVER = 1e-13  # A piece this narrow is round-off.


def on_edges(ends, lines, count):
    """Return the edge, the point and the weight of each node, for edges (n, 2 ends, 2)."""
    edge, start, end = _between(*_crossings(ends, lines))
    t, weights = (q.ravel() for q in gauss(start, end, count))
    edge, along = edge.repeat(count), ends[:, 1] - ends[:, 0]
    points = ends[edge, 0] + t[:, None] * along[edge]
    return edge, points, weights * np.linalg.norm(along, axis=1)[edge]


def on_triangles(vertices, lines, count):
    """Return the cell, the point and the weight of each node, for triangles (n, 3, 2).

    A triangle that is no wider and no higher than the grid cells which it meets stays whole.
    """
    whole = np.ones(len(vertices), dtype=bool)
    for x, axis in zip(vertices.T, lines, strict=True):
        low, high = x.min(axis=0)[:, None], x.max(axis=0)[:, None]
        meets = (axis[:-1] < high) & (axis[1:] > low)
        whole &= ~(meets & (np.diff(axis) < high - low)).any(axis=1)
    local, weights = basix.make_quadrature(basix.CellType.triangle, 2 * count)
    origins, sides = vertices[whole, :1], vertices[whole, 1:] - vertices[whole, :1]
    cell, points, dx = _on_pieces(vertices[~whole], lines, count)
    return (
        np.r_[np.flatnonzero(whole).repeat(len(weights)), np.flatnonzero(~whole)[cell]],
        np.r_[(origins + local @ sides).reshape(-1, 2), points],
        np.r_[np.outer(abs(np.linalg.det(sides)), weights).ravel(), dx],
    )


def _on_pieces(vertices, lines, count):
    """Integrate over y within x, with cuts wherever an edge or a column crosses a line."""
    vertices = np.take_along_axis(vertices, vertices[..., :1].argsort(axis=1), axis=1)
    ends = vertices[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2, 2)
    edge, t = _crossings(ends, lines)
    cell, start, end = _between(edge // 3, (1 - t) * ends[edge, 0, 0] + t * ends[edge, 1, 0])
    x, dx = (q.ravel() for q in gauss(start, end, count))
    cell = cell.repeat(count)

    def height(p, q):
        return p[:, 1] + (x - p[:, 0]) / (q[:, 0] - p[:, 0]) * (q[:, 1] - p[:, 1])

    left, middle, right = vertices[cell].transpose(1, 0, 2)
    near = np.where((x < middle[:, 0])[:, None], left, right)
    low, high = height(left, right), height(near, middle)
    column, y = _inside(low, high, lines[1])
    every = np.arange(len(x))
    column, start, end = _between(np.r_[column, every, every], np.r_[y, low, high])
    y, dy = (q.ravel() for q in gauss(start, end, count))
    column = column.repeat(count)
    return cell[column], np.column_stack([x[column], y]), dx[column] * dy


def _inside(a, b, lines):
    """Return the lines strictly between a[k] and b[k], each after its k."""
    first = np.searchsorted(lines, np.minimum(a, b), side="right")
    counts = (np.searchsorted(lines, np.maximum(a, b)) - first).clip(0)
    owner = np.repeat(np.arange(len(a)), counts)
    return owner, lines[np.arange(len(owner)) + (first + counts - counts.cumsum())[owner]]


def _crossings(ends, lines):
    """Return the edges and the parameters in [0, 1] at which they end or cross a line."""
    edges, parameters = [np.arange(len(ends)).repeat(2)], [np.tile([0.0, 1.0], len(ends))]
    for (a, b), axis in zip(ends.transpose(2, 1, 0), lines, strict=True):
        edge, line = _inside(a, b, axis)
        edges.append(edge)
        parameters.append((line - a[edge]) / (b - a)[edge])
    return np.concatenate(edges), np.concatenate(parameters)


def _between(owner, cuts):
    """Return the owner, start and end of the intervals between successive cuts of each owner."""
    order = np.lexsort((cuts, owner))
    owner, cuts = owner[order], cuts[order]
    kept = np.flatnonzero((np.diff(owner) == 0) & (np.diff(cuts) > SLIVER))
    return owner[kept], cuts[kept], cuts[kept + 1]
