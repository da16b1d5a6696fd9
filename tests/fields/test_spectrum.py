"""Karhunen-Loève spectra, against published values and quadrature of the eigenproblem itself."""

import functools
import itertools

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from scipy import linalg

import sdg_dolfinx as sdg
from sdg_dolfinx.fields.covariances import Exponential, Gaussian, Matern, SeparableExponential
from sdg_dolfinx.fields.spectrum import decompose

# exp(-|dx|/l - |dy|/l) on [-1, 1]²: products of the roots of the transcendental equations in
# Ghanem and Spanos, "Stochastic Finite Elements", computed apart from this package.
SQUARE_EIGENVALUES = {
    1.0: [
        1.3209144707,
        0.4493128427,
        0.4493128427,
        0.1804982964,
        0.1804982964,
        0.1528350511,
        0.0914352039,
        0.0914352039,
    ],
    0.5: [
        0.6010051879,
        0.3356330862,
        0.3356330862,
        0.1874352681,
        0.1794985423,
        0.1794985423,
        0.1037901281,
        0.1037901281,
    ],
}
L_SHAPE = [(0, 0), (1, 0), (0, 1)]


def blocks(corners, sides=1.0, n=1):
    """A mesh of the unit cubes at `corners`, n cells along each edge, stretched by `sides`."""
    dim = len(corners[0])
    steps = np.eye(dim, dtype=int)[list(itertools.permutations(range(dim)))]
    paths = np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
    origins = n * np.array(corners)[:, None] + np.indices([n] * dim).reshape(dim, -1).T
    vertices = (origins.reshape(-1, 1, 1, dim) + paths).reshape(-1, dim)
    points, cells = np.unique(vertices, axis=0, return_inverse=True)
    return points / n * sides, cells.reshape(-1, dim + 1)


def box(*sides):
    return blocks([(0,) * len(sides)], np.array(sides, dtype=float))


def gauss(corners, n, sides=1.0):
    """Points and weights of a tensor Gauss rule on each of the cubes of `blocks`."""
    dim = len(corners[0])
    t, w = np.polynomial.legendre.leggauss(n)
    x = np.array(list(itertools.product((t + 1) / 2, repeat=dim)))
    weights = functools.reduce(np.kron, [w / 2] * dim) * np.prod(np.ones(dim) * sides)
    return np.concatenate([(x + c) * sides for c in corners]), np.tile(weights, len(corners))


def gram(spectrum, count, x, w):
    modes = spectrum.modes(x, np.arange(count))
    return modes * w @ modes.T


def matrix(covariance, x, y):
    x, y = (np.pad(p.T, [(0, 3 - p.shape[1]), (0, 0)]) for p in (x, y))
    return covariance(np.repeat(x, y.shape[1], 1), np.tile(y, x.shape[1])).reshape(x.shape[1], -1)


@pytest.fixture(scope="module")
def l_shape():
    return decompose(Exponential(0.7), *blocks(L_SHAPE), None)


def test_covariances_follow_their_formulas():
    x, y = np.zeros((3, 2)), np.array([[0.0, 0.6], [0.0, -3.2], [0.0, 0.0]])
    length, s = (2.0, 8.0), np.sqrt(3) / 2  # the scaled lag is (0.3, 0.4)
    for covariance, value in [
        (SeparableExponential(length), np.exp(-0.7)),
        (Exponential(length), np.exp(-0.5)),
        (Gaussian(length), np.exp(-0.25)),
        (Matern(length, 0.5), np.exp(-0.5)),
        (Matern(length, 1.5), (1 + s) * np.exp(-s)),
        (Matern(1e-12, 30), 0.0),
        (Matern(1e12, 30), 1.0),
    ]:
        np.testing.assert_allclose(covariance(x, y), [1, value], rtol=1e-12)


@pytest.mark.parametrize("length", SQUARE_EIGENVALUES)
def test_closed_form_eigenvalues(length):
    spectrum = decompose(SeparableExponential(length), *box(2, 2), None)
    np.testing.assert_allclose(spectrum.eigenvalues(8), SQUARE_EIGENVALUES[length], 0, 1e-9)
    assert (spectrum.trace, spectrum.capacity) == (4, 100_000)
    values = spectrum.eigenvalues(spectrum.capacity)
    assert np.all(np.diff(values) <= 0)
    assert 0.99 * 4 < values.sum() < 4


def test_closed_form_orders_ties_by_axis():
    spectrum = decompose(SeparableExponential(1), *box(2, 2), None)
    signs = np.sign(spectrum.modes(np.array([[0.5, 1.5], [1.5, 0.5]]), np.arange(3)))
    assert signs.tolist() == [[1, 1], [1, -1], [-1, 1]]


