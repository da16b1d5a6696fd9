"""The linearised solution as a control variate, against chaos solutions on the same mesh."""

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.estimators.sampled.sampling_error import Statistics, sampling_error
from sdg_dolfinx.galerkin.balance.ledger import Ledger
from sdg_dolfinx.sampling.design import first_design
from sdg_dolfinx.sampling.ensemble import Ensemble
from sdg_dolfinx.sampling.sampler import Sampler

pytestmark = pytest.mark.parallel

TERMS = 300
COUNT = 64
ROOM = 10**7


def in_every_datum(deviation, terms=TERMS):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    z = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(0.3), mean=1, std=deviation, terms=terms)
    inflow = sdg.parameter(chaospy.Uniform(1 - deviation, 1 + deviation))
    bcs = [
        sdg.Dirichlet(inflow * 0.5 + z, lambda x: np.isclose(x[0], 0)),
        sdg.Robin(z, 2 * z, lambda x: np.isclose(x[1], 0)),
        sdg.Neumann(z, lambda x: np.isclose(x[1], 1)),
    ]
    return sdg.ConvectionDiffusion(
        mesh, diffusion=0.2 * z, velocity=(z, 0.5), reaction=z, source=3 * z, bcs=bcs
    )


def ensemble_on(space, count=COUNT, tolerance=1e-3):
    return Ensemble(Sampler.for_many(space), first_design(space, count), 0, tolerance, ROOM)


@pytest.fixture(scope="module")
def chaos():
    """Its deviation is right to the square of that of the data."""
    indices = sdg.IndexSet.total_degree(TERMS + 1, 1)
    return sdg.solve_galerkin(sdg.discretise(in_every_datum(0.003), indices))


def deviation_error(ensemble, chaos):
    quadrature = ensemble.quadrature
    true = quadrature.squares(chaos.coefficients[1:])
    found = quadrature.squares(ensemble.modes().coefficients[1:])
    return (quadrature.integral((found**0.5 - true**0.5) ** 2) / quadrature.integral(true)) ** 0.5


def bound(ensemble):
    statistics = Statistics.of_field(ensemble, ensemble.sums)
    deviation = ensemble.quadrature.integral(statistics.variance) ** 0.5
    return sampling_error(ensemble, statistics, None, deviation)[1] / deviation


@pytest.mark.parametrize(("tolerance", "most"), [(1e-3, 2e-3), (0.03, 0.015)])
def test_it_takes_most_of_the_error_out_and_the_bound_follows(chaos, tolerance, most):
    ensemble = ensemble_on(chaos.space, tolerance=tolerance)
    assert ensemble.suits_control and deviation_error(ensemble, chaos) > 0.03
    ensemble.control()
    assert deviation_error(ensemble, chaos) < bound(ensemble) < most


def test_the_outflow_gains_too_and_the_samples_stay_what_they_were(chaos):
    ensemble = ensemble_on(chaos.space)
    plain = ensemble.modes()
    ensemble.control()
    modes = ensemble.modes()
    true = Ledger(chaos.space).modes(chaos)
    deviations = np.linalg.norm(true[1:], axis=0)
    assert np.linalg.norm(modes.outflow[1:], axis=0) == pytest.approx(deviations, rel=5e-3)
    assert modes.outflow[0] == pytest.approx(true[0], abs=2e-3 * deviations.max())
    samples = plain.table @ plain.outflow
    assert modes.table @ modes.outflow == pytest.approx(samples, abs=5e-3 * deviations.max())


def test_later_samples_are_controlled_as_if_they_had_been_there(chaos):
    grown = ensemble_on(chaos.space, COUNT // 2)
    grown.control()
    grown.grow(first_design(chaos.space, COUNT))
    whole = ensemble_on(chaos.space)
    whole.control()
    assert deviation_error(grown, chaos) == pytest.approx(deviation_error(whole, chaos), abs=1e-4)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: sdg.examples.convectivity(viscosity=0.1, kappa=0.6, terms=TERMS),
        lambda: in_every_datum(0.003, terms=3),
    ],
    ids=["far from linear", "few variables"],
)
def test_it_is_left_out_where_it_gains_little(problem):
    assert not ensemble_on(sdg.discretise(problem()).space).suits_control


def test_a_run_takes_it_and_its_result_is_saved_and_resumed(shared_path):
    problem = sdg.examples.diffusivity(viscosity=0.3, terms=TERMS)
    path = shared_path / "run.h5"
    options = {"method": "sampling", "rtol": 0.02, "checkpoint": path}
    solution = sdg.solve(problem, **options)
    assert solution.converged and solution.history.samples[-2:].tolist() == [256, 256]
    point = [0.5, 0.7]
    found = solution.at(point).std
    assert found == pytest.approx(sdg.solve(problem, rtol=0.02).at(point).std, rel=0.02)
    assert sdg.load(path).at(point).std == pytest.approx(found, rel=1e-12)
    assert sdg.solve(problem, **options).at(point).std == pytest.approx(found, rel=1e-4)
