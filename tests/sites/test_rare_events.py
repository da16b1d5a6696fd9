"""Rare events with several causes. The solution equals the source, so the law is known."""

from mpi4py import MPI

import chaospy
import dolfinx
import pytest
from scipy import stats
from scipy.integrate import quad

import sdg_dolfinx as sdg


def probability(source, above, **options):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    problem = sdg.ConvectionDiffusion(mesh, diffusion=1, reaction=1, source=source)
    event = sdg.Probability(sdg.PointValue([0.3, 0.4]), above=above)
    solution = sdg.solve(problem, target=event, rtol=0.1, **options)
    assert solution.converged
    return solution.goals[0].value


def normal():
    return sdg.parameter(chaospy.Normal(0, 1))


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["galerkin", "sampling"])
def test_an_event_on_both_sides(method):
    exact = stats.norm.sf(4.1) + stats.norm.sf(3.9)
    assert probability((normal() + 0.1) ** 2, 16, method=method) == pytest.approx(exact, rel=0.1)


def test_two_unlike_causes():
    first, second = stats.lognorm(1.2), stats.lognorm(0.8, scale=5)
    exact = first.sf(120) + quad(lambda z: first.pdf(z) * second.sf(120 - z), 0, 120, limit=200)[0]
    source = sdg.exp(1.2 * normal()) + 5 * sdg.exp(0.8 * normal())
    assert probability(source, 120) == pytest.approx(exact, rel=0.1)


def test_causes_that_lie_on_no_axis():
    """The product of two normal variables is the half difference of two χ² ones."""
    chi = stats.chi2(1)
    exact = quad(lambda t: chi.pdf(t) * chi.sf(16 + t), 0, 60)[0]
    assert probability(normal() * normal(), 8) == pytest.approx(exact, rel=0.1)
