"""Quadratic tensor B-splines on a uniform grid over a domain's bounding box.

Points are given in the unit cube, which stands for the bounding box. Integrals are in units of one
grid cell. Only the splines that meet the domain are kept, so an empty part of the box costs little.
"""

import math
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..covariances import Array
from .cut_cells import Boundary, cell_moments

#: The degree that `PIECES` spells out. An axis has this many more splines than cells.
DEGREE = 2

#: The three splines that meet a cell (columns), in powers of the cell's own coordinate (rows).
PIECES = np.array([[0.5, 0.5, 0.0], [-1.0, 1.0, 0.0], [0.5, -1.0, 0.5]])

#: Splines aimed at, by dimension: a dense eigenproblem of this size takes about two seconds.
TARGET_SIZE = {2: 1850, 3: 2200}

#: A grid that reaches this share of the target is not worth another trial.
ENOUGH = 0.85

#: Most splines on the whole box, by dimension: bounds the work for a domain that fills little.
MAX_BOX_SIZE = {2: 100_000, 3: 30_000}


#: Points evaluated at once, so that the work arrays stay in the cache.
CHUNK = 4096


def occupied(measures: Array) -> NDArray[np.intp]:
    """Return the cells that hold a part of the domain, given the measure of each part."""
    # A cell with less than this share of the fullest cell's measure is cut by round-off alone.
    empty = 1e-6
    return np.flatnonzero(measures > empty * measures.max())


class SplineSpace:
    """The splines of a grid that meet a domain.

    Attributes:
        boundary: The domain.
        shape: The number of cells along each axis.
        cells: The flat indices of the cells that meet the domain.
        splines: The flat indices of the splines kept, among the `shape + DEGREE` of the whole box.
    """

    def __init__(self, boundary: Boundary, shape: tuple[int, ...]) -> None:
        """Find the cells and splines that meet the domain."""
        self.boundary = boundary
        self.shape = shape
        self.box = tuple(n + DEGREE for n in shape)
        self.cells = occupied(cell_moments(boundary, shape, 0)[:, 0])
        self.splines = np.unique(self._supported(np.unravel_index(self.cells, shape)))

    @classmethod
    def fitted(cls, boundary: Boundary, spans: Array) -> "SplineSpace":
        """Return a space of about the target size, with cell counts in proportion to `spans`."""
        target = TARGET_SIZE[len(spans)]
        limit = MAX_BOX_SIZE[len(spans)]
        # Near 1/2 but no simple fraction, so that round-off in a box's sides cannot tip a rounding.
        rounding = 0.4871
        shapes = np.outer(np.arange(1, limit), spans / spans.max()) + rounding
        shapes = np.maximum(shapes.astype(np.int64), 1)
        sizes = np.prod(shapes + DEGREE, axis=1)
        last = _last_within(sizes, limit)
        choice = _last_within(sizes, target)
        while True:
            shape = shapes[choice].copy()
            if shape.min() == 1:  # a second cell across would overshoot: refine lengthwise instead
                growth = max(target / sizes[choice], 1)
                shape[shape.argmax()] = (shape.max() + DEGREE) * growth - DEGREE
            space = cls(boundary, tuple(shape.tolist()))
            wanted = math.prod(space.box) * target / len(space.splines)
            finer = min(_last_within(sizes, wanted), last)
            if len(space.splines) >= ENOUGH * target or finer <= choice:
                return space
            choice = finer

    def mass(self) -> Array:
        """Return the splines' exact mass matrix on the domain, shape (splines, splines)."""
        dim = len(self.shape)
        size = len(self.splines)
        products = np.array([[np.convolve(a, b) for a in PIECES.T] for b in PIECES.T]).T
        table = reduce(np.kron, [products] * dim)  # (monomials, 3^dim, 3^dim)
        moments = cell_moments(self.boundary, self.shape, 2 * DEGREE)[self.cells]
        local = np.tensordot(moments, table, 1)
        supported = self._supported(np.unravel_index(self.cells, self.shape))
        dofs = np.searchsorted(self.splines, supported)
        entries = dofs[:, :, None] * size + dofs[:, None, :]
        return np.bincount(entries.ravel(), local.ravel(), size**2).reshape(size, size)

    def subcells(self, parts: int) -> tuple[Array, Array, sparse.csr_array]:
        """Divide each cell into `parts` along each axis, and integrate over the domain's share.

        Returns:
            The centroids (n, dim) and measures (n,) of the subcells that meet the domain, and the
            integral of each spline over each of them, shape (n, splines).
        """
        dim = len(self.shape)
        fine = tuple(parts * n for n in self.shape)
        moments = cell_moments(self.boundary, fine, DEGREE)
        kept = occupied(moments[:, 0])
        position = np.array(np.unravel_index(kept, fine))  # (dim, n)
        parents = np.ravel_multi_index(tuple(position // parts), self.shape)
        inside = np.isin(parents, self.cells)
        moments = moments[kept[inside]]
        position = position[:, inside]
        measures = moments[:, 0]
        linear = (DEGREE + 1) ** np.arange(dim)[::-1]  # the columns of x, y and z
        centroids = position.T + moments[:, linear] / measures[:, None]

        # The splines in powers of a subcell's coordinate s, where t = (offset + s) / parts.
        shifts = np.array([[[1, k, k * k], [0, 1, 2 * k], [0, 0, 1]] for k in range(parts)])
        pieces = shifts / parts ** np.arange(3) @ PIECES
        integrals = moments.reshape(-1, *[3] * dim) / parts**dim
        for offset in position % parts:
            integrals = np.einsum("nm...,nma->n...a", integrals, pieces[offset])
        dofs = np.searchsorted(self.splines, self._supported(tuple(position // parts)))
        matrix = _rows(integrals.reshape(dofs.shape), dofs, len(self.splines))
        return centroids / fine, measures / parts**dim, matrix

    def evaluate(self, coefficients: Array, points: Array) -> Array:
        """Return m functions, given as (splines, m), at `points` (n, dim), as shape (m, n)."""
        padded = np.zeros((math.prod(self.box), coefficients.shape[1]))
        padded[self.splines] = coefficients
        values = np.empty((coefficients.shape[1], len(points)))
        counts = np.array(self.shape)[:, None]
        for start in range(0, len(points), CHUNK):
            x = np.ascontiguousarray(points[start : start + CHUNK].T) * counts
            cells = np.clip(x.astype(np.intp), 0, counts - 1)
            basis = np.ones((1, x.shape[1]))
            for t in x - cells:
                factors = PIECES.T @ np.array([np.ones_like(t), t, t * t])
                basis = (basis[:, None] * factors).reshape(-1, len(t))
            matrix = _rows(basis.T, self._supported(tuple(cells)), len(padded))
            values[:, start : start + CHUNK] = (matrix @ padded).T
        return values

    def _supported(self, cells: tuple[NDArray[np.intp], ...]) -> NDArray[np.intp]:
        """Return the flat indices (n, 3^dim) of the splines that meet the n given cells."""
        offsets = np.ravel_multi_index(tuple(np.indices([DEGREE + 1] * len(cells))), self.box)
        return np.add.outer(np.ravel_multi_index(cells, self.box), np.ravel(offsets))


def _last_within(sizes: NDArray[np.integer], bound: float) -> int:
    """Return the position of the last of the ascending `sizes` that is at most `bound`."""
    return int(np.searchsorted(sizes, bound, side="right")) - 1


def _rows(values: Array, columns: NDArray[np.intp], width: int) -> sparse.csr_array:
    """Return the sparse matrix with `values` in `columns`, both of shape (rows, entries a row)."""
    starts = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), width))
