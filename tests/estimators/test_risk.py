"""Probabilities whose value is known in closed form."""

import warnings

import chaospy
import pytest
from scipy.stats import norm

import sdg_dolfinx as sdg
from tests.fixed_mesh import square


@pytest.mark.parallel
def test_a_realisation_without_a_positive_diffusion_is_no_hit():
    # u = -a at the centre, so the event is 0 < a < least. Its surrogate also holds all a < 0, which
    # are as likely, and a solve that fails there leaves a guess that is not in the event.
    mean, std, least = 1.0, 0.4, 0.1
    a = sdg.parameter(chaospy.Normal(mean, std))
    shape = lambda x: x[0] * (1 - x[0])  # noqa: E731
    walls = sdg.Dirichlet(0.0, lambda x: shape(x) < 1e-12)
    problem = sdg.ConvectionDiffusion(square(2), diffusion=a, source=-8.0 * a * a, bcs=[walls])
    goal = sdg.Probability(sdg.PointValue([0.5, 0.5]), above=-least)  # u = -a there.
    with warnings.catch_warnings(action="ignore", category=sdg.PositivityWarning):
        (found,) = sdg.solve(problem, target=goal, rtol=0.05).goals
    law = norm(mean, std)
    assert found.value == pytest.approx((law.cdf(least) - law.cdf(0)) / law.sf(0), rel=0.06)
