"""Functions of quantities, against the closed forms of lognormal variables."""

import math

from mpi4py import MPI

import chaospy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sdg_dolfinx as sdg
from tests.known_solutions import lognormal_rod, rod, square

MIDDLE = [0.5, 0.3]  # Here u = f / 8a; the flux through each end is f / 2.
pytestmark = pytest.mark.parallel


@pytest.fixture(params=["galerkin", "sampling"])
def solved(request):
    return lognormal_rod(request.param)


def assert_lognormal(quantity, factor, of_a, of_f):
    """It is factor a^of_a f^of_f."""
    variances = np.array([0.4 * of_a, 0.3 * of_f]) ** 2
    law = stats.lognorm(variances.sum() ** 0.5, scale=factor * np.exp(of_f))
    assert isinstance(quantity, sdg.Quantity)
    assert_allclose([quantity.mean, quantity.std], [law.mean(), law.std()], rtol=0.015)
    assert_allclose(quantity.quantile([0.1, 0.9]), law.ppf([0.1, 0.9]), rtol=0.03)
    assert quantity.probability_above(law.isf(0.3)) == pytest.approx(0.3, abs=0.015)
    assert_allclose(quantity.sobol(), np.expm1(variances) / np.expm1(variances.sum()), atol=0.01)


def test_products_ratios_and_powers(solved):
    *_, solution = solved
    u, flux = solution.at(MIDDLE), solution.flux("left")
    assert_lognormal(flux / u, 4, 1, 0)
    assert_lognormal(u**0.5 * flux, 8**-0.5 / 2, -0.5, 1.5)
    assert_lognormal(2 / u, 16, 1, -1)


def test_parameters_on_either_side(solved):
    a, f, solution = solved
    u = solution.at(MIDDLE)
    assert_lognormal(u / f, 1 / 8, -1, 0)
    assert_lognormal((2 * a) * u, 1 / 4, 0, 1)
    assert_lognormal(f / u, 8, 1, 0)
    xi = solution.draw(5, seed=2)
    values = u.sample(5, seed=2)
    for quantity, expected in [
        (a - u, xi[0] - values),
        (u - sdg.exp(-a), values - np.exp(-xi[0])),
        (a + u, xi[0] + values),
        (f**u, xi[1] ** values),
        (sdg.exp(u), np.exp(values)),
        (abs(1 - u * u) / 2, abs(1 - values**2) / 2),
    ]:
        assert_allclose(quantity.sample(5, seed=2), expected)
        assert_allclose(quantity(xi[:, 3]), expected[3])


def test_apply_and_arrays(solved):
    *_, solution = solved
    x = np.array([0.1, 0.5, 0.8])
    u = solution.at(np.c_[x, x])
    logs = sdg.apply(np.log, u / (x * (1 - x) / 2))
    assert_allclose([logs.mean, logs.std], [[1] * 3, [0.5] * 3], rtol=0.01)
    assert_allclose(logs.sobol(total=True), [[0.64] * 3, [0.36] * 3], atol=0.01)
    assert logs.coefficients.shape == (len(solution.indices), 3)
    assert_allclose(logs.coefficients[0], logs.mean)
    assert_lognormal(sdg.apply(lambda values: values.max(axis=0), u), 1 / 8, -1, 1)
    assert_lognormal((u / solution.flux("left"))[1], 1 / 4, -1, 0)
    constant = u[0] / u[1]
    assert constant.mean == pytest.approx(0.36, rel=1e-3) and constant.std < 1e-3


def test_a_loaded_solution_knows_its_parameters_by_name(solved, shared_path):
    _, f, solution = solved
    solution.save(shared_path / "rod.h5")
    assert_lognormal(sdg.load(shared_path / "rod.h5").at(MIDDLE) / f, 1 / 8, -1, 0)


def test_a_divisor_that_can_vanish_warns_of_the_moments_only():
    u = lognormal_rod("galerkin")[2].at(MIDDLE)
    ratio = 1 / (u - np.e / 8)
    assert ratio.probability_above(0) == pytest.approx(0.5, abs=0.005)
    with pytest.warns(sdg.ConvergenceWarning, match="divisor can vanish"):
        assert ratio.std > 0


def test_refusals():
    u = lognormal_rod("galerkin")[2].at(MIDDLE)
    other = rod()[1].at(MIDDLE)
    mesh, _ = square(MPI.COMM_WORLD, 2)
    field = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(1.0), mean=1, std=0.1, terms=2)
    for call, message in [
        (lambda: u * other, "different solutions"),
        (lambda: u**2 + other, "different solutions"),
        (lambda: sdg.apply(np.hypot, u, other), "different solutions"),
        (lambda: u / sdg.parameter(chaospy.Uniform(1, 2), name="a"), "not an input"),
        (lambda: field * u, "vary in space"),
        (lambda: sdg.apply(np.log, u - 0.3), "log is not finite"),
        (lambda: sdg.apply(np.sum, u), "last axis"),
        (lambda: sdg.apply(math.log, u), "last axis"),
        (lambda: sdg.apply(u.mean, u), "f must be a function"),
        (lambda: sdg.apply(np.log, 2.0), "must hold a Quantity"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
