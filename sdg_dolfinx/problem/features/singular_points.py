"""The vertices of the first mesh at which the solution may be singular.

Near a vertex, u ~ r^α w(direction). With a constant on each cell, α (α + dim − 2) is the least
eigenvalue of −∇·(a∇w) = λ a w on the unit sphere about it, with w = 0 on Dirichlet facets. Linear
elements on the far sides of the cells round the vertex give that well enough to tell α from 1.
"""

from collections.abc import Sequence

import numpy as np

from ...mesh import simplex
from ...mesh.root import RootMesh


def exponents(
    root: RootMesh, is_dirichlet: np.ndarray, diffusions: Sequence[np.ndarray]
) -> np.ndarray:
    """Return the least α of each vertex over some diffusions; 1 where it is plainly smooth.

    Args:
        root: The first mesh.
        is_dirichlet: A mask of its facets, (cells, dim + 1).
        diffusions: Each gives the size of a in every cell near each corner, (cells, dim + 1).
    """
    others = simplex.facet_vertices(root.dim)  # The corners beside each, (dim + 1, dim).
    on_boundary = np.zeros(len(root.points), dtype=bool)
    on_boundary[root.cells[:, others][root.exterior]] = True
    alphas = np.ones(len(root.points))
    for a in diffusions:
        low, high = np.full((2, len(root.points)), [[np.inf], [0]])
        np.minimum.at(low, root.cells, a)
        np.maximum.at(high, root.cells, a)
        # Four materials that meet with a contrast of 2 have α = 0.78.
        cell, corner = np.nonzero((on_boundary | (high > 2 * low))[root.cells])
        vertex = root.cells[cell, corner]
        nodes = root.cells[cell[:, None], others[corner]]
        # The facet opposite a corner holds the vertex and all the other corners.
        walls = is_dirichlet[cell[:, None], others[corner]]
        is_fixed = walls.sum(axis=1, keepdims=True) > walls
        rays = root.points[nodes] - root.points[vertex, None]
        rays /= np.linalg.norm(rays, axis=2, keepdims=True)
        found, values = _least_eigenvalues(
            vertex, nodes, rays, a[cell, corner] / high[vertex], is_fixed
        )
        half = (root.dim - 2) / 2
        alphas[found] = np.minimum(alphas[found], np.sqrt(values.clip(0) + half**2) - half)
    return alphas


def _least_eigenvalues(
    vertex: np.ndarray, nodes: np.ndarray, rays: np.ndarray, a: np.ndarray, is_fixed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct vertices, and for each the least λ whose w is not constant.

    Each row of the arguments is an element: a vertex, its `nodes` and the unit `rays` to them.
    """
    edges = rays[:, 1:] - rays[:, :1]
    metric = edges @ edges.swapaxes(1, 2)
    sizes = a * np.sqrt(np.abs(np.linalg.det(metric)))
    count = nodes.shape[1]
    slopes = np.vstack([-np.ones(count - 1), np.eye(count - 1)])
    stiffness = sizes[:, None, None] * (slopes @ np.linalg.pinv(metric) @ slopes.T)

    pairs = np.stack(np.broadcast_arrays(vertex[:, None], nodes), axis=-1).reshape(-1, 2)
    distinct, numbers = np.unique(pairs, axis=0, return_inverse=True)
    vertices, first, counts = np.unique(distinct[:, 0], return_index=True, return_counts=True)
    patch = np.searchsorted(vertices, vertex)
    local = numbers.reshape(nodes.shape) - first[patch, None]

    values = np.empty(len(vertices))
    for size in np.unique(counts):
        patches = np.flatnonzero(counts == size)
        own = counts[patch] == size
        rows = np.searchsorted(patches, patch[own])[:, None]
        K = np.zeros((len(patches), size, size))
        mass, fixed = np.zeros((2, len(patches), size))
        np.add.at(K, (rows[..., None], local[own, :, None], local[own, None]), stiffness[own])
        np.add.at(mass, (rows, local[own]), sizes[own, None] / count)
        np.maximum.at(fixed, (rows, local[own]), is_fixed[own])
        scale = (1 - fixed) / np.sqrt(mass)
        K = K * scale[:, :, None] * scale[:, None] + 2 * fixed[:, :, None] * np.eye(size)
        values[patches] = np.linalg.eigvalsh(K)[np.arange(len(patches)), 1 - fixed.any(axis=1)]
    return vertices, values
