"""Work that is shared or kept gives what it would give if it were done anew."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.estimators.sampled.pilot import Pilot
from sdg_dolfinx.galerkin import forms
from sdg_dolfinx.galerkin.realisations import realisations
from sdg_dolfinx.parallel import total
from sdg_dolfinx.sampling.design import first_design
from sdg_dolfinx.sampling.ensemble import Ensemble
from sdg_dolfinx.sampling.matrices import Matrices
from sdg_dolfinx.sampling.sampler import Sampler
from sdg_dolfinx.sampling.sequence import Sequence

pytestmark = pytest.mark.parallel

COUNT = 8


def with_fixed_diffusion(conservative=False):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    z = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(0.5), mean=1, std=0.2)
    problem = sdg.ConvectionDiffusion(
        mesh,
        diffusion=lambda x: 0.1 + x[0],
        velocity=(z - 1, 0.5),
        source=1,
        bcs=[sdg.Dirichlet(lambda x: x[1])],
        conservative=conservative,
    )
    return sdg.discretise(problem).space


def draws_on(space):
    return Sequence(space.problem.variables, first_design(space, COUNT), (0,)).take(0, COUNT).draws


@pytest.mark.parametrize("conservative", [False, True])
def test_assembled_matrices_act_as_the_form_does(conservative):
    space = with_fixed_diffusion(conservative)
    group = realisations(space, draws_on(space))
    chosen = np.array([5, 0, 2])
    u = np.random.default_rng(0).standard_normal((len(chosen), *space.shape))
    assembled, free = (
        Matrices(space, group, products).times(u, chosen) for products in (np.inf, 0)
    )
    np.testing.assert_allclose(assembled, free, atol=1e-9)


def test_a_rough_solution_that_is_balanced_conserves_mass():
    space = with_fixed_diffusion()
    draws = draws_on(space)
    sampler = Sampler(space)
    guesses = np.tile(sampler.mean_solution, (COUNT, 1, 1))
    solved = sampler.solve(draws, guesses, 0.01, balanced=True)
    for data, u in zip(realisations(space, draws), solved.values, strict=True):
        image = space.products(space.terms).one(data, space.mesh.with_ghosts(u))
        residual = space.assembler(forms.load).vector(data) - image
        assert abs(space.mesh.comm.allreduce(residual[:, 0].sum())) < 1e-10


def test_a_pilot_that_takes_over_a_smaller_one_finds_the_same():
    space = with_fixed_diffusion()
    ensemble = Ensemble(Sampler.for_many(space), first_design(space, 32), 0, 0.01, 10**7)
    small = Pilot(ensemble, 32)
    ensemble.grow(first_design(space, 64))
    grown = Pilot(ensemble, 64, small)
    fresh = Pilot(ensemble, 64)
    assert small.solves + grown.solves == fresh.solves
    assert grown.energy_norm == pytest.approx(fresh.energy_norm, rel=1e-9)
    np.testing.assert_allclose(grown.spatial.variance, fresh.spatial.variance, atol=1e-12)
    for source, tail in fresh.tails.items():
        np.testing.assert_allclose(
            grown.tails[source].change.variance, tail.change.variance, atol=1e-12
        )


def test_a_rough_solution_is_as_near_the_exact_one_as_was_asked():
    space = with_fixed_diffusion()
    draws = draws_on(space)
    sampler = Sampler(space)
    rough, exact = (sampler.solve(draws, None, rtol).values for rtol in (0.02, 1e-9))
    errors, changes = (
        total(space.mesh.comm, space.squared_norms(exact - v).sum(axis=1)) ** 0.5
        for v in (rough, sampler.mean_solution)
    )
    assert (errors / changes).mean() < 0.01
    assert (errors / changes).max() < 0.03