@pytest.mark.parametrize(
    ("sides", "length", "n"), [((3.0, 0.5), (2.0, 0.4), 60), ((1.0, 2.0, 1.5), 2.0, 24)]
)
def test_closed_form_solves_the_eigenproblem(sides, length, n):
    covariance, terms = SeparableExponential(length), np.array([7, 0, 3, 3])
    spectrum = decompose(covariance, *box(*sides), 30)
    x, w = gauss([(0,) * len(sides)], n, np.array(sides))
    np.testing.assert_allclose(gram(spectrum, 30, x, w), np.eye(30), atol=1e-10)
    y = np.random.default_rng(0).random((5, len(sides))) * sides
    applied = spectrum.modes(x, terms) * w @ matrix(covariance, x, y)
    expected = spectrum.eigenvalues(8)[terms, None] * spectrum.modes(y, terms)
    np.testing.assert_allclose(applied, expected, atol=2e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_closed_form_terms_survive_moving_and_asking_for_more(dim):
    points, cells = box(*[1] * dim)
    x, shift = np.random.default_rng(0).random((9, dim)), np.array([1e6, -3.3, 77.7])[:dim]
    here = decompose(SeparableExponential(1), points, cells, None)
    there = decompose(SeparableExponential(0.3), 0.3 * points + shift, cells, 5000)
    one_by_one = [here.modes(x, np.array([k]))[0] for k in range(150)]
    moved = there.modes(0.3 * x + shift, np.arange(150)) * 0.3 ** (dim / 2)
    np.testing.assert_allclose(moved, one_by_one, atol=1e-6)


@pytest.mark.parametrize("dim", [2, 3])
def test_thousands_of_closed_form_terms_sum_as_their_modes_do(dim):
    generator = np.random.default_rng(dim)
    spectrum = decompose(SeparableExponential(0.7), *box(*[2, 1, 3][:dim]), 3000)
    x = generator.random((2500, dim)).round(2)  # Points share coordinates, as those of a mesh do.
    weights = generator.standard_normal((3000, 3)) / np.arange(1, 3001)[:, None]
    expected = weights.T @ spectrum.modes(x, np.arange(3000))
    np.testing.assert_allclose(spectrum.combined(x, weights), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("sides", "length", "rtol"),
    [
        ((2, 2), 1, 2e-3),
        pytest.param((2, 2, 2), 1, 2e-3, marks=pytest.mark.slow),
        pytest.param((100, 1), (5, 0.5), 2e-3, marks=pytest.mark.slow),
        pytest.param((1, 1), 0.01, 2e-3, marks=pytest.mark.slow),
        # 2,000 correlation lengths long, which leaves one cell across.
        pytest.param((100, 1), (0.05, 0.5), 2e-2, marks=pytest.mark.slow),
    ],
)
def test_numerical_matches_the_closed_form(sides, length, rtol):
    covariance = SeparableExponential(length)
    exact = decompose(covariance, *box(*sides), None)
    numerical = decompose(lambda x, y: 9 * covariance(x, y), *box(*sides), None)
    assert numerical.capacity >= 200
    assert numerical.trace == pytest.approx(np.prod(sides))
    np.testing.assert_allclose(numerical.eigenvalues(20), exact.eigenvalues(20), rtol=rtol)


def test_modes_solve_the_eigenproblem_on_an_l_shape(l_shape):
    x, w = gauss(L_SHAPE, 150)
    np.testing.assert_allclose(gram(l_shape, 200, x, w), np.eye(200), atol=1e-4)
    y, terms = x[::5003], np.arange(20)
    applied = l_shape.modes(x, terms) * w @ matrix(Exponential(0.7), x, y)
    values = l_shape.eigenvalues(l_shape.capacity)
    np.testing.assert_allclose(applied / values[:20, None], l_shape.modes(y, terms), atol=0.02)
    assert l_shape.modes(x, terms[:1]).min() > 0
    assert 0.95 * 3 < values.sum() < l_shape.trace == 3


@pytest.mark.parallel
def test_a_field_is_the_same_on_any_ranks(l_shape):
    square = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 2]], [6, 6])
    cells = dolfinx.mesh.locate_entities(square, 2, lambda x: x[:2].min(axis=0) < 1.01)
    mesh = dolfinx.mesh.create_submesh(square, 2, cells)[0]
    field = sdg.karhunen_loeve(mesh, Exponential(0.7), mean=0, std=1, terms=200)
    x, terms = gauss(L_SHAPE, 3)[0], np.arange(200)
    np.testing.assert_allclose(field.spectrum.modes(x, terms), l_shape.modes(x, terms), atol=1e-6)


@pytest.mark.slow
def test_terms_depend_on_the_domain_alone(l_shape):
    points, cells = blocks(L_SHAPE, n=37)
    other = decompose(Exponential(700), 1e3 * points + 1e6 / 3, cells[::-1], 200)
    x, terms = gauss(L_SHAPE, 5)[0], np.arange(200)
    np.testing.assert_allclose(other.eigenvalues(200), 1e6 * l_shape.eigenvalues(200), rtol=1e-8)
    moved = 1e3 * other.modes(1e3 * x + 1e6 / 3, terms)
    np.testing.assert_allclose(moved, l_shape.modes(x, terms), atol=1e-6)


