"""Small meshes, tags and random inputs for the tests of sites."""

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.mesh.tags import NamedTags

METHODS = pytest.mark.parametrize("method", ["galerkin", "sampling"])
CASES = pytest.mark.parametrize(
    ("dim", "method"),
    [
        (2, "galerkin"),
        (2, "sampling"),
        pytest.param(3, "galerkin", marks=pytest.mark.slow),
        pytest.param(3, "sampling", marks=pytest.mark.slow),
    ],
)


def box(dim, length=1.0, cells=4, across=1):
    """[0, length] times the unit interval or square."""
    if dim == 2:
        return dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [length, 1]], [cells, across])
    return dolfinx.mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [length, 1, 1]], [cells, across, 1])


def at(value, axis=0):
    return lambda x: np.isclose(x[axis], value)


def tagged(mesh, dim, **markers):
    """Named tags, numbered from 1, of the entities of a dimension."""
    found = [dolfinx.mesh.locate_entities(mesh, dim, marker) for marker in markers.values()]
    values = np.repeat(np.arange(1, len(found) + 1, dtype=np.int32), [len(f) for f in found])
    entities = np.concatenate(found)
    order = np.argsort(entities)
    tags = dolfinx.mesh.meshtags(mesh, dim, entities[order], values[order])
    return NamedTags(tags, {name: k + 1 for k, name in enumerate(markers)})


def halves(mesh, middle=0.5):
    return tagged(
        mesh,
        mesh.topology.dim,
        west=lambda x: x[0] < middle + 1e-9,
        east=lambda x: x[0] > middle - 1e-9,
    )


def uniform(low, high):
    return sdg.parameter(chaospy.Uniform(low, high))


def moments(f, *ranges):
    """The mean and the deviation of a function of uniform variables, by Gauss quadrature."""
    t, w = np.polynomial.legendre.leggauss(200)
    grids = np.meshgrid(*[low + (high - low) * (t + 1) / 2 for low, high in ranges])
    weights = np.prod(np.meshgrid(*[w / 2] * len(ranges)), axis=0)
    values = f(*grids)
    mean = np.sum(weights * values)
    return mean, np.sqrt(np.sum(weights * (values - mean) ** 2))


def assert_moments(quantity, exact, rtol=0.01):
    mean, std = exact
    assert quantity.mean == pytest.approx(mean, abs=rtol * np.hypot(mean, std))
    assert quantity.std == pytest.approx(std, rel=rtol, abs=1e-6 * abs(mean))
