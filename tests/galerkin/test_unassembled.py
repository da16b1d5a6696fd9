"""Bundles of products with unassembled K_i against the assembled matrices."""

import dolfinx
import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.coupling import MEAN
from sdg_dolfinx.galerkin import forms
from sdg_dolfinx.galerkin.loads import load_on, load_terms
from sdg_dolfinx.galerkin.matrix_free.products import cost
from sdg_dolfinx.linalg.blocks import Blocks
from sdg_dolfinx.linalg.kronecker import KroneckerSum
from tests.fixed_mesh import COMM, side, square

pytestmark = pytest.mark.parallel
TERMS = 67
INDICES = [MEAN, *((k,) for k in range(TERMS)), *((0, k) for k in range(TERMS)), (1, 2), (3, 3)]


def field(mesh):
    covariance = sdg.SeparableExponential(1.0)
    return sdg.karhunen_loeve(mesh, covariance, mean=1.0, std=0.05, terms=TERMS)


def all_data():
    """Two fields, so that some modes lack some of the data."""
    mesh = square(3)
    y, z = field(mesh), field(mesh)
    bcs = [sdg.Dirichlet(1), sdg.Robin(y, 1, side(0, 1))]
    return sdg.ConvectionDiffusion(mesh, diffusion=z, velocity=(y, -z), reaction=y, bcs=bcs)


def tensor_in_a_cube():
    mesh = dolfinx.mesh.create_unit_cube(COMM, 2, 2, 1)
    z = field(mesh)
    a = [[z, 0.1 * z, 0], [0.1 * z, 1, 0], [0, 0, 2 * z]]
    options = {"velocity": (z, 1, -z), "conservative": True, "bcs": [sdg.Dirichlet(0)]}
    return sdg.ConvectionDiffusion(mesh, diffusion=a, **options)


def reaction_on_two_cells():
    """On three ranks one has no cell, and the form has no integral over facets."""
    mesh = square(1)
    return sdg.ConvectionDiffusion(mesh, diffusion=1, reaction=field(mesh), source=1)


@pytest.mark.parametrize("problem", [all_data, tensor_in_a_cube, reaction_on_two_cells])
def test_bundles_give_the_products_of_the_matrices(problem):
    space = sdg.discretise(problem(), degree=1 if problem is tensor_in_a_cube else 2).space
    assert cost(TERMS // 2, space.shape[1]) < 1
    lazy = space.operator(INDICES, lazy=True)
    assert sum(isinstance(K, Blocks) for _, K in lazy.terms) <= 2
    terms = [(G, space.matrix(index)) for index, G in space.couplings(INDICES).items()]
    assembled = KroneckerSum(space.mesh, terms)
    x = np.random.default_rng(COMM.rank).normal(size=(len(INDICES), *space.shape))
    for found, true in [(lazy, assembled), (lazy.transposed, assembled.transposed)]:
        expected = true.add_to(np.zeros_like(x), x, -2.0)
        assert found.add_to(np.zeros_like(x), x, -2.0) == pytest.approx(expected, abs=1e-11)


def test_a_solve_stores_no_matrix_of_a_weak_term():
    mesh = square(3)
    z = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(1.0), mean=1.0, std=0.05)
    space = sdg.discretise(sdg.ConvectionDiffusion(mesh, diffusion=z, reaction=1)).space
    operator = space.operator([MEAN, *((k,) for k in range(300)), (0, 0), (0, 1)])
    assert sum(isinstance(K, Blocks) for _, K in operator.terms) == 3


@pytest.mark.parametrize("source", [0, "random"])
def test_the_load_of_a_fixed_dirichlet_value_is_the_sum_of_its_terms(source):
    mesh = square(3)
    z = field(mesh)
    bcs = [sdg.Dirichlet(lambda x: 1 + x[0] * x[1]), sdg.Neumann(2.0, side(0, 1))]
    data = {"diffusion": z, "velocity": (z, lambda x: x[0] - 0.4), "source": source and z}
    space = sdg.discretise(sdg.ConvectionDiffusion(mesh, **data, bcs=bcs)).space
    expected = np.zeros((len(INDICES), *space.shape))
    for row, arrays in load_terms(space, INDICES):
        expected[row] += space.assembler(forms.load).vector(arrays)
    assert load_on(space, INDICES) == pytest.approx(expected, abs=1e-11)
