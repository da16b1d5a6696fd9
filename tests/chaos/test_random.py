"""Laws, index sets and the matrices G_i, against SciPy's moments and Gauss rules."""

import itertools
from math import comb

import numpy as np
import pytest
from scipy import special, stats

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.coupling import MEAN, couplings
from sdg_dolfinx.chaos.laws import Law, chaospy
from sdg_dolfinx.fields.variables import Variables

LAWS = {
    "uniform": (chaospy.Uniform(1e-12, 3e-12), stats.uniform(1e-12, 2e-12)),
    "beta": (chaospy.Beta(2, 5, 1, 3), stats.beta(2, 5, 1, 2)),
    "arcsine": (chaospy.Beta(0.5, 0.5), stats.arcsine()),
    "normal": (chaospy.Normal(3, 0.5), stats.norm(3, 0.5)),
    "truncated normal": (chaospy.TruncNormal(0, 3, 1, 0.5), stats.truncnorm(-2, 4, 1, 0.5)),
    "half normal": (chaospy.TruncNormal(0), stats.halfnorm()),
    "gamma": (chaospy.Gamma(3, 2), stats.gamma(3, scale=2)),
    "lognormal": (chaospy.LogNormal(0, 0.3), stats.lognorm(0.3)),
    "triangle": (chaospy.Triangle(0, 0.2, 1), stats.triang(0.2)),
    "infinite density": (chaospy.Weibull(0.8), stats.weibull_min(0.8)),
    "square": (chaospy.Uniform() ** 2, stats.beta(0.5, 1)),
    "far from zero": (chaospy.Weibull(2, 1, 1e6), stats.weibull_min(2, 1e6)),
    "binomial": (chaospy.Binomial(30, 0.4), stats.binom(30, 0.4)),
    "coin": (chaospy.DiscreteUniform(0, 1), stats.bernoulli(0.5)),
}


@pytest.mark.parametrize("name", LAWS)
def test_moments_and_range(name):
    distribution, reference = LAWS[name]
    z = sdg.parameter(distribution)
    indices = sdg.IndexSet.total_degree(1, 4).sparse
    G = couplings(Variables([z]).law, indices, indices)[0,].toarray()
    # Entry (0, 0) of G^k is the k-th standardised moment.
    skewness, kurtosis = (np.linalg.matrix_power(G, k)[0, 0] for k in (3, 4))
    assert (z.law.mean - reference.mean()) / reference.std() == pytest.approx(0, abs=1e-6)
    assert z.law.std / reference.std() == pytest.approx(1, rel=1e-6)
    np.testing.assert_allclose([skewness, kurtosis - 3], reference.stats("sk"), 1e-5, 1e-6)
    ends = (np.array(reference.support()) - reference.mean()) / reference.std()
    np.testing.assert_allclose(z.law.reach, ends, rtol=1e-5)


def test_discretised_polynomials_of_high_degree():
    t, weights = special.roots_jacobi(40, 0, -0.5)  # The law of a uniform variable's square.
    psi = Law(chaospy.Uniform() ** 2).polynomials((t + 1) / 2, 20)
    np.testing.assert_allclose(psi * weights @ psi.T / weights.sum(), np.eye(21), atol=1e-9)


