"""A 2D matrix whose solves would not repay its factors is iterated with, to the same results."""

import dolfinx
import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.coupling import MEAN
from sdg_dolfinx.chaos.laws import chaospy
from sdg_dolfinx.estimators.budget import Part
from sdg_dolfinx.estimators.finer.field_changes import field_changes
from sdg_dolfinx.estimators.finer.levels import Levels
from sdg_dolfinx.estimators.sampled.check import reaching_terms
from sdg_dolfinx.galerkin import packing, system
from sdg_dolfinx.galerkin.linear_system import LinearSystem
from sdg_dolfinx.galerkin.loads import load_on
from sdg_dolfinx.linalg import free_memory
from sdg_dolfinx.linalg.mean import mean_solver
from sdg_dolfinx.linalg.preconditioner import colours
from sdg_dolfinx.linalg.sweeps import swept
from tests.fixed_mesh import COMM
from tests.linalg.test_iteration import DIRECT, distance, mean_error

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def problem():
    return sdg.ConvectionDiffusion(
        dolfinx.mesh.create_unit_square(COMM, 8, 8),
        diffusion=0.05 * sdg.parameter(chaospy.Uniform(0.8, 1.2)),
        velocity=(sdg.parameter(chaospy.Uniform(0.9, 1.1)), 0.3),
        source=lambda x: np.sin(3 * x[0]),
        bcs=[sdg.Dirichlet(0.0)],
    )


def factors_cost(monkeypatch, iterations):
    monkeypatch.setattr(mean_solver, "ITERATED_VALUES", 0)
    monkeypatch.setattr(mean_solver, "factor_cost", lambda *_: iterations)


def space_for(problem, solves, options=None):
    space = sdg.discretise(problem, petsc_options=options).space
    space.expect(solves)
    return space


def levels_of(problem, options=None):
    u = sdg.solve_galerkin(sdg.discretise(problem, petsc_options=options))
    estimate = sdg.estimate(u)
    return estimate, Levels(estimate, reaching_terms(u), seed=0)


def test_a_small_matrix_is_factorised_even_for_one_solve(problem, monkeypatch):
    monkeypatch.setattr(mean_solver, "factor_cost", lambda *_: 1e6)
    assert space_for(problem, 1).mean_solver.exact


def test_few_solves_iterate_until_they_turn_out_to_be_many(problem, monkeypatch):
    factors_cost(monkeypatch, 100)
    assert space_for(problem, 100).mean_solver.exact
    assert space_for(problem, 1, DIRECT).mean_solver.exact
    space = space_for(problem, 1)
    assert mean_error(space) < 1e-8
    assert space.mean_solver.iterates
    assert max(mean_error(space) for _ in range(15)) < 1e-8
    assert space.mean_solver.exact


def test_large_factors_need_more_solves_and_room_on_every_rank(problem, monkeypatch, tmp_path):
    factors_cost(monkeypatch, 100)
    assert space_for(problem, 20).mean_solver.exact
    monkeypatch.setattr(mean_solver, "HEAVY_VALUES", 1)
    assert space_for(problem, 20).mean_solver.iterates
    space = sdg.discretise(problem).space
    assert space.enriched.mean_solver.exact

    (tmp_path / "memory.max").write_text("1000" if COMM.rank == 0 else "max")
    (tmp_path / "memory.current").write_text("0")
    monkeypatch.setattr(free_memory, "CGROUPS", tmp_path)
    assert mean_error(space) < 1e-8
    assert space.mean_solver.iterates


def test_sweeps_go_on_if_the_factors_take_over_between_two(problem, monkeypatch):
    indices = sdg.IndexSet.total_degree(2, 1)
    expected = sdg.solve_galerkin(sdg.discretise(problem, indices)).coefficients
    factors_cost(monkeypatch, 100)
    space = space_for(problem, 1)
    linear = LinearSystem.of(space, indices.sparse)
    assert linear.mean.iterates
    monkeypatch.setattr(linear.mean, "_factors_pay", lambda _: True)
    load = load_on(space, indices.sparse)
    masks = colours(indices.sparse)
    found = swept(linear.operator, linear.mean, masks, load, expected / 2, lambda size: 1e-6 * size)
    assert linear.mean.exact
    assert distance(found, expected) < 1e-5


def test_the_check_sees_the_same_error_and_frees_the_finer_matrices(problem, monkeypatch):
    estimate, levels = levels_of(problem)
    expected = field_changes(estimate.budget, levels)[Part.SPATIAL]
    factors_cost(monkeypatch, 1e6)
    monkeypatch.setattr(system, "LARGE_VALUES", 0)
    monkeypatch.setattr(packing, "HELD_VALUES", 0)
    estimate, levels = levels_of(problem)
    found = field_changes(estimate.budget, levels)[Part.SPATIAL]
    assert found == pytest.approx(expected, rel=0.03)
    own, finer = (sampler.space for sampler in levels.samplers)
    assert MEAN in own._matrices
    assert own.mean_solver.iterates
    assert not own.enriched._matrices
    assert not finer._matrices


def test_a_deeper_check_solves_on_the_new_mesh_alone(problem):
    estimate, levels = levels_of(problem)
    field_changes(estimate.budget, levels)
    on_two_meshes = levels.solves
    assert levels.deepen()
    found = field_changes(estimate.budget, levels)[Part.SPATIAL]
    assert levels.solves == 1.5 * on_two_meshes

    estimate, at_once = levels_of(problem)
    at_once.deepen()
    assert found == pytest.approx(field_changes(estimate.budget, at_once)[Part.SPATIAL], rel=1e-6)
