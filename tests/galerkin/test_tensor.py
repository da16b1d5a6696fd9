"""Diffusion that is a matrix, against exact solutions."""

import warnings

import dolfinx
import numpy as np
import pytest
import ufl

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.laws import chaospy
from sdg_dolfinx.galerkin.realisations import Draws, realisations
from tests.fixed_mesh import COMM, sampled, solved, square

pytestmark = pytest.mark.parallel
ZERO = [sdg.Dirichlet(0)]


def turned(angle, ratio, library=np):
    c, s = library.cos(angle), library.sin(angle)
    mixed = (1 - 1 / ratio) * c * s
    return [[c * c + s * s / ratio, mixed], [mixed, s * s + c * c / ratio]]


def manufactured(n, angle):
    """Return the solution for u = sin 3x cos 2y, and the energy of its error within the cells."""
    mesh = square(n)
    X = ufl.SpatialCoordinate(mesh)
    a = ufl.as_matrix(turned(angle(X), 1000, ufl))
    exact = ufl.sin(3 * X[0]) * ufl.cos(2 * X[1])
    source = -ufl.div(a * ufl.grad(exact))
    u = solved(
        sdg.ConvectionDiffusion(mesh, diffusion=a, source=source, bcs=[sdg.Dirichlet(exact)])
    )
    x, weights, _, slopes = sampled(u)
    e = slopes[0] - [
        3 * np.cos(3 * x[0]) * np.cos(2 * x[1]),
        -2 * np.sin(3 * x[0]) * np.sin(2 * x[1]),
    ]
    energy = np.einsum("ap,abp,bp,p", e, np.array(turned(angle(x), 1000)), e, weights)
    return u, COMM.allreduce(energy) ** 0.5


ANGLES = {
    "along": lambda x: 0.5 + 0 * x[0],
    "across": lambda x: 2.2 + 0 * x[0],
    "turning": lambda x: x[0] + x[1] ** 2,
}


@pytest.mark.parametrize("angle", ANGLES)
def test_a_ratio_of_1000_converges_at_the_full_rate_with_a_sharp_estimate(angle):
    _, coarse = manufactured(8, ANGLES[angle])
    u, error = manufactured(16, ANGLES[angle])
    estimate = sdg.estimate(u, target="energy")
    effectivity = estimate.error.energy * estimate.norm.energy / error
    assert np.log2(coarse / error) > 1.85
    assert 0.7 < effectivity < 1.5


@pytest.mark.slow
def test_the_residual_estimator_stays_a_bound():
    u, error = manufactured(8, ANGLES["along"])
    estimate = sdg.estimate(u, estimator="residual")
    assert 1 < estimate.error.energy * estimate.norm.energy / error < 10 * 1000**0.5


def test_a_random_matrix_meets_its_closed_form():
    """u = x(1 - x) / (2 a₁₁) if nothing depends on y and a₁₂ = 0."""
    y, z = (sdg.parameter(chaospy.Uniform(-0.6, 0.6)) for _ in range(2))
    bcs = [sdg.Dirichlet(0, lambda x: np.isclose(x[0] * (1 - x[0]), 0))]
    a = [[1 + y, 0], [0, 100 + 100 * z]]
    with warnings.catch_warnings(action="error"):
        result = sdg.solve(
            sdg.ConvectionDiffusion(square(2), diffusion=a, source=1, bcs=bcs), rtol=1e-4
        )
    mean = np.log(4) / 1.2
    assert result.integral().mean == pytest.approx(mean / 12, rel=1e-4)
    assert result.integral().std == pytest.approx((1 / 0.64 - mean**2) ** 0.5 / 12, rel=2e-4)


@pytest.mark.slow
def test_a_matrix_in_3d_holds_a_linear_solution():
    mesh = dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2)
    a = np.outer([1, 2, 3], [1, 2, 3]) + 0.01 * np.eye(3)
    bcs = [sdg.Dirichlet(lambda x: x[0] - x[2])]
    result = sdg.Solution.of(solved(sdg.ConvectionDiffusion(mesh, diffusion=a, bcs=bcs), degree=1))
    assert result.flux(lambda x: np.isclose(x[1], 1)).mean == pytest.approx(4, rel=1e-9)


@pytest.mark.parametrize(
    ("a", "message"),
    [
        ([[1, 0.5], [0, 1]], "diffusion must be a symmetric matrix"),
        ([[1, sdg.parameter(chaospy.Uniform(-1, 1))], [0, 1]], "diffusion must be a symmetric"),
        ([[1, 2], [2, 1]], "diffusion must be positive definite.* eigenvalue -1"),
        (turned(0.3, np.inf), "diffusion must be positive definite"),
    ],
)
def test_a_matrix_must_be_symmetric_and_positive_definite(a, message):
    with pytest.raises(ValueError, match=message):
        sdg.ConvectionDiffusion(square(2), diffusion=a, bcs=ZERO)


def test_a_random_matrix_with_a_positive_diagonal_may_be_indefinite():
    y = sdg.parameter(chaospy.Normal(0, 0.5))
    problem = sdg.ConvectionDiffusion(square(2), diffusion=[[1, y], [y, 1]], source=1, bcs=ZERO)
    with pytest.warns(sdg.PositivityWarning):
        space = solved(problem).space
    with pytest.raises(ValueError, match="diffusion is not positive"):
        solved(problem, sdg.IndexSet.total_degree(1, 4))
    found = realisations(space, Draws(2, {y: np.array([[1.9, 2.1]])}))
    assert [data is None for data in found] == [False, True]
