"""The laws of scipy.stats, against SciPy's own moments and quantiles."""

from mpi4py import MPI

import chaospy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.laws import Law
from sdg_dolfinx.chaos.quantiles import quantiles
from tests.known_solutions import square

P = np.array([0.01, 0.3, 0.6, 0.99])
LAWS = {
    "gamma": stats.gamma(3, scale=2e-6),
    "beta": stats.beta(0.5, 1.5, loc=1),
    "triangle": stats.triang(0.3, 1, 2),
    "weibull": stats.weibull_min(1.5),
    "gumbel": stats.gumbel_r(300, 2),
    "truncated": stats.truncnorm(-1, 2, 5),
    "loguniform": stats.loguniform(1e-3, 1),
    "student": stats.t(9),
    "histogram": stats.rv_histogram(([1, 3, 2], [1, 2, 3, 4])),
    "poisson": stats.poisson(3),
    "coin": stats.bernoulli(0.2),
    "new gamma": stats.make_distribution(stats.gamma)(a=4) + 1,
    "new truncated": stats.truncate(stats.Normal(mu=2, sigma=1), 1, 4),
    "new mixture": stats.Mixture([stats.Normal(mu=-2), stats.Normal(mu=1)], weights=[0.3, 0.7]),
}


@pytest.mark.parametrize("name", LAWS)
def test_moments_quantiles_and_bounds(name):
    given = LAWS[name]
    is_new = name.startswith("new")
    std = given.standard_deviation() if is_new else given.std()
    skewness = given.skewness() if is_new else given.stats(moments="s")
    law = Law(given)
    error = 1e-3 if name == "histogram" else 1e-5  # Quadrature converges slowly at its jumps.
    alpha, _ = law.recurrence(1)
    assert_allclose([law.mean, law.std], [given.mean(), std], rtol=0, atol=error * std)
    assert (alpha[1] - alpha[0]) / std == pytest.approx(skewness, abs=10 * error)
    exact = given.icdf(P) if is_new else given.ppf(P)
    assert_allclose(quantiles(law)(stats.norm.ppf(P)), exact, rtol=0, atol=1e-4 * std)
    assert_allclose(law.mean + law.std * np.array(law.reach), given.support(), atol=1e-6 * std)


@pytest.mark.parametrize(
    ("given", "same"),
    [
        (stats.norm(3, 0.1), chaospy.Normal(3, 0.1)),
        (2 * stats.Normal() + 1, chaospy.Normal(1, 2)),
        (stats.uniform(1, 2), chaospy.Uniform(1, 3)),
        (stats.Uniform(a=1, b=2), chaospy.Uniform(1, 2)),
        (stats.lognorm(1.5, scale=1e-4), chaospy.LogNormal(np.log(1e-4), 1.5)),
        (stats.exp(stats.Normal(mu=1, sigma=0.5)), chaospy.LogNormal(1, 0.5)),
    ],
)
def test_the_common_laws_become_those_of_chaospy(given, same):
    law = Law(given)
    assert type(law.distribution) is type(same)
    assert_allclose(law.recurrence(4), Law(same).recurrence(4), rtol=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["galerkin", "sampling"])
def test_solved_saved_and_loaded(method, shared_path):
    mesh, tags = square(MPI.COMM_WORLD, 2)
    diffusion, load = stats.triang(0.3, 1, 2), stats.poisson(3)
    problem = sdg.ConvectionDiffusion(
        mesh,
        diffusion=sdg.parameter(diffusion),
        source=sdg.expansion(0, [8], load),
        bcs=[sdg.Dirichlet(sdg.parameter(stats.Normal(mu=1, sigma=0.5)), [1, 2])],
        **tags,
    )
    options = {"method": method, "checkpoint": shared_path / "run.h5"}
    sdg.solve(problem, rtol=0.05, **options)
    solution = sdg.solve(problem, **options)
    solution.save(shared_path / "u.h5")
    value, loaded = (s.at([0.5, 0.3]) for s in (solution, sdg.load(shared_path / "u.h5")))
    first, second = (load.moment(k) * diffusion.expect(lambda a, k=k: a**-k) for k in (1, 2))
    assert_allclose([value.mean, value.std], [1 + first, (second - first**2 + 0.25) ** 0.5], 0.01)
    assert_allclose(loaded.sample(50), value.sample(50), rtol=1e-9)
    assert_allclose(loaded.sobol(), value.sobol(), atol=1e-3)


def test_fields_and_correlated_parameters():
    mesh, _ = square(MPI.COMM_WORLD, 2)
    covariance = sdg.SeparableExponential(1.0)
    fields = [
        sdg.karhunen_loeve(mesh, covariance, mean=1, std=0.1, terms=3, distribution=law)
        for law in (stats.beta(2, 3), chaospy.Beta(2, 3))
    ]
    ours, theirs = (sdg.preview(mesh, field).sample(1)[0].x.array for field in fields)
    assert_allclose(ours, theirs, rtol=1e-6)
    a, b = sdg.parameter(stats.multivariate_normal([1, 2], [[1, 0.5], [0.5, 2]]))
    assert_allclose(sdg.preview(mesh, a + b).std.x.array, 2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (stats.gamma, "needs its arguments"),
        (stats.Normal, "must be a chaospy or scipy.stats law"),
        (stats.cauchy(), "finite variance"),
        (stats.norm(0, -1), "does not allow"),
        (stats.norm([0, 1]), "univariate"),
        (stats.poisson(2, loc=0.5), "must be integers"),
    ],
)
def test_refusals(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sdg.parameter(given)
