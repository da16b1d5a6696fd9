"""One system solves with any load, transposed and shifted, as its dense matrix does."""

import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.galerkin.linear_system import LinearSystem
from sdg_dolfinx.linalg.kronecker import KroneckerSum
from tests.fixed_mesh import COMM, square

pytestmark = pytest.mark.parallel

INDICES = sdg.IndexSet.total_degree(2, 2).sparse


def system_of(reaction=0.0):
    z = sdg.expansion(1.0, [0.2, lambda x: 0.3 * x[0]])
    problem = sdg.ConvectionDiffusion(
        square(3), diffusion=0.1 * z, velocity=(z, 0.5), reaction=reaction, bcs=[sdg.Dirichlet(0)]
    )
    return LinearSystem.of(sdg.discretise(problem, degree=1).space, INDICES)


def random_modes(system, seed):
    shape = (len(INDICES), *system.space.shape)
    return np.random.default_rng([seed, COMM.rank]).standard_normal(shape)


def times(system, u):
    return system.operator.add_to(np.zeros(u.shape), u)


def test_a_load_gives_back_the_function_that_made_it():
    system = system_of()
    u = random_modes(system, 0)
    found, _ = system.solve(times(system, u), 1e-12)
    np.testing.assert_allclose(found, u, atol=1e-9)


def test_the_adjoint_gives_a_goal_of_any_load():
    system = system_of()
    load, goal = random_modes(system, 1), random_modes(system, 2)
    u, _ = system.solve(load, 1e-12)
    z, _ = system.transposed.solve(goal, 1e-12)
    assert COMM.allreduce(np.vdot(z, load)) == pytest.approx(COMM.allreduce(np.vdot(goal, u)))


@pytest.mark.parametrize("transposed", [False, True])
def test_a_shift_acts_as_a_reaction_does(transposed):
    system, reacting = system_of(), system_of(7.0)
    unit = {"reaction": system_of(1.0).space.data.mean["reaction"]}
    M = system.space.assembled(unit, frozenset(unit))
    shifted = system.shifted(
        7.0, KroneckerSum(system.space.mesh, [(system.operator.terms[0][0], M)])
    )
    if transposed:
        shifted, reacting = shifted.transposed, reacting.transposed
    u = random_modes(shifted, 3)
    found, _ = shifted.solve(times(reacting, u), 1e-12)
    np.testing.assert_allclose(found, u, atol=1e-9)
    assert "reaction" not in shifted.space.problem.data


@pytest.mark.parametrize("accuracy", [0.1, 1e-3])
def test_a_guess_is_improved_as_far_as_is_asked(accuracy):
    system = system_of()
    u = random_modes(system, 4)
    guess = u[:3, :, :1]
    found = system.improve(times(system, u), guess, lambda size: accuracy * size)
    left, whole = (COMM.allreduce(system.space.squared_norms(v).sum()) for v in (found - u, u))
    assert left < (2 * accuracy) ** 2 * whole
