"""Laws for which a formula or the density of chaospy is wrong, against SciPy's."""

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np
import pytest
from scipy import stats

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.laws import Law


@pytest.mark.parametrize(
    ("distribution", "truth"),
    [
        (chaospy.Beta(0.4, 1.6, 2, 5), stats.beta(0.4, 1.6, 2, 3)),
        (chaospy.Beta(1.02, 0.98), stats.beta(1.02, 0.98)),
        (chaospy.Binomial(5000, 0.6), stats.binom(5000, 0.6)),
        (chaospy.Burr(10, 3), stats.burr12(10, 3)),
    ],
    ids=["beta", "nearly uniform", "binomial", "burr"],
)
def test_the_moments_are_those_of_the_distribution_function(distribution, truth):
    law = Law(distribution)
    alpha, _ = law.recurrence(1)
    skewness = (alpha[1] - alpha[0]) / law.std
    assert (law.mean, law.std) == pytest.approx((truth.mean(), truth.std()), rel=1e-5)
    assert skewness == pytest.approx(truth.stats("s"), abs=1e-3)


@pytest.mark.parametrize("distribution", [chaospy.Levy(3, 2), chaospy.Pareto1(1.5)], ids=str)
def test_an_infinite_variance_is_refused(distribution):
    with pytest.raises(ValueError, match="finite variance"):
        sdg.parameter(distribution)


@pytest.mark.parametrize(
    ("distribution", "bounds"),
    [
        (chaospy.TruncNormal(1, 9, 4, 0.1), (1, 9)),
        (chaospy.Trunc(chaospy.Normal(5, 0.2), lower=0.5), (0.5, np.inf)),
        (chaospy.TruncExponential(60, 2, 1), (1, 60)),
        (chaospy.Normal(5, 0.2), (-np.inf, np.inf)),
    ],
    ids=str,
)
def test_a_law_has_the_bounds_that_it_was_given(distribution, bounds):
    law = Law(distribution)
    assert law.mean + law.std * np.array(law.reach) == pytest.approx(bounds)


def reciprocal(distribution):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    reaction = sdg.parameter(distribution, name="decay")
    return sdg.solve(
        sdg.ConvectionDiffusion(mesh, diffusion=1, reaction=reaction, source=1), rtol=1e-3
    )


def test_a_surrogate_warns_outside_its_law_and_not_at_its_ends(recwarn):
    solution = reciprocal(chaospy.Triangle(2, 3, 5))
    assert solution.integral()([[2.0, 5.0]]) == pytest.approx([1 / 2, 1 / 5], rel=0.05)
    assert not recwarn
    for use in (solution.integral(), solution.realisation):
        with pytest.warns(UserWarning, match="1.5 is outside the range of 'decay', 2 to 5"):
            use([1.5])


def test_to_chaospy_says_when_its_variables_are_not_the_users():
    with pytest.warns(UserWarning, match="'decay' are not its own values"):
        polynomial, _ = reciprocal(chaospy.LogNormal(1, 0.6)).integral().to_chaospy()
    assert polynomial(0.0) == pytest.approx(np.exp(-1), rel=0.02)
