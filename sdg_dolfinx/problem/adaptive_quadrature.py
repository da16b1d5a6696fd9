"""Adaptive quadrature, for data and weights that jump or are narrower than a cell.

`survey` samples a field densely on the first mesh, once, and notes the spots where it is rough.
`resolve` then halves the simplices of any mesh around those spots, until each piece is smooth or
too small to matter. A simplex is cut in the same way on any number of ranks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import factorial
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from ufl.corealg.traversal import unique_pre_traversal

from ..mesh import simplex
from ..mesh.points import MeshPoints
from ..parallel import together
from ..policy.machine import CACHED_VALUES
from .affine import Field
from .features.spots import Spot

# By the dimension of the simplices:
TILES = {1: 2**9, 2: 2**12, 3: 2**13}  # A survey cuts the mesh into at least so many, ...
PROBES = {1: 15, 2: 9, 3: 6}  # ... and samples each on a lattice of so many divisions.
TESTS = {1: 8, 2: 4, 3: 3}  # Divisions of the lattice on which a piece is tested.

FIT = 2  # Roughness is what a polynomial of this degree leaves of the samples.
ROUGH = 1e-6  # Of ∫|f|: a tile whose roughness times its volume is more holds a spot.
DATA_TOLERANCE = 1e-5  # For data, which are integrated on each mesh, and refined for.
FEW_SPOTS = 64  # So few may be chance hits of something much narrower than the probes' spacing, ...
AROUND_FEW = 1 / 4  # ... so pieces around them shrink to this many spacings, ...
AROUND_MANY = 3  # ... and otherwise until their tests lie as close as the probes did.
INSET = 1e-4  # Of a piece: its tests stay inside, so that a jump along a facet is not seen.
SMALLEST = 2 / INSET  # Floating-point gaps across a piece, below which the inset is lost.
MIXER = np.uint64(6364136223846793005)  # Knuth's multiplier for a congruential generator.


@dataclass(frozen=True, eq=False)
class Subsimplices:
    """Simplices that lie within larger ones.

    Attributes:
        whole: The larger ones, cells or facets.
        owner: The one that holds each piece, (pieces,).
        corners: Barycentric coordinates in it, (pieces, corners, corners).
        vertices: The same as physical coordinates, (pieces, corners, dim).
        volumes: Their lengths, areas or volumes, (pieces,).
        keys: Pseudo-random integers that decide where each is cut, (pieces,).
    """

    whole: MeshPoints
    owner: np.ndarray
    corners: np.ndarray
    vertices: np.ndarray
    volumes: np.ndarray
    keys: np.ndarray

    @classmethod
    def of(cls, whole: MeshPoints, seed: int = 0) -> "Subsimplices":
        """Return each simplex as one piece."""
        count, size, _ = whole.corners.shape
        vertices = replace(whole, points=np.eye(size)).coordinates
        edges = vertices[:, 1:] - vertices[:, :1]
        volumes = np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))) / factorial(size - 1)
        keys = (whole.root_cells + seed).astype(np.uint64)
        key_grid = 2**30  # Barycentric coordinates enter a key to this precision.
        for coordinate in np.rint(whole.corners.sum(axis=1) * key_grid).astype(np.uint64).T:
            keys = _mixed(keys + coordinate)
        corners = np.broadcast_to(np.eye(size), (count, size, size))
        return cls(whole, np.arange(count), corners, vertices, volumes, keys)

    @property
    def dim(self) -> int:
        """The dimension of the simplices."""
        return self.corners.shape[1] - 1

    def __len__(self) -> int:
        """Return the number of pieces."""
        return len(self.owner)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Subsimplices":
        """Return some of the pieces."""
        return Subsimplices(self.whole, *(array[chosen] for array in self._arrays))

    def __add__(self, other: "Subsimplices") -> "Subsimplices":
        """Return the pieces of both."""
        pairs = zip(self._arrays, other._arrays, strict=True)
        return Subsimplices(self.whole, *map(np.concatenate, pairs))

    def at(self, points: np.ndarray) -> MeshPoints:
        """Return the same barycentric points in all the pieces."""
        owners = self.whole[self.owner]
        return replace(owners, corners=self.corners @ owners.corners, points=points)

    def batches(self, points: np.ndarray) -> Iterator[tuple[slice, MeshPoints]]:
        """Yield those points for some of the pieces at a time."""
        size = CACHED_VALUES // len(points)
        for start in range(0, len(self), size):
            rows = slice(start, start + size)
            yield rows, self[rows].at(points)

    def halved(self) -> "Subsimplices":
        """Cut each piece through its longest edge."""
        rows = np.arange(len(self))
        first, second = np.transpose(np.triu_indices(self.dim + 1, 1))[self._edges.argmax(axis=1)].T
        # Of an edge: cuts spread so far about its middle, so errors along a plane cancel.
        scatter = 0.3
        share = 0.5 + scatter * (self.keys / np.iinfo(np.uint64).max - 0.5)

        def moved(points: np.ndarray, corner: np.ndarray) -> np.ndarray:
            start = points[rows, first]
            result = points.copy()
            result[rows, corner] = start + share[:, None] * (points[rows, second] - start)
            return result

        def half(corner: np.ndarray, part: np.ndarray, number: int) -> "Subsimplices":
            corners = moved(self.corners, corner)
            vertices = moved(self.vertices, corner)
            keys = _mixed(self.keys + np.uint64(number))
            return Subsimplices(
                self.whole, self.owner, corners, vertices, part * self.volumes, keys
            )

        return half(second, share, 1) + half(first, 1 - share, 2)

    @property
    def diameters(self) -> np.ndarray:
        """The longest edges, (pieces,)."""
        return self._edges.max(axis=1)

    @cached_property
    def _edges(self) -> np.ndarray:
        first, second = np.triu_indices(self.dim + 1, 1)
        return np.linalg.norm(self.vertices[:, first] - self.vertices[:, second], axis=2)

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.owner, self.corners, self.vertices, self.volumes, self.keys


@dataclass(frozen=True, eq=False)
class Survey:
    """What dense sampling showed of a scalar field.

    Attributes:
        field: The field.
        mass: ∫|f|, roughly.
        spots: Points at which it is rough, (spots, dim).
        widths: How small the pieces around each must be to see it again, (spots,).
    """

    field: Field
    mass: float
    spots: np.ndarray
    widths: np.ndarray

    def near(self, pieces: Subsimplices) -> tuple[np.ndarray, np.ndarray]:
        """Return which pieces are close to a spot, and which of those are too large to see it."""
        if not len(self.spots):
            return np.zeros(len(pieces), dtype=bool), np.zeros(len(pieces), dtype=bool)
        distances, nearest = self._tree.query(pieces.vertices.mean(axis=1))
        reach = pieces.diameters * pieces.dim / (pieces.dim + 1)  # From the middle to any vertex.
        widths = self.widths[nearest]
        close = distances < reach + widths * max(PROBES.values())
        return close, (distances < reach) & (pieces.diameters > widths)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.spots)


def may_be_narrow(datum: Any) -> bool:
    """Return whether a datum, as the user wrote it, can vary on a finer scale than the mesh."""
    if isinstance(datum, dict):
        return any(map(may_be_narrow, datum.values()))
    if isinstance(datum, ufl.core.expr.Expr):
        kinds = (ufl.SpatialCoordinate, ufl.classes.Conditional)
        return any(isinstance(node, kinds) for node in unique_pre_traversal(datum))
    return not isinstance(datum, Real | Spot)  # A spot sees to its own integral.


def survey(
    comm: MPI.Comm, fields: Sequence[Field], region: MeshPoints, *, common: float = 1
) -> list[Survey]:
    """Sample fields all over some cells or facets of the first mesh (collective).

    Args:
        comm: The ranks.
        fields: Scalar fields.
        region: The simplices, the same on every rank.
        common: Roughness that is found in more than this share of the tiles makes no spot.
    """
    whole = Subsimplices.of(region)
    full_fields = 8  # More fields than these share the samples that so many would get.
    count = TILES[whole.dim] * min(1, full_fields / len(fields))
    found = _survey(comm, fields, _tiles(whole, count), common)
    harder = 16  # Times as many tiles, for a second look at fields that showed nothing but zeros.
    if not any(each.mass for each in found):
        found = _survey(comm, fields, _tiles(whole, harder * count), common)
    return found


def resolve(pieces: Subsimplices, surveys: Sequence[Survey], tolerance: float) -> Subsimplices:
    """Halve pieces until the roughness of each, times its volume, is within tolerance of ∫|f|.

    The errors of the pieces along a jump have random signs, so their sum is about the tolerance
    times the root of their number.
    """
    inner, weights = simplex.quadrature(pieces.dim, FIT)
    points, leftover = _tests(pieces.dim)
    smallest = SMALLEST * pieces.whole.root.spacing
    count = len(pieces.whole.root_cells)
    settled = np.zeros((len(surveys), count))
    done = pieces[:0]
    while len(pieces):
        masses = np.empty((len(surveys), len(pieces)))
        errors = np.empty(masses.shape)
        for rows, sampled in pieces.batches(points):
            for k, each in enumerate(surveys):
                values = each.field(sampled)[0]
                masses[k, rows] = np.abs(values[:, : len(inner)]) @ weights * pieces.volumes[rows]
                errors[k, rows] = np.abs(values @ leftover).max(axis=1) * pieces.volumes[rows]
        cut = np.zeros(len(pieces), dtype=bool)
        for each, mass, error, so_far in zip(surveys, masses, errors, settled, strict=True):
            # The survey may have seen only the foot of a peak, and so too little mass.
            in_owner = so_far + np.bincount(pieces.owner, mass, count)
            _, blind = each.near(pieces)
            cut |= blind | (error > tolerance * np.maximum(each.mass, in_owner[pieces.owner]))
        cut &= pieces.diameters > smallest
        settled += [np.bincount(pieces.owner[~cut], mass[~cut], count) for mass in masses]
        done += pieces[~cut]
        pieces = pieces[cut].halved()
    return done


class Projection:
    """The L² projection onto polynomials on those simplices in which surveyed fields are rough.

    Args:
        whole: The simplices.
        surveys: Those of the fields.
        degree: The degree of the polynomials. Each has its own cuts, so that the difference of two
            degrees holds the error of the quadrature too.

    Attributes:
        chosen: The simplices that had to be cut.
        points: Where a function must be sampled.
    """

    def __init__(self, whole: MeshPoints, surveys: Sequence[Survey], degree: int) -> None:
        uncut = Subsimplices.of(whole, seed=degree)
        close = np.any([each.near(uncut)[0] for each in surveys], axis=0)
        pieces = resolve(uncut[close], surveys, DATA_TOLERANCE)
        pieces = pieces[pieces.volumes < uncut.volumes[pieces.owner]]
        rule = degree + FIT + 1
        self.chosen, row = np.unique(pieces.owner, return_inverse=True)
        self.points = pieces.at(simplex.quadrature(pieces.dim, rule)[0])
        determinants = uncut.volumes[pieces.owner] * factorial(pieces.dim)
        entries = (1 / determinants, (row, np.arange(len(pieces))))
        self._sum = csr_array(entries, shape=(len(self.chosen), len(pieces)))
        self._basis = weighted_basis(pieces, degree, rule)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the coefficients (chosen, size) of a function, from its values at `points`."""
        return self._sum @ np.einsum("np,npk->nk", values, self._basis)


