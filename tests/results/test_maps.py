"""Maps of probabilities and quantiles against closed forms, within the error that they state."""

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sdg_dolfinx as sdg
from tests.known_solutions import lognormal_rod, nodes, prescribed, square

pytestmark = pytest.mark.parallel
RATIO = stats.lognorm(0.5, scale=np.e)  # Of f / a.


def profile(function):
    """x (1 - x) / 2 at the nodes off the ends of the rod, and the function's values there."""
    x = nodes(function)[:, 0]
    inner = x * (1 - x) > 1e-9
    return (x * (1 - x) / 2)[inner], function.x.array[inner]


@pytest.mark.parametrize("method", ["galerkin", "sampling"])
def test_maps_of_a_lognormal_solution(method):
    *_, solution = lognormal_rod(method)
    error = 0.5 / np.sqrt(solution.history.samples[-1] or 4096)
    shape, risk = profile(solution.probability_above(0.3))
    assert_allclose(risk, RATIO.sf(0.3 / shape), atol=error)
    for p in (0.05, 0.5, 0.9):
        shape, quantile = profile(solution.quantile(p))
        assert_allclose(RATIO.cdf(quantile / shape), p, atol=error)


def test_maps_in_3d_agree_with_point_values():
    solution = prescribed(dim=3, n=1)
    for function, of_quantity in [
        (solution.probability_above(1.2), lambda u: u.probability_above(1.2)),
        (solution.quantile(0.8), lambda u: u.quantile(0.8)),
    ]:
        points = np.concatenate(MPI.COMM_WORLD.allgather(nodes(function)[::7]))
        values = np.concatenate(MPI.COMM_WORLD.allgather(function.x.array[::7]))
        assert_allclose(values, of_quantity(solution.at(points)), atol=2e-3)


def test_maps_of_a_deterministic_solution():
    mesh, tags = square(MPI.COMM_WORLD, 2)
    bcs = [sdg.Dirichlet(0, [1, 2])]
    solution = sdg.solve(sdg.ConvectionDiffusion(mesh, diffusion=1, source=1, bcs=bcs, **tags))
    shape, risk = profile(solution.probability_above(0.1))
    assert_allclose(risk, shape > 0.1)
    assert_allclose(*profile(solution.quantile(0.9)), atol=1e-8)


def test_refusals():
    solution = prescribed()
    for call, message in [
        (lambda: solution.quantile(95), "p must be"),
        (lambda: solution.quantile([0.1, 0.9]), "p must be a number"),
        (lambda: solution.probability_above(np.nan), "c must be finite"),
        (lambda: solution.probability_above(1, samples=0), "samples must be"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
