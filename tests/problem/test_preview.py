"""The mean, the deviation and realisations of a datum, as Functions on the user's mesh."""

import dolfinx
import numpy as np
import pytest
from matplotlib import pyplot

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.laws import chaospy
from tests.fixed_mesh import COMM, square

pytestmark = pytest.mark.parallel


def nodes(function):
    return function.function_space.tabulate_dof_coordinates().T


@pytest.mark.parametrize("mesh", [square(1), dolfinx.mesh.create_unit_cube(COMM, 1, 1, 2)])
def test_moments_and_realisations(mesh):
    z = sdg.parameter(chaospy.Normal(0, 0.5))
    seen = sdg.preview(mesh, (sdg.exp(z * (lambda x: x[0] + 2 * x[1])), z + 1e9))
    x, y, _ = nodes(seen.mean)
    variance = (x + 2 * y) ** 2 / 4
    mean = np.exp(variance / 2)
    std = mean * np.sqrt(np.expm1(variance))
    np.testing.assert_allclose(seen.mean.x.array, np.c_[mean, 1e9 + 0 * x].ravel())
    np.testing.assert_allclose(seen.std.x.array, np.c_[std, 0.5 + 0 * x].ravel(), atol=1e-7)
    for realisation in seen.sample(3, seed=4):
        first, second = realisation.x.array.reshape(-1, 2).T
        np.testing.assert_allclose(first, np.exp((second - 1e9) * (x + 2 * y)), rtol=1e-5)
        assert len(set().union(*COMM.allgather(set(second)))) == 1
    figure = seen.plot(component=0)
    assert sum(bool(ax.get_title()) and len(ax.collections) for ax in figure.axes) == 4
    pyplot.close(figure)


def test_realisations_have_the_moments():
    """They are also more Functions than MPICH has communicators."""
    mesh = square(2)
    field = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(1), mean=2, std=0.5, terms=6)
    seen = sdg.preview(mesh, field, degree=0)
    samples = np.array([function.x.array for function in seen.sample(3000)])
    np.testing.assert_allclose(samples.mean(axis=0), seen.mean.x.array, atol=0.06)
    np.testing.assert_allclose(samples.std(axis=0), seen.std.x.array, rtol=0.1)


def test_a_certain_matrix():
    seen = sdg.preview(square(2), 1 + sdg.dispersion((2, 0), longitudinal=3, transverse=1))
    assert seen.mean.ufl_shape == (2, 2)
    np.testing.assert_allclose(seen.mean.x.array.reshape(-1, 4) - [7, 0, 0, 3], 0)
    assert not seen.std.x.array.any()
