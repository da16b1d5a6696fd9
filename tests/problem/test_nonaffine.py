"""Data that are not affine, against NumPy formulas under SciPy's Gauss rules, and closed forms."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.laws import chaospy
from sdg_dolfinx.fields.variables import Variables
from sdg_dolfinx.problem.affine import Affine
from tests.problem.reading import MESH, POINTS, READER

FEW = POINTS[::9]
X = FEW.x
read = replace(READER, tensors=True).read


def legendre(k, t):
    return special.eval_legendre(k, t) * np.sqrt(2 * k + 1)


def hermite(k, t):
    return special.eval_hermitenorm(k, t) / math.sqrt(math.factorial(k))


def coin(k, t):
    return [1 + 0 * t, (t - 0.3) / 0.21**0.5, 0 * t, 0 * t][k]


# For each variable: its law, a rule for its germ, the polynomials of that, and ξ as its function.
KINDS = {
    "u": (lambda: chaospy.Uniform(1, 3), special.roots_legendre(16), legendre, lambda t: 2 + t),
    "n": (
        lambda: chaospy.Normal(1, 0.5),
        special.roots_hermitenorm(20),
        hermite,
        lambda t: 1 + t / 2,
    ),
    "l": (
        lambda: chaospy.LogNormal(0, 0.6),
        special.roots_hermitenorm(30),
        hermite,
        lambda t: np.exp(0.6 * t),
    ),
    "c": (lambda: chaospy.Binomial(1, 0.3), (np.r_[0.0, 1], np.r_[0.7, 0.3]), coin, lambda t: t),
}
# Each takes exp, a function of x, and its variables, as data or as arrays.
FORMULAS = [
    ("n", lambda exp, x, n: exp(x * n) - 1),
    ("un", lambda exp, x, u, n: (u + x * n) * (n - u) * exp(u * x - n / 2) + u),
    ("ul", lambda exp, x, u, w: (u + w) ** 3 * w),
    ("cu", lambda exp, x, c, u: (c + u) ** 2 * exp(c * x)),
    ("un", lambda exp, x, u, n: 10 ** (n / 4) / exp(u) ** 0.5),
    ("l", lambda exp, x, w: x / w),
    ("u", lambda exp, x, u: u**x + 1 / (1 + u * u)),
    ("uun", lambda exp, x, u, v, n: n * exp(n) / (u + x * v)),
    ("uuc", lambda exp, x, u, v, c: u / (-u - v - c) ** 3),
    ("uul", lambda exp, x, u, v, w: (u + x * v + w) ** 0.5),
    ("uuu", lambda exp, x, u, v, w: (u + v * x + w) ** -1.5),
    ("uun", lambda exp, x, u, v, n: exp(u * n / 4) + 1 / u + u / v),
]


@pytest.mark.parametrize(("kinds", "formula"), FORMULAS)
def test_against_quadrature(kinds, formula):
    laws, rules, psis, maps = zip(*(KINDS[kind] for kind in kinds), strict=True)
    inputs = [sdg.parameter(law()) for law in laws]
    datum = read(formula(sdg.exp, sdg.expansion(lambda x: 0.2 + x[0], []), *inputs))
    germs = np.array(list(itertools.product(*(t for t, _ in rules)))).T
    weights = np.prod(list(itertools.product(*(w / w.sum() for _, w in rules))), axis=1)
    xi = [to_xi(t)[:, None] for to_xi, t in zip(maps, germs, strict=True)]
    exact = formula(np.exp, 0.2 + X[0], *xi) + 0 * X[0]
    indices = sdg.IndexSet.total_degree(len(kinds), 3)
    psi = [np.prod([p(k, t) for p, k, t in zip(psis, mu, germs, strict=True)], 0) for mu in indices]
    close = {"rtol": 1e-6, "atol": 1e-7 * np.sqrt(weights @ exact**2).max()}

    found = datum.coefficients(FEW, Variables(inputs, nonlinear=inputs), indices.sparse)
    np.testing.assert_allclose(found[:, 0, :, 0], psi * weights @ exact, **close)
    np.testing.assert_allclose(datum.mean(FEW).ravel(), weights @ exact, **close)
    variance = weights @ (exact - weights @ exact) ** 2
    np.testing.assert_allclose(datum.variance(FEW).ravel(), variance, rtol=1e-6)
    eta = {z: (values.T - z.law.mean) / z.law.std for z, values in zip(inputs, xi, strict=True)}
    values = datum.values(FEW, len(weights), eta)[:, 0, :, 0]
    np.testing.assert_allclose(values, exact, rtol=1e-9, atol=1e-12)
    low, high = datum.bounds(FEW)
    assert (low.ravel() <= exact + 1e-12).all()
    assert (exact <= high.ravel() + 1e-12).all()


def test_a_whole_lognormal_field_has_its_closed_form():
    K = sdg.lognormal_field(
        MESH, sdg.SeparableExponential(0.5), median=lambda x: 1 + x[0], log_std=1.5
    )
    datum = read(K)
    (z,) = datum.inputs
    mean = (1 + X[0]) * np.exp(1.5**2 / 2)
    g = 1.5 * np.sqrt(z.eigenvalues(300))[:, None] * z.spectrum.modes(X[:2].T, range(300))
    found = datum.coefficients(FEW, Variables([z]), [(), (299,), (0, 0, 0, 7)])[:, 0, :, 0]
    np.testing.assert_allclose(found, mean * [1 + 0 * g[0], g[299], g[0] ** 3 * g[7] / 6**0.5])
    np.testing.assert_allclose(datum.variance(FEW).ravel(), mean**2 * np.expm1(1.5**2))
    assert (datum.bounds(FEW)[0] > 0).all()
    t, weights = special.roots_hermitenorm(20)
    read_source = replace(READER, name="source").read
    for written, expected in [(K, mean), (1 / K, mean / (1 + X[0]) ** 2)]:
        values = read_source(written).values(FEW, len(t), {z: t[None]})[:, 0, :, 0]
        np.testing.assert_allclose(weights @ values / weights.sum(), expected)
    # A plane diffusion takes the geometric mean over the terms that were not drawn.
    values = replace(datum, conducts=True).values(FEW, len(t), {z: t[None]})[:, 0, :, 0]
    np.testing.assert_allclose(values, (1 + X[0]) * np.exp(np.outer(t, g[0])))


def test_the_exponential_of_a_uniform_field_is_a_product_of_hyperbolic_sines():
    z = sdg.karhunen_loeve(MESH, sdg.SeparableExponential(1), mean=0, std=1)
    g = np.sqrt(3 * z.eigenvalues(20000))[:, None] * z.spectrum.modes(X[:2].T, range(20000))
    rest = np.exp((1 - (g**2).sum(axis=0) / 3) / 2)
    expected = np.prod(special.spherical_in(0, np.abs(g)), axis=0) * rest
    np.testing.assert_allclose(read(sdg.exp(z)).mean(FEW).ravel(), expected, rtol=1e-3)


def test_tuples_tags_and_means_of_expansions():
    u = sdg.parameter(chaospy.Uniform(1, 3))
    left_only = lambda x: np.where(x[0] < 0.5, 1.0, np.nan)  # noqa: E731
    layers = {1: sdg.exp(u * left_only), 2: u}
    datum = read(sdg.expansion((1 / (u * layers) * u, u**2), [(0, 3)]))
    first = np.where(X[0] < 0.5, (np.exp(-1) - np.exp(-3)) / 2, np.log(3) / 2)
    np.testing.assert_allclose(datum.mean(FEW)[..., 0], [first, 13 / 3 + 0 * first], rtol=1e-9)
    np.testing.assert_allclose(datum.variance(FEW)[1], 121 / 5 - 169 / 9 + 3, rtol=1e-9)
    assert (datum.size, datum.cellwise, len(datum.inputs)) == (2, True, 2)
    region = np.arange(len(POINTS.root_cells)) == 0
    inside = datum.within(region).mean(FEW)
    np.testing.assert_allclose(inside, datum.mean(FEW) * region[::9, None])
    assert datum.variance(FEW[:0]).shape == (2, 0, 1)


def bear(b):
    """The dispersion tensors (4, n) of velocities (2, n)."""
    speed = np.hypot(*b)
    return (np.eye(2)[..., None] * (0.01 + 0.2 * speed) + 1.8 * b * b[:, None] / speed).reshape(
        4, -1
    )


def dispersion(velocity, longitudinal=2):
    return sdg.dispersion(velocity, longitudinal=longitudinal, transverse=0.2, molecular=0.01)


def test_dispersion_in_a_certain_flow_is_affine():
    np.testing.assert_allclose(
        READER.conductivity(dispersion(lambda x: x[:2])).mean(FEW)[..., 0], bear(X[:2])
    )
    np.testing.assert_allclose(
        READER.conductivity(dispersion((0, 0))).mean(FEW)[:, 0, 0], [0.01, 0, 0, 0.01]
    )
    mean, mode = READER.conductivity(
        dispersion((3, 4), sdg.parameter(chaospy.Normal(2, 0.5)))
    ).fields
    np.testing.assert_allclose(mean(FEW)[:, 0], bear(np.c_[[3, 4]]))
    np.testing.assert_allclose(mode(FEW)[:, 0, 0], [0.9, 1.2, 1.2, 1.6])


def test_dispersion_in_a_flow_of_many_variables():
    modes = np.random.default_rng(1).normal(size=(12, 2)) * 0.3 / np.arange(1, 13)[:, None]
    velocity = sdg.expansion((1, 0.5), list(modes))
    datum = read(dispersion(velocity))
    t = 2 * stats.qmc.Sobol(12, seed=5).random(2**17).T - 1
    exact = bear(np.c_[[1, 0.5]] + modes.T @ t)
    psi = [1 + 0 * t[0], legendre(1, t[0]), legendre(1, t[11]), legendre(2, t[1]), 3 * t[0] * t[1]]
    found = datum.coefficients(FEW, Variables([velocity]), [(), (0,), (11,), (1, 1), (0, 1)])
    assert np.abs(found[..., 0, 0] - psi @ exact.T / 2**17).max() < 1e-3 * exact.std(axis=1).max()
    np.testing.assert_allclose(datum.variance(FEW)[:, 0, 0], exact.var(axis=1), rtol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda u: 1 / (u - 2), "divides by what can vanish, with a range from -1 to 1"),
        (lambda u: u / sdg.parameter(chaospy.Normal(9, 1)), "divides by what can vanish"),
        (lambda u: 1 / (u * u - 1), "divides by what can vanish"),
        (lambda u: {1: 1, 2: (u - 2) ** 0.5}, "power 0.5 of what can be negative"),
        (lambda u: (u - 1) ** u, "varying power of what can be zero or negative"),
        (lambda u: sdg.exp(sdg.parameter(chaospy.LogNormal(0, 1))), "no finite variance"),
        (lambda u: sdg.exp(sdg.parameter(chaospy.Gamma(2, 0.6))), "no finite variance"),
        (lambda u: sdg.exp(1000 * u), "NaN or infinite"),
        (lambda u: sdg.exp((u, u)), "of a non-scalar"),
        (lambda u: dispersion(u), "the velocity must have 2 components"),
    ],
)
def test_what_can_be_undefined_is_refused(make, message):
    with pytest.raises(ValueError, match=f"diffusion.*{message}"):
        read(make(sdg.parameter(chaospy.Uniform(1, 3)))).variance(FEW)


def test_a_problem_refuses_what_can_be_undefined():
    value = 1 / sdg.parameter(chaospy.Normal())
    with pytest.raises(ValueError, match=r"bcs\[0\].value can be undefined"):
        sdg.ConvectionDiffusion(MESH, diffusion=1, bcs=[sdg.Dirichlet(value)])


@pytest.mark.parametrize(
    "step",
    [
        lambda z, u: z + u,
        lambda z, u: z * 1.0001,
        pytest.param(lambda z, u: (u - z) / 1.001 + 0.0001 * z, marks=pytest.mark.slow),
        pytest.param(lambda z, u: z * u / (u + 0.001) + 0.001, marks=pytest.mark.slow),
    ],
)
def test_five_thousand_operations(step):
    z = u = sdg.parameter(chaospy.Uniform(1, 3))
    expected = 2.5
    for _ in range(5000):
        z = step(z, u)
        expected = step(expected, 2.5)
    datum = read(z)
    eta = 0.5 / u.law.std
    if isinstance(datum, Affine):
        value = datum.mean(FEW) + eta * datum.parts[u][0](FEW)
    else:
        value = datum.values(FEW, 1, {u: np.array([[eta]])})
    np.testing.assert_allclose(value, expected)