def weighted_basis(pieces: Subsimplices, degree: int, rule: int) -> np.ndarray:
    """Return the basis of the owners times the pieces' quadrature weights, (pieces, points, size).

    Summed with a function's values, they give its integrals against that basis.
    """
    points, weights = simplex.quadrature(pieces.dim, rule)
    basis = simplex.basis(degree, (points @ pieces.corners).reshape(-1, pieces.dim + 1))
    basis = basis.reshape(len(pieces), len(points), basis.shape[1])
    return basis * np.outer(pieces.volumes, weights)[..., None]


def _tiles(pieces: Subsimplices, count: float) -> Subsimplices:
    largest = pieces.volumes.sum() / count
    while (large := pieces.volumes > largest).any():
        pieces = pieces[~large] + pieces[large].halved()
    return pieces


def _survey(
    comm: MPI.Comm, fields: Sequence[Field], tiles: Subsimplices, common: float
) -> list[Survey]:
    points, leftover = _probes(tiles.dim)
    mine = tiles[np.array_split(np.arange(len(tiles)), comm.size)[comm.rank]]
    means, roughness, roughest = local = np.zeros((3, len(fields), len(mine)))
    with together(comm):
        for rows, sampled in mine.batches(points):
            for k, field in enumerate(fields):
                values = field(sampled)[0]
                left = np.abs(values @ leftover)
                means[k, rows] = np.abs(values).mean(axis=1)
                roughness[k, rows] = left.max(axis=1)
                roughest[k, rows] = left.argmax(axis=1)
    means, roughness, roughest = np.concatenate(comm.allgather(local), axis=2)

    spacings = (tiles.volumes / len(points)) ** (1 / tiles.dim)
    found = []
    for field, mean, rough, probe in zip(fields, means, roughness, roughest, strict=True):
        mass = float(mean @ tiles.volumes)
        usual = np.quantile(rough, 1 - common) / common if common < 1 else 0
        chosen = np.flatnonzero((rough * tiles.volumes > ROUGH * mass) & (rough > usual))
        spots = np.einsum("sv,sva->sa", points[probe[chosen].astype(int)], tiles.vertices[chosen])
        around = AROUND_FEW if len(chosen) <= FEW_SPOTS else AROUND_MANY
        found.append(Survey(field, mass, spots, around * spacings[chosen]))
    return found


@cache
def _probes(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spread interior points, and the map from values there to what a fit leaves."""
    divisions = PROBES[dim]
    points = (divisions * simplex.lattice(dim, divisions) + 1 / (dim + 1)) / (divisions + 1)
    return points, _leftover(points)


@cache
def _tests(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the same for a small quadrature rule, followed by points that reach the corners."""
    lattice = (1 - INSET) * simplex.lattice(dim, TESTS[dim]) + INSET / (dim + 1)
    points = np.vstack([simplex.quadrature(dim, FIT)[0], lattice])
    return points, _leftover(points)


def _leftover(points: np.ndarray) -> np.ndarray:
    basis = simplex.basis(FIT, points)
    return np.eye(len(points)) - basis @ np.linalg.pinv(basis)


def _mixed(keys: np.ndarray) -> np.ndarray:
    keys = keys * MIXER
    return (keys ^ (keys >> np.uint64(32))) * MIXER
