"""Finds the facets that have a layer too thin for their cells, and how wide it is.

The data say where a layer can be. The solution says whether there is one: it then leaves a gap or
an unmet flux that a degree more does not close.
"""

from mpi4py import MPI

import numpy as np

from ...estimators.layers.layer_norms import Layers
from ...estimators.layers.sides import Sides
from ...estimators.modes import Split, split
from ...estimators.scales import Scales
from ...estimators.spatial import SpatialError
from ...galerkin.data.scheme import spread_of
from ...mesh.cutting.grading import Walls
from ...mesh.points import MeshPoints
from ...mesh.refinement import MIN_SPACINGS, divisible
from ...parallel import together, total
from ...policy.adaptivity import STRETCHING


def find_walls(
    in_space: SpatialError,
    weights: Split[float],
    marked: np.ndarray,
    likely: float = 0.1,
    faint: float = 1e-3,
) -> Walls | None:
    """Return the walls to cut along, or None if no marked owned cell is at one (collective).

    Args:
        in_space: The spatial error.
        weights: Of the mean and of the fluctuation.
        marked: A mask of the owned cells.
        likely: Beside plain layers, one that holds this share of its cell's error is cut too.
        faint: Of the largest squared gap at a marked cell: a smaller one can wait.
    """
    better = in_space.better
    space = better.space
    mesh = space.mesh
    scales = Scales(space)
    layers = Layers(scales)
    found = layers.sides
    with together(mesh.comm):
        thinnest, widest = _widths(scales, found)
    height = mesh.heights[found.cell, found.side]
    nearest = STRETCHING.first_cut * space.options.degree * thinnest
    can_be_cut = (height > STRETCHING.thin * thinnest) & (
        nearest > MIN_SPACINGS * mesh.root.spacing
    )
    can_be_cut &= divisible(mesh)[found.cell]

    # Arrays over (mean and fluctuation, sides).
    gaps = np.array(split(layers.heights(better).square))
    gaps *= can_be_cut * scales.singularity_weights[found.cell]
    errors = can_be_cut * np.array(in_space.energy)[:, found.cell]
    # The energy of a layer is about a / δ times its squared height. The penalty forces that
    # height down as the layer is resolved, and so a smaller share of the error will do.
    of_layer = found.mixing / thinnest
    is_wall = found.is_dirichlet | found.is_weak  # Few of the other sides have a layer.
    # Along a flow a smooth error leaves gaps too, but less than it changes the cell with a degree.
    change = np.subtract(in_space.mass, in_space.layers) / mesh.volumes[: mesh.num_owned]
    gaps *= is_wall | ~found.is_inner | (gaps > change[:, found.cell])
    stiffness = of_layer + np.where(is_wall, scales.penalty[found.facet], found.resolving)
    smeared = ~is_wall * layers.shapes.leak  # A Robin wall forces the layer into the whole cell.
    energies = (stiffness + smeared) * gaps * found.areas
    is_plain = (energies > STRETCHING.missed * of_layer / stiffness * errors).any(axis=0)
    is_likely = (energies > likely * of_layer / stiffness * errors).any(axis=0)

    # One facet may have such a gap by chance, so those that have must hold most of the error.
    is_otherwise_marked = marked[found.cell] & ~np.isin(found.cell, found.cell[is_plain])
    could_have = is_wall | (found.is_inner & is_otherwise_marked)
    at_stake = np.dot(weights, errors) * (is_plain | could_have)
    for_it, whole = total(mesh.comm, [at_stake[is_plain].sum(), at_stake.sum()])
    sizes = np.dot(weights, gaps)
    largest = mesh.comm.allreduce(sizes[is_plain & marked[found.cell]].max(initial=0), op=MPI.MAX)
    if not largest or for_it < STRETCHING.majority * whole:
        return None

    # What is left of the layer spreads over the next cell, and must be small in L² even so.
    farthest = widest * (STRETCHING.last_cut + np.log(height / thinnest).clip(0) / 2)
    walls = Walls(found.cell, found.side, nearest, np.minimum(farthest, height))
    return walls[is_likely & (sizes > faint * largest)]


def _widths(scales: Scales, found: Sides, spread: float = 10.0) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest width of the layer over ξ, each (sides,).

    A layer exp(-x / δ) has a / δ² = b·n / δ + c + |b| / L, where L is how far it has run along
    the wall. That gives a / b·n at an outflow, √(a / c) under reaction and √(a L / |b|) along a
    wall; at an inflow there is no thin one. A layer whose width varies by more than the factor
    `spread` is left to halving beyond that.
    """
    reach = 3**0.5  # Deviations of the data: all of a uniform law.
    space = scales.space
    points = space.data.quadrature_points("cells", space.degree)[found.cell]
    bn = found.outflow
    reaction = scales.in_cells("reaction")[found.cell]
    of_diffusion = np.exp(reach * _variation(scales, "diffusion", points))
    of_reaction = np.exp(reach * _variation(scales, "reaction", points))
    of_bn = reach * _deviation(scales, "velocity", points, found.normals)

    def rate(a: np.ndarray, outflow: np.ndarray, c: np.ndarray) -> np.ndarray:
        """Return 1 / δ, but no less than for a layer as wide as the domain."""
        decay = c + found.flushing + found.spreading
        return ((outflow + np.sqrt(outflow**2 + 4 * a * decay)) / (2 * a)).clip(1 / scales.length)

    a = found.mixing
    thinnest = 1 / rate(a / of_diffusion, bn.max(axis=1) + of_bn, reaction * of_reaction)
    widest = 1 / rate(a * of_diffusion, bn.min(axis=1) - of_bn, reaction / of_reaction)
    return thinnest, widest.clip(thinnest, spread * thinnest)


def _variation(scales: Scales, name: str, points: MeshPoints) -> np.ndarray:
    """Return the deviation of the logarithm of a positive datum, if it were lognormal, (cells,)."""
    data = scales.space.problem.data
    if name not in data:
        return np.zeros(len(points.root_cells))
    square = (data[name].mean(points) ** 2).sum(axis=0).mean(axis=1)
    variance = _deviation(scales, name, points) ** 2
    return np.sqrt(np.log1p(variance / np.where(square > 0, square, np.inf)))


def _deviation(
    scales: Scales, name: str, points: MeshPoints, along: np.ndarray | None = None
) -> np.ndarray:
    """Return the deviation of a datum, or of its component along vectors (cells, dim), (cells,)."""
    data = scales.space.problem.data
    variance = np.zeros(len(points.root_cells))
    for _, part in spread_of(data[name]) if name in data else ():
        values = part(points)
        if along is not None:
            values = np.einsum("acp,ca->cp", values, along)[None]
        variance += (values**2).sum(axis=0).mean(axis=1)
    return np.sqrt(variance)
