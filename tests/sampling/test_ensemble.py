"""Samples that need more modes than there is room for."""

import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.sampling.design import first_design
from sdg_dolfinx.sampling.ensemble import Ensemble
from sdg_dolfinx.sampling.sampler import Sampler

pytestmark = pytest.mark.parallel

COUNT = 64
MODES = 20


def lost_variance(tolerance):
    """The largest share that a cell lacks, against all the samples."""
    space = sdg.discretise(sdg.examples.convectivity(viscosity=0.3, terms=60)).space
    sampler = Sampler.for_many(space)
    ensemble = Ensemble(sampler, first_design(space, COUNT), 0, tolerance, MODES * space.num_dofs)
    assert ensemble.is_cut
    draws = ensemble.sequence.take(0, COUNT).draws
    samples = sampler.solve(draws, np.zeros((COUNT, *space.shape)), 1e-8).values
    shares = ensemble.weights / ensemble.weights.sum()
    centred = samples - np.tensordot(shares, samples, 1)
    true = ensemble.quadrature.squares(centred, shares).sum(axis=1)
    held = ensemble.quadrature.squares(ensemble.modes().coefficients[1:]).sum(axis=1)
    return space.mesh.comm.allreduce(np.abs(1 - held / true).max(), max)


def test_each_cell_gets_back_a_variance_whose_loss_is_within_the_tolerance():
    assert lost_variance(0.005) < 1e-3


def test_a_greater_loss_is_not_hidden():
    assert lost_variance(1e-5) > 1e-2
