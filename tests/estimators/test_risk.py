"""Probabilities whose value is known in closed form."""

import warnings

import chaospy
import numpy as np
import pytest
from scipy.stats import norm

import sdg_dolfinx as sdg
from tests.fixed_mesh import square


@pytest.mark.parallel
@pytest.mark.parametrize(("sign", "limit", "rtol"), [(1, 1.19, 0.008), (-1, 0.1, 0.05)])
def test_a_realisation_without_a_positive_diffusion_is_no_hit(sign, limit, rtol):
    # u = ±a at the centre, and a < 0 has a chance of 1.3 %. With the plus sign the guess that a
    # failed solve leaves is in the event, and with the minus sign the surrogate is.
    a = sdg.parameter(chaospy.Normal(1, 0.45))
    walls = sdg.Dirichlet(0.0, lambda x: x[0] * (1 - x[0]) < 1e-12)
    problem = sdg.ConvectionDiffusion(
        square(2), diffusion=a, source=sign * 8.0 * a * a, bcs=[walls]
    )
    goal = sdg.Probability(sdg.PointValue([0.5, 0.5]), above=sign * limit)
    with warnings.catch_warnings(action="ignore", category=sdg.PositivityWarning):
        (found,) = sdg.solve(problem, target=goal, rtol=rtol, method="galerkin").goals
    law = norm(1, 0.45)
    above = law.sf(limit) / law.sf(0)
    assert found.value == pytest.approx(above if sign > 0 else 1 - above, rel=rtol)


@pytest.mark.parallel
def test_variables_that_the_polynomials_lack_do_not_take_a_solve_for_every_point():
    # u is the source at the centre, and its eight weak terms hold a twentieth of the variance.
    sizes = np.array([1.0, *[0.08] * 8])
    source = sdg.expansion(0.0, list(8 * sizes), chaospy.Normal(0, 1))
    walls = sdg.Dirichlet(0.0, lambda x: x[0] * (1 - x[0]) < 1e-12)
    problem = sdg.ConvectionDiffusion(square(2), diffusion=1.0, source=source, bcs=[walls])
    goal = sdg.Probability(sdg.PointValue([0.5, 0.5]), above=1.2)
    solution = sdg.solve(problem, target=goal, rtol=0.05, method="galerkin")
    assert solution.converged and len(solution.indices) < len(sizes)
    assert solution.goals[0].value == pytest.approx(norm.sf(1.2 / np.linalg.norm(sizes)), rel=0.05)
    assert solution.history.solves.sum() < 1000
