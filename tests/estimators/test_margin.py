"""A few candidates stand for all the indices that a set lacks."""

import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.estimators.energy import EnergyNorm
from sdg_dolfinx.estimators.margin import Margin
from tests.fixed_mesh import square


def solved(indices, terms, std=0.15):
    mesh = square(4)
    z = sdg.karhunen_loeve(mesh, sdg.SeparableExponential(0.3), mean=1, std=std, terms=terms)
    problem = sdg.ConvectionDiffusion(mesh, diffusion=z, source=1, bcs=[sdg.Dirichlet(0)])
    return sdg.solve_galerkin(sdg.discretise(problem, indices))


def energies(u):
    return EnergyNorm(u.space).in_cells(u.coefficients)


@pytest.mark.parametrize(("variables", "degree"), [(1, 1), (3, 2), (12, 1)])
def test_candidates_are_new_and_lie_just_outside_the_set(variables, degree):
    u = solved(sdg.IndexSet.total_degree(variables, degree), terms=None)
    candidates = Margin(u, energies(u)).candidates
    active = set(u.indices.sparse)
    assert len(set(candidates) - active) == len(candidates)
    assert (variables,) in candidates
    for index in candidates:
        assert any(index[:k] + index[k + 1 :] in active for k in range(len(index)))


def test_weighted_candidates_hold_the_energy_of_the_whole_margin():
    terms = 14
    u = solved(sdg.IndexSet.total_degree(terms, 1), terms)
    whole = solved(sdg.IndexSet.total_degree(terms, 2), terms)
    by_index = dict(zip(whole.indices.sparse, energies(whole).sum(axis=1), strict=True))
    missing = sum(energy for index, energy in by_index.items() if len(index) == 2)

    margin = Margin(u, energies(u))
    assert len(margin.candidates) < (len(whole.indices) - len(u.indices)) / 3
    weights = margin.weights({})
    assert not weights.truncation.any()
    measured = np.array([by_index[index] for index in margin.candidates])
    assert weights.parametric @ measured == pytest.approx(missing, rel=0.15)
    assert measured.sum() < 0.85 * missing
