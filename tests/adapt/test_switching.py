"""When "auto" changes to sampling."""

from mpi4py import MPI

import chaospy
import dolfinx
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.adapt.methods.switching import growth_needed, samples_needed


def with_diffusion(diffusion):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    return sdg.ConvectionDiffusion(mesh, diffusion=diffusion, source=1, bcs=[sdg.Dirichlet(0)])


@pytest.mark.parametrize("rate", [0.25, 1, 2])
def test_the_forecast_lands_on_the_tolerance_of_a_power_law(rate):
    def excess(count):
        return (count / 5000) ** -rate

    known = {count: excess(count) for count in (4, 9, 20, 50)}
    assert excess(50 * growth_needed(known, 50)) == pytest.approx(1)


def test_nothing_is_foreseen_without_a_rate_or_a_need():
    assert not growth_needed({10: 9.0, 12: 8.0}, 12)
    assert not growth_needed({10: 9.0, 40: 0.5}, 40)


def test_an_error_that_does_not_fall_needs_countless_indices():
    assert growth_needed({10: 5.0, 40: 6.0}, 40) > 10**5


def test_the_samples_that_are_foreseen_are_about_those_that_a_run_takes():
    problem = with_diffusion(sdg.parameter(chaospy.Uniform(0.2, 1.8)))
    run = sdg.solve(problem, method="sampling", rtol=0.005)
    assert 1 / 8 < samples_needed(sdg.discretise(problem), 0.005) / run.history.samples[-1] < 16


def test_polynomials_that_converge_are_kept():
    solution = sdg.solve(with_diffusion(sdg.parameter(chaospy.Uniform(0.5, 1.5))), rtol=0.003)
    assert (solution.method, solution.converged) == ("galerkin", True)


def test_many_wide_inputs_are_sampled_and_the_user_is_told(capsys):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    K = sdg.lognormal_field(mesh, sdg.Gaussian(0.3), median=1, log_std=1.2, terms=12)
    problem = sdg.ConvectionDiffusion(mesh, diffusion=K, source=1, bcs=[sdg.Dirichlet(0)])
    solution = sdg.solve(problem, rtol=0.05, progress=True)
    assert (solution.method, solution.converged) == ("sampling", True)
    assert not solution.history.samples[0]
    assert "to sampling" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::sdg_dolfinx.PositivityWarning")
def test_a_run_that_is_one_step_from_its_end_keeps_its_polynomials():
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [8, 8])
    problem = sdg.ConvectionDiffusion(
        mesh,
        diffusion=sdg.karhunen_loeve(mesh, sdg.SeparableExponential(2), mean=1, std=0.15),
        source=lambda x: (2 - x[0] ** 2 - x[1] ** 2) / 8,
        bcs=[sdg.Dirichlet(0)],
    )
    solution = sdg.solve(problem, target="energy", rtol=0.015)
    assert (solution.method, solution.converged) == ("galerkin", True)