def test_a_discrete_law_runs_out_of_polynomials():
    xi = np.arange(3.0)
    psi = Law(chaospy.Binomial(2, 0.3)).polynomials(xi, 4)
    gram = psi * stats.binom.pmf(xi, 2, 0.3) @ psi.T
    np.testing.assert_allclose(gram, np.diag([1, 1, 1, 0, 0]), atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_couplings_equal_quadrature_on_any_indices(seed):
    laws = [chaospy.Uniform(-1, 1), chaospy.Beta(2, 5, -1, 1), chaospy.Gamma(3)]
    rules = [special.roots_legendre(6), special.roots_jacobi(6, 4, 1)]
    rules.append(special.roots_genlaguerre(6, 2))
    # Orthonormal polynomials by Gram-Schmidt, times the roots of the weights.
    tables = []
    for xi, weights in rules:
        q, r = np.linalg.qr(np.sqrt(weights / weights.sum())[:, None] * np.vander(xi, 5, True))
        q *= np.sign(np.diag(r))
        tables.append(q.T * (q[:, 1] / q[:, 0]) @ q)

    everything = np.array(list(itertools.product(range(4), repeat=3)))
    rng = np.random.default_rng(seed)
    rows, columns = rng.permutation(everything)[:40], rng.permutation(everything)[:30]
    sparse = ([tuple(np.repeat(range(3), mu).tolist()) for mu in s] for s in (rows, columns))
    G = couplings(Variables(map(sdg.parameter, laws)).law, *sparse)
    same = rows[:, None] == columns
    np.testing.assert_array_equal(G[MEAN].toarray(), same.all(axis=2))
    for i, table in enumerate(tables):
        expected = table[np.ix_(rows[:, i], columns[:, i])] * np.delete(same, i, 2).all(axis=2)
        np.testing.assert_allclose(G[i,].toarray(), expected, atol=1e-11)


@pytest.mark.parametrize(("variables", "degree"), [(1, 0), (3, 0), (1, 5), (2, 4), (5, 3)])
def test_total_degree(variables, degree):
    indices = sdg.IndexSet.total_degree(variables, degree)
    box = itertools.product(range(degree + 1), repeat=variables)
    assert list(indices) == sorted(
        (mu for mu in box if sum(mu) <= degree), key=lambda mu: (sum(mu), [-k for k in mu])
    )
    assert sdg.IndexSet(np.asarray(indices)) == indices


def test_index_sets_are_closed_and_keep_their_order():
    indices = sdg.IndexSet([(2, 0, 1)])
    assert set(indices) == set(itertools.product(range(3), [0], range(2)))
    assert (indices[0], indices.variables) == ((0, 0, 0), (0, 2))
    larger = indices.enriched([(1, 4)])
    assert larger.sparse[:6] == indices.sparse
    assert set(larger.sparse[6:]) == {(1,), (4,), (1, 4)}


def test_a_thousand_variables_and_ten_thousand_indices():
    pairs = sdg.IndexSet.total_degree(134, 2).sparse
    indices = sdg.IndexSet.total_degree(1000, 1).enriched(pairs)
    assert len(indices) == 1001 + comb(135, 2)
    G = couplings(Variables([sdg.expansion(0, np.ones(1000))]).law, indices.sparse, indices.sparse)
    assert [G[i,].nnz for i in range(1000)] == [2 * 135] * 134 + [2] * 866


def test_variables_are_numbered_as_their_inputs_were_made():
    first, second = sdg.expansion(0, [1, 2, 3]), sdg.parameter(chaospy.Normal())
    variables = Variables([second, first, second])
    assert (variables.of(first), variables.of(second)) == (range(3), range(3, 4))
    assert variables.locate(3) == (second, 0)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda z: sdg.expansion(0, [z]), TypeError, "modes must be deterministic"),
        (lambda _: sdg.expansion(0, np.sin), TypeError, "modes must be a list"),
        (lambda _: sdg.parameter("normal"), TypeError, "distribution must be a chaospy"),
        (
            lambda _: sdg.expansion(0, [1], chaospy.Iid(chaospy.Normal(), 2)),
            ValueError,
            "univariate",
        ),
        (lambda _: sdg.parameter(chaospy.Cauchy()), ValueError, "no finite variance"),
        (lambda _: sdg.parameter(chaospy.InverseGamma(2)), ValueError, "no finite variance"),
        (lambda _: sdg.parameter(chaospy.StudentT(2)), ValueError, "finite variance"),
        (lambda _: sdg.parameter(chaospy.Normal(0, -1)), ValueError, "positive, finite"),
        (lambda _: sdg.parameter(chaospy.Uniform(2, 1)), ValueError, "cannot be evaluated"),
        (lambda _: Law(chaospy.StudentT(5)).recurrence(4), ValueError, "too few finite moments"),
        (lambda _: sdg.IndexSet([(1, -1)]), ValueError, "non-negative integers"),
        (lambda _: sdg.IndexSet.total_degree(2, -1), ValueError, "degree must be at least 0"),
    ],
)
def test_refusals(make, error, message):
    with pytest.raises(error, match=message):
        make(sdg.parameter(chaospy.Uniform()))
