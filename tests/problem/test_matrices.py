"""Every way to write a matrix gives its entries, row after row."""

import numpy as np
import pytest
import ufl

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.laws import chaospy
from sdg_dolfinx.problem.tensors import inverses, least_eigenvalues
from tests.problem.reading import POINTS, READER, X

A = np.array([[1.0, 2.0], [3.0, 4.0]])


def entries(datum):
    """The mean and the modes, (fields, entries, cells)."""
    return np.array([field(POINTS)[..., 0] for field in READER.conductivity(datum).fields])


@pytest.mark.parametrize(
    "matrix",
    [
        A,
        A.tolist(),
        list(A),
        ufl.as_matrix(A.tolist()),
        [[1, lambda x: 2], [3 + 0 * X[0], {(1, 2): 4}]],
        lambda x: A,
        lambda x: A[..., None] + 0 * x[0],
        lambda x: A.reshape(4, 1) + 0 * x[0],
        lambda x: [[1, 2 + 0 * x[0]], [3, 4]],
    ],
)
def test_forms_of_a_matrix(matrix):
    z = sdg.parameter(chaospy.Normal(3, 5))
    np.testing.assert_allclose(entries(matrix)[0].T - A.ravel(), 0, atol=1e-14)
    expected = [(7 * np.eye(2) + 3 * A).ravel(), 5 * A.ravel()]
    np.testing.assert_allclose(entries(7 + z * matrix)[..., 0], expected)


def test_a_scalar_beside_a_matrix_is_a_multiple_of_the_identity():
    z = sdg.parameter(chaospy.Normal(3, 5))
    mean, mode = entries({1: z, 2: [[z, 1], [1, 2]]})
    left = POINTS.x[0] < 0.5
    np.testing.assert_allclose(mean, np.where(left, np.c_[[3, 0, 0, 3]], np.c_[[3, 1, 1, 2]]))
    np.testing.assert_allclose(mode, np.where(left, np.c_[[5, 0, 0, 5]], np.c_[[5, 0, 0, 0]]))


@pytest.mark.parametrize("wrong", [np.eye(3), [[1, 2], [3]], ufl.Identity(3), (1, 2)])
def test_other_shapes_are_refused(wrong):
    with pytest.raises(ValueError, match=r"diffusion .* matrix"):
        READER.conductivity(wrong)


@pytest.mark.parametrize("dim", [2, 3])
def test_inverses_of_symmetric_matrices(dim):
    factors = np.random.default_rng(dim).normal(size=(5, 4, dim, dim))
    matrices = factors @ factors.swapaxes(2, 3) + np.eye(dim)
    products = inverses(matrices) @ matrices
    np.testing.assert_allclose(products, np.broadcast_to(np.eye(dim), products.shape), atol=1e-13)


@pytest.mark.parametrize("unit", [1e-120, 1.0, 1e120])
def test_the_least_eigenvalue_in_3d_is_right_also_if_it_is_double_or_tiny(unit):
    rng = np.random.default_rng(5)
    values = 10 ** rng.uniform(-6, 0, (400, 3)) * rng.choice([-1, 1, 1, 1], (400, 3))
    values[::2, 1] = values[::2, 0]
    values[::8, 2] = values[::8, 0]
    turns, _ = np.linalg.qr(rng.standard_normal((400, 3, 3)))
    matrices = unit * (turns * values[:, None]) @ turns.mT
    np.testing.assert_allclose(least_eigenvalues(matrices) / unit, values.min(axis=1), rtol=1e-4)
