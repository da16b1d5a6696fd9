"""The data at a given ξ give the matrix and the load of the deterministic problem."""

import dolfinx
import numpy as np
import pytest
import ufl

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.coupling import MEAN
from sdg_dolfinx.chaos.laws import chaospy
from sdg_dolfinx.galerkin import forms
from sdg_dolfinx.galerkin.data import scheme
from sdg_dolfinx.galerkin.loads import load_on
from sdg_dolfinx.galerkin.realisations import Draws, realisations
from tests.fixed_mesh import side, square

pytestmark = pytest.mark.parallel


def stated(mesh, y, z):
    x = ufl.SpatialCoordinate(mesh)
    return sdg.ConvectionDiffusion(
        mesh,
        diffusion=1 + y * x[0],
        velocity=(z, y),
        reaction=1 + y * x[1],
        source=z * x[0],
        bcs=[sdg.Dirichlet(y * x[1]), sdg.Robin(2 + y, z, side(0, 1))],
    )


@pytest.mark.parametrize("seed", range(2))
def test_a_realisation_is_the_deterministic_problem(seed, monkeypatch):
    monkeypatch.setattr(scheme, "ALIKE", 0)  # So no facet keeps the shared weights.
    mesh = square(3)
    y = sdg.parameter(chaospy.Normal(0, 1))
    z = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(1.0), mean=0.1, std=1, terms=5)
    xi = np.random.default_rng(seed).uniform(-0.9, 0.9, (6, 1))

    def field(x):
        return 0.1 + (np.sqrt(z.eigenvalues(5)) * xi[1:, 0]) @ z.spectrum.modes(x[:2].T, range(5))

    space = sdg.discretise(stated(mesh, y, z)).space
    (data,) = realisations(space, Draws(1, {y: xi[:1], z: xi[1:]}))
    plain = sdg.discretise(stated(mesh, float(xi[0, 0]), sample(mesh, field))).space
    np.testing.assert_allclose(space.assembled(data).values, plain.matrix(MEAN).values, atol=2e-4)
    load = space.assembler(forms.load).vector(data)
    np.testing.assert_allclose(load, load_on(plain, [MEAN])[0], atol=2e-4)


def sample(mesh, function):
    result = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 6)))
    result.interpolate(function)
    return result


def test_a_realisation_whose_diffusion_is_not_positive_is_left_out():
    y = sdg.parameter(chaospy.Normal(0, 1))
    space = sdg.discretise(stated(square(3), y, 1.0)).space
    found = realisations(space, Draws(2, {y: np.array([[-0.99, -1.01]])}))
    assert [data is None for data in found] == [False, True]
