"""`converged` is true for inputs that span decades, by either method."""

import shutil
from pathlib import Path

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np
import pytest
from scipy.special import roots_hermitenorm

import sdg_dolfinx as sdg

from ..generated.trials import USUAL, trial, true_error
from ..verification.truth import gauss

pytestmark = pytest.mark.parallel

SCORES, WEIGHTS = roots_hermitenorm(120)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
CALM = np.r_[-(2.0 ** -np.arange(14)), 0, 2.0 ** np.arange(-13, 2)]  # Close in on a speed of 0.
OF_TWO_LOGNORMALS = (np.exp(0.09) / 8, np.exp(0.36) / 64)  # The mean of u(1/2), and of its square.


def side(at):
    return lambda x: np.isclose(x[0], at)


def square(n, comm=MPI.COMM_WORLD):
    return dolfinx.mesh.create_unit_square(comm, n, n)


def wall(diffusion, source=8, comm=MPI.COMM_WORLD):
    """u(1/2, y) = source / (8 diffusion)."""
    ends = [sdg.Dirichlet(0, side(0)), sdg.Dirichlet(0, side(1))]
    return sdg.ConvectionDiffusion(square(2, comm), diffusion=diffusion, source=source, bcs=ends)


def two_lognormals(comm=MPI.COMM_WORLD):
    return wall(*(sdg.parameter(chaospy.LogNormal(0, 0.3)) for _ in "af"), comm)


def assert_right(solution, x, mean, square, rtol):
    found = solution.at([x, 0.4])
    assert solution.converged
    assert abs(found.mean - mean) <= USUAL * rtol * square**0.5
    assert found.std == pytest.approx(np.sqrt(square - mean**2), rel=USUAL * rtol)


@pytest.mark.parametrize(
    ("role", "sigma", "rtol"),
    [
        ("reaction", 1, 0.01),
        pytest.param("velocity", 1, 0.01, marks=pytest.mark.slow),
        ("diffusion", 1, 0.01),
        pytest.param("diffusion", 0.5, 0.001, marks=pytest.mark.slow),
    ],
)
def test_a_lognormal_coefficient(role, sigma, rtol):
    z = sdg.parameter(chaospy.LogNormal(0, sigma))
    k = np.exp(sigma * SCORES)
    carried = {"diffusion": 1e-8, "bcs": [sdg.Dirichlet(1, side(0))]}
    if role == "diffusion":
        problem, x, values = wall(z), 0.5, 1 / k
    elif role == "reaction":
        problem = sdg.ConvectionDiffusion(square(4), velocity=(1, 0), reaction=z, **carried)
        x, values = 0.9, np.exp(-0.9 * k)
    else:
        problem = sdg.ConvectionDiffusion(square(4), velocity=(z, 0), reaction=1, **carried)
        x, values = 0.9, np.exp(-0.9 / k)
    assert_right(sdg.solve(problem, rtol=rtol), x, WEIGHTS @ values, WEIGHTS @ values**2, rtol)


@pytest.mark.parametrize(
    ("low", "high"), [(1, 100), pytest.param(0.01, 100, marks=pytest.mark.slow)]
)
def test_a_log_uniform_diffusion(low, high):
    law = chaospy.LogUniform(np.log(low), np.log(high))
    span = np.log(high / low)
    mean = (1 / low - 1 / high) / span
    square = (low**-2 - high**-2) / 2 / span
    assert_right(sdg.solve(wall(sdg.parameter(law))), 0.5, mean, square, 0.01)


@pytest.mark.slow
def test_a_uniform_diffusion_over_three_decades():
    solution = sdg.solve(wall(sdg.parameter(chaospy.Uniform(1, 1000))))
    assert_right(solution, 0.5, np.log(1000) / 999, 1e-3, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("low", "high"), [(0, 2), (-1, 1)])
