"""Laws that are made from others: discrete, dependent and correlated ones."""

import warnings

import numpy as np
import pytest
from scipy import stats

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.laws import chaospy
from tests.problem.reading import MESH, POINTS, READER

MEAN = np.array([1.0, -0.5, 0.2])
COVARIANCE = np.array([[0.3, 0.2, -0.1], [0.2, 0.4, 0.0], [-0.1, 0.0, 0.2]])


def expected(datum):
    return READER.read(datum).mean(POINTS[:1]).item()


@pytest.mark.parametrize(
    "arithmetic",
    [
        lambda k: 100 * k,
        lambda k: 0.5 - k / 3,
        lambda k: -(2 * k + 1),
        lambda k: k**2,
        lambda k: 2**k,
    ],
)
def test_arithmetic_keeps_a_law_discrete(arithmetic):
    z = sdg.parameter(arithmetic(chaospy.Binomial(4, 0.1)))
    k = np.arange(5)
    for power in (1, 2, 3):
        exact = stats.binom.pmf(k, 4, 0.1) @ arithmetic(k) ** power
        assert expected(z**power) == pytest.approx(exact)


@pytest.mark.parametrize("by_component", [False, True])
@pytest.mark.parametrize("law", [chaospy.MvNormal, chaospy.MvLogNormal])
def test_correlated_parameters(law, by_component):
    joint = law(MEAN, COVARIANCE)
    z = [sdg.parameter(joint[k]) for k in (2, 1, 0)][::-1] if by_component else sdg.parameter(joint)
    mean = MEAN
    second = COVARIANCE + np.outer(MEAN, MEAN)
    if law is chaospy.MvLogNormal:
        mean = np.exp(MEAN + np.diag(COVARIANCE) / 2)
        second = np.outer(mean, mean) * np.exp(COVARIANCE)
    np.testing.assert_allclose([expected(a) for a in z], mean)
    np.testing.assert_allclose([[expected(a * b) for a in z] for b in z], second, atol=1e-14)
    assert expected(sdg.parameter(2 * joint[1]) * z[0]) == pytest.approx(2 * second[0, 1])


def test_two_calls_with_one_joint_law_are_independent():
    for joint in (
        chaospy.MvNormal(MEAN, COVARIANCE),
        chaospy.J(chaospy.Normal(1), chaospy.Uniform()),
    ):
        first = sdg.parameter(joint, name="k")
        assert expected(first[0] * sdg.parameter(joint)[0]) == pytest.approx(1)
        assert [z.name for z in READER.read(first[0] + first[1]).inputs] == ["k[0]", "k[1]"]


def test_dependence_that_is_lost_is_named():
    def problem(*laws):
        source = sum(sdg.parameter(law) for law in laws)
        return sdg.ConvectionDiffusion(MESH, diffusion=1, reaction=1, source=source)

    x = chaospy.Uniform(0, 5)
    k = chaospy.Binomial(3, 0.5)
    for laws in [(x, 2 * x), (x + 1, -x), (k, 3 * k)]:
        with pytest.warns(UserWarning, match="depend on one another"):
            problem(*laws)
    y = 2 * x
    with warnings.catch_warnings(action="error"):
        problem(x, x, 2 * chaospy.Uniform(0, 5))
        problem(y, y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: chaospy.Uniform(2, 2), "check its arguments"),
        (lambda: 2 * chaospy.Uniform(5, 4), "check its arguments"),
        (lambda: 2 * chaospy.Uniform() + 1, "do the arithmetic on the random datum"),
        (lambda: chaospy.Normal(chaospy.Uniform(), 0.1), "depends on several random variables"),
        (lambda: chaospy.Trunc(chaospy.Binomial(5, 0.5), upper=3), "made from a discrete one"),
        (lambda: 3 * chaospy.DiscreteUniform(0, 2), "made from a discrete one"),
        (lambda: chaospy.MvNormal(MEAN, COVARIANCE)[0], "other components of a joint"),
    ],
)
def test_each_message_fits_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        sdg.expansion(0, [1], make())
