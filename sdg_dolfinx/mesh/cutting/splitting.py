"""Splits chosen edges at chosen fractions, in all the cells that share them.

That needs no closure: the mesh stays conforming, and each piece stays inside its parent.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from ...parallel import Exchange
from .. import simplex
from ..points import barycentric_gradients
from ..refined import RefinedMesh

# A linear map near the identity, with no symmetry: well above the round-off in a cell's shape.
DISTORTION = np.eye(3) + 1e-3 * np.sqrt(np.array([[29, 2, 3], [0, 5, 0.7], [0, 0, 0]]))


@dataclass(frozen=True, eq=False)
class Pieces:
    """Simplices that tile the owned cells of a mesh, each with its vertices in coordinate order.

    Attributes:
        coarse: The mesh.
        parents: The owned cell that holds each piece, (pieces,).
        corners: Its vertices' barycentric coordinates there, (pieces, dim + 1, dim + 1).
        vertices: Their coordinates, (pieces, dim + 1, dim).
        nodes: Their numbers, on which the ranks agree, (pieces, dim + 1). Some are left out.
        node_limit: A number above those of all ranks.
    """

    coarse: RefinedMesh
    parents: np.ndarray
    corners: np.ndarray
    vertices: np.ndarray
    nodes: np.ndarray
    node_limit: int

    @classmethod
    def whole(cls, mesh: RefinedMesh) -> "Pieces":
        """Return the cells themselves."""
        geometry = mesh.dolfinx_mesh.geometry
        node_map = geometry.index_map()
        local = geometry.dofmaps[0][: mesh.num_owned]
        return cls(
            mesh,
            np.arange(mesh.num_owned),
            np.tile(np.eye(mesh.dim + 1), (mesh.num_owned, 1, 1)),
            mesh.vertices[: mesh.num_owned],
            node_map.local_to_global(local.ravel()).reshape(local.shape),
            node_map.size_global,
        )

    @cached_property
    def thicknesses(self) -> np.ndarray:
        """The least height of each piece, (pieces,); 0 if round-off has flattened it."""
        edges = self.vertices[:, 1:] - self.vertices[:, :1]
        proper = np.linalg.det(edges) != 0
        gradients = barycentric_gradients(self.vertices[proper])
        thicknesses = np.zeros(len(proper))
        thicknesses[proper] = 1 / np.linalg.norm(gradients, axis=2).max(axis=1)
        return thicknesses

    def split(self, fractions: np.ndarray) -> "Pieces":
        """Split edges, in the order of `simplex.edge_vertices`, and return the pieces (collective).

        Args:
            fractions: How far along each edge to split it, or 0, (pieces, edges). Of those that
                the pieces round an edge ask for, on any rank, the largest counts.
        """
        comm = self.coarse.comm
        dim = self.coarse.dim
        start, end = simplex.edge_vertices(dim).T
        keys = self.nodes[:, start] * self.node_limit + self.nodes[:, end]
        numbers, held = meet(comm, keys.ravel(), fractions.ravel())
        agreed = Exchange(comm, len(held), numbers)(held).reshape(keys.shape)

        # A piece offers its vertices and then a point on each edge; its parts choose among those.
        def offered(at_vertices: np.ndarray) -> np.ndarray:
            along = at_vertices[:, end] - at_vertices[:, start]
            on_edges = at_vertices[:, start] + agreed[..., None] * along
            return np.concatenate([at_vertices, on_edges], axis=1)

        points = offered(self.vertices)
        nodes = np.hstack([self.nodes, self.node_limit + numbers.reshape(keys.shape)])
        piece, chosen = _bisect(dim, (agreed > 0) * _precedence(self.vertices))
        rows = piece[:, None]
        chosen = np.take_along_axis(chosen, coordinate_order(points[rows, chosen]), axis=1)
        return replace(
            self,
            parents=self.parents[piece],
            corners=offered(self.corners)[rows, chosen],
            vertices=points[rows, chosen],
            nodes=nodes[rows, chosen],
            node_limit=self.node_limit + comm.allreduce(len(held)),
        )

    def numbered(self) -> tuple[np.ndarray, np.ndarray]:
        """Return points and cells as `RefinedMesh` takes them (collective)."""
        coordinates = self.vertices.reshape(-1, self.coarse.dim)
        numbers, points = meet(self.coarse.comm, self.nodes.ravel(), coordinates)
        return points, numbers.reshape(self.nodes.shape)


def coordinate_order(vertices: np.ndarray) -> np.ndarray:
    """Return the order (cells, dim + 1) that sorts the vertices of each cell by x, y and z."""
    return np.lexsort(vertices.transpose(2, 0, 1)[::-1])


def distorted(vectors: np.ndarray) -> np.ndarray:
    """Map vectors (..., dim) so that a regular mesh has no ties among the edges of a cell.

    Round-off and the numbering would decide those: differently in other units, or on other ranks.
    """
    dim = vectors.shape[-1]
    return (vectors[..., None] * DISTORTION[:dim, :dim]).sum(axis=-2)


def _precedence(vertices: np.ndarray) -> np.ndarray:
    """Return positive numbers (pieces, edges); the edge with the largest is split first.

    The longest goes first, which avoids large angles. All that conformity needs is that the two
    tetrahedra at a face order its edges alike, and they compute the same bits.
    """
    start, end = simplex.edge_vertices(vertices.shape[2]).T
    return (distorted(vertices[:, end] - vertices[:, start]) ** 2).sum(axis=2)


def _bisect(dim: int, precedence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bisect simplices at each edge whose precedence (simplices, edges) is not zero.

    Returns:
        The simplex of each part, (parts,), and its vertices, (parts, dim + 1). The point on edge
        k has the number dim + 1 + k.
    """
    edges = simplex.edge_vertices(dim)
    avoids = (edges != np.arange(dim + 1)[:, None, None]).all(axis=2)  # (vertices, edges)
    whole = np.arange(len(precedence))
    vertices = np.tile(np.arange(dim + 1), (len(whole), 1))
    for _ in edges:
        pending = precedence.any(axis=1)
        edge = precedence[pending].argmax(axis=1)
        parts = np.r_[np.flatnonzero(~pending), np.repeat(np.flatnonzero(pending), 2)]
        whole = whole[parts]
        vertices = vertices[parts]
        precedence = precedence[parts]
        # Each half gives up one end of the edge for the new point.
        halves = np.arange(np.count_nonzero(~pending), len(parts))
        given_up = edges[edge].ravel()
        vertices[halves, given_up] = dim + 1 + np.repeat(edge, 2)
        precedence[halves] *= avoids[given_up]
    order = np.argsort(whole, kind="stable")
    return whole[order], vertices[order]