@pytest.mark.slow
def test_degenerate_and_null_modes_are_orthonormal_and_reproducible():
    points, cells = box(1, 1)
    here = decompose(Gaussian(1), points, cells, 100)
    there = decompose(Gaussian(0.3), 0.3 * points + [1e6, -7], cells, 120)
    x, w = gauss([(0, 0)], 30)
    reference = linalg.eigvalsh(np.sqrt(np.outer(w, w)) * matrix(Gaussian(1), x, x))[::-1]
    np.testing.assert_allclose(here.eigenvalues(20), reference[:20], rtol=1e-3)
    assert here.capacity == 100
    assert here.eigenvalues(100)[-1] == 0
    moved = 0.3 * there.modes(0.3 * x + [1e6, -7], np.arange(100))
    np.testing.assert_allclose(moved, here.modes(x, np.arange(100)), atol=1e-3)
    np.testing.assert_allclose(gram(here, 100, *gauss([(0, 0)], 250)), np.eye(100), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("sides", "n"), [((100.0, 1.0), (200, 5)), ((3.0, 1.0, 1.0), (14, 8, 8))])
def test_tilted_domain(sides, n):
    dim, covariance = len(sides), Matern(sides[0] / 3, 2.5)
    rotation = linalg.qr(np.random.default_rng(1).normal(size=(dim, dim)))[0]
    points, cells = box(*sides)
    spectrum = decompose(covariance, points @ rotation, cells, None)
    nodes, weights = zip(*map(np.polynomial.legendre.leggauss, n), strict=True)
    x = (np.array(list(itertools.product(*nodes))) + 1) / 2 * sides
    w = functools.reduce(np.kron, weights) * np.prod(sides) / 2**dim
    reference = linalg.eigvalsh(np.sqrt(np.outer(w, w)) * matrix(covariance, x, x))[::-1]
    np.testing.assert_allclose(spectrum.eigenvalues(10), reference[:10], rtol=0.01)
    np.testing.assert_allclose(gram(spectrum, 10, x @ rotation, w), np.eye(10), atol=0.01)


@pytest.mark.slow
def test_brownian_sheet_is_not_stationary():
    spectrum = decompose(lambda x, y: np.minimum(x, y)[:2].prod(axis=0), *box(1, 1), 200)
    line = ((np.arange(20) + 0.5) * np.pi) ** -2.0
    exact = 4 * np.sort(np.outer(line, line), axis=None)[::-1]  # the mean variance is 1/4
    np.testing.assert_allclose(spectrum.eigenvalues(20), exact[:20], rtol=0.01)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Exponential(0), ValueError, "length must be positive"),
        (lambda: Gaussian((1, np.nan)), ValueError, "length must be positive"),
        (lambda: Gaussian("1"), TypeError, "length must be a number"),
        (lambda: Gaussian([]), ValueError, "length must be a number"),
        (lambda: Matern(1, -1), ValueError, "smoothness must be positive"),
        (lambda: Matern(1, 100), ValueError, "smoothness must be at most"),
        (lambda: Matern(1, (1, 2)), TypeError, "smoothness must be a number"),
    ],
)
def test_bad_parameters(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    ("covariance", "terms", "error", "message"),
    [
        (Exponential, None, TypeError, "covariance must be a callable"),
        (Exponential((1, 2, 3)), None, ValueError, "length has 3 entries"),
        (SeparableExponential((1, 2, 3)), None, ValueError, "length has 3 entries"),
        (SeparableExponential(1), 10**6, ValueError, "terms must be between"),
        pytest.param(
            Exponential(1), 5000, ValueError, "terms=5000 is more", marks=pytest.mark.slow
        ),
        (lambda x, y: np.exp(x[0] - y[0]), None, ValueError, "covariance is not symmetric"),
        (lambda x, y: abs(x[0] - y[0]) < 0.3, None, ValueError, "not positive semi-definite"),
        (lambda x, y: -np.ones(x.shape[1]), None, ValueError, "not positive semi-definite"),
        (lambda x, y: 0 * x[0], None, ValueError, "variance c.x, x. is zero"),
        (lambda x, y: np.sqrt(x[0] + y[0] - 1), None, ValueError, "covariance .* NaN"),
        (lambda x, y: np.exp(-abs(x - y)), None, ValueError, "covariance must return shape"),
        (lambda x, y: 1j * x[0], None, TypeError, "covariance must return real"),
    ],
)
def test_bad_covariances(covariance, terms, error, message):
    with pytest.raises(error, match=message):
        decompose(covariance, *box(1, 1), terms)