def test_a_wind_that_can_vanish_at_a_peclet_number_of_1000(low, high):
    nu = 1e-3
    ends = [sdg.Dirichlet(0, side(0)), sdg.Dirichlet(0, side(1))]
    wind = (sdg.parameter(chaospy.Uniform(low, high)), 0)
    problem = sdg.ConvectionDiffusion(square(4), diffusion=nu, velocity=wind, source=1, bcs=ends)

    def moments(x):
        speeds, weights = (array.ravel() for array in gauss(CALM[:-1], CALM[1:], 8))
        weights = weights * (low < speeds) * (speeds < high) / (high - low)
        b = np.abs(speeds)[:, None]
        along = np.where(speeds[:, None] > 0, x, 1 - x)
        layer = np.exp(b * (along - 1) / nu) * np.expm1(-b * along / nu) / np.expm1(-b / nu)
        u = (along - layer) / b
        return weights @ u, weights @ u**2 - (weights @ u) ** 2

    solution = sdg.solve(problem)
    assert solution.converged
    assert true_error(solution, moments) <= USUAL * 0.01


def test_a_variance_that_does_not_exist_is_named():
    problem = wall(sdg.parameter(chaospy.Uniform(0, 1), name="k"))
    with pytest.warns(sdg.ConvergenceWarning, match="variance may not exist.*'k'"):
        assert not sdg.solve(problem).converged


@pytest.mark.parametrize("seed", range(2000, 2006))
def test_generated_problems(seed):
    found = trial(seed)
    assert found.converged, found
    assert found.true <= USUAL, found


@pytest.mark.parametrize("seed", range(2006, 2009))
def test_generated_goals(seed):
    found = trial(seed, goal=True)
    assert found.converged, found
    assert found.true <= USUAL, found


def test_a_sampled_result_answers_all_questions_and_is_saved(shared_path):
    solution = sdg.solve(two_lognormals(), method="sampling")
    sigma = 0.3 * 2**0.5
    assert solution.method == "sampling"
    assert_right(solution, 0.5, *OF_TWO_LOGNORMALS, 0.01)
    solution.save(shared_path / "sampled.h5")
    for result in (solution, sdg.load(shared_path / "sampled.h5")):
        middle = 8 * result.at([0.5, 0.4])
        assert middle.quantile(0.5) == pytest.approx(1, rel=0.02)
        assert middle.probability_above(np.exp(sigma)) == pytest.approx(0.1587, abs=0.01)
        first_order = np.expm1(0.09) / np.expm1(0.18)
        assert middle.sobol() == pytest.approx([first_order] * 2, abs=0.02)
        xi = result.draw(5, seed=1)
        assert middle.sample(5, seed=1) == pytest.approx(xi[1] / xi[0], rel=1e-3)
        assert result.flux().mean == pytest.approx(np.exp(0.045), rel=0.01)


def test_a_seed_fixes_the_samples_on_any_number_of_ranks():
    def std(comm, seed):
        solution = sdg.solve(two_lognormals(comm), method="sampling", rtol=0.05, seed=seed)
        return solution.at([0.5, 0.4]).std

    alone = std(MPI.COMM_SELF, 1)
    assert std(MPI.COMM_WORLD, 1) == pytest.approx(alone, rel=1e-5)
    assert std(MPI.COMM_WORLD, 2) != pytest.approx(alone, rel=1e-5)


def test_a_run_that_ends_while_sampling_resumes(shared_path):
    arguments = {"method": "sampling", "checkpoint": shared_path / "run.h5"}
    with pytest.warns(sdg.ConvergenceWarning, match="callback"):
        first = sdg.solve(two_lognormals(), callback=lambda s: len(s.history) == 2, **arguments)
    resumed = sdg.solve(two_lognormals(), **arguments)
    assert resumed.history.seconds[0] == first.history.seconds[0]
    assert_right(resumed, 0.5, *OF_TWO_LOGNORMALS, 0.01)


def test_the_file_of_format_2_still_opens_and_resumes(shared_path):
    stored = Path(__file__).parents[1] / "data" / "format-2.h5"
    solution = sdg.load(stored)
    assert solution.method == "sampling"
    assert_right(solution, 0.5, *OF_TWO_LOGNORMALS, 0.05)
    middle, above_median = solution.goals
    assert middle.std == pytest.approx(solution.at([0.5, 0.4]).std)
    assert above_median.value == pytest.approx(0.5, rel=0.05)
    if MPI.COMM_WORLD.rank == 0:
        shutil.copy(stored, shared_path / "run.h5")
    MPI.COMM_WORLD.Barrier()
    resumed = sdg.solve(two_lognormals(), checkpoint=shared_path / "run.h5")
    assert resumed.method == "sampling"
    assert_right(resumed, 0.5, *OF_TWO_LOGNORMALS, 0.01)