def largest_by_key(comm: MPI.Comm, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each of the values (n, ...) the largest with its key, on any rank (collective)."""
    numbers, held = meet(comm, keys, values)
    return Exchange(comm, len(held), numbers)(held)


def meet(comm: MPI.Comm, keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bring the values (n, ...) of equal keys (n,) together, from all ranks (collective).

    Returns:
        A number for each key, (n,), and this rank's share of the largest value of each distinct
        key. The shares are numbered through the ranks.
    """
    homes = keys % comm.size
    sent = [np.flatnonzero(homes == rank) for rank in range(comm.size)]
    arrived_keys = comm.alltoall([keys[rows] for rows in sent])
    arrived_values = comm.alltoall([values[rows] for rows in sent])
    distinct, places = np.unique(np.concatenate(arrived_keys), return_inverse=True)
    largest = np.full((len(distinct), *values.shape[1:]), -np.inf)
    np.maximum.at(largest, places, np.concatenate(arrived_values))

    first = sum(comm.allgather(len(distinct))[: comm.rank])
    answers = np.split(first + places, np.cumsum([len(part) for part in arrived_keys])[:-1])
    numbers = np.empty(len(keys), dtype=np.int64)
    numbers[np.concatenate(sent)] = np.concatenate(comm.alltoall(answers))
    return numbers, largest
