"""∇·(bu): the balance of mass, a closed form, and the warning where b·∇u would leak."""

import warnings

import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.laws import chaospy
from sdg_dolfinx.galerkin import forms
from sdg_dolfinx.galerkin.balance.outflow import Outflow
from sdg_dolfinx.galerkin.realisations import Draws, realisations
from sdg_dolfinx.io.fingerprint import agree, fingerprint
from tests.fixed_mesh import COMM, sampled, side, solved, square

pytestmark = pytest.mark.parallel
INLET = [sdg.Dirichlet(0, side(0, 0))]


def stepped(x):
    """b·n jumps by 1 on the line x = 1/2."""
    return np.where(x[0] < 0.5, 1.0, 2.0), 0 * x[0]


def rough(y):
    velocity = y * (lambda x: (np.sin(5 * x[1]), x[0] * x[1])) + stepped
    return sdg.ConvectionDiffusion(
        square(4), diffusion=0.1, velocity=velocity, source=2 + y, bcs=INLET, conservative=True
    )


def test_every_mode_balances_its_source():
    y = sdg.parameter(chaospy.Uniform(-1, 1))
    flux = sdg.Solution.of(solved(rough(y), sdg.IndexSet.total_degree(1, 3))).flux()
    assert flux.mean == pytest.approx(2, rel=1e-10)
    assert flux.std == pytest.approx(3**-0.5, rel=1e-10)


def test_in_a_realisation_only_the_outflow_is_left_of_testing_with_one():
    y = sdg.parameter(chaospy.Uniform(-1, 1))
    space = sdg.discretise(rough(y)).space
    (data,) = realisations(space, Draws(1, {y: np.array([[1.3]])}))
    u = np.random.default_rng(COMM.rank).normal(size=space.shape)
    one = np.zeros(space.shape)
    one[:, 0] = 2**-0.5
    tested = space.assembler(forms.action).vector(data | {"u": space.mesh.with_ghosts(u)})
    adjoint = space.assembler(forms.adjoint_action).vector(
        data | {"u": space.mesh.with_ghosts(one)}
    )
    outflow = COMM.allreduce(Outflow(space).of(data, u).sum())
    assert COMM.allreduce(np.vdot(tested, one)) == pytest.approx(outflow, rel=1e-11)
    assert COMM.allreduce(np.vdot(adjoint, u)) == pytest.approx(outflow, rel=1e-11)


def across_a_step(n):
    """Return the solution, and its true error in energy. The flux bu - au' is 1 everywhere."""

    def a(x):
        return np.where(x[0] < 0.5, 0.5, 4.0)

    def exact(x):
        rate = stepped(x)[0] / a(x)
        level = 1 / stepped(x)[0]
        rest = (2 - level) * np.exp(rate * (x[0] - 0.5))
        return level + rest, rate * rest

    bcs = [sdg.Dirichlet(lambda x: exact(x)[0], lambda x: side(0, 0)(x) | side(0, 1)(x))]
    problem = sdg.ConvectionDiffusion(
        square(n), diffusion=a, velocity=stepped, bcs=bcs, conservative=True
    )
    u = solved(problem)
    x, weights, _, slopes = sampled(u)
    squares = (slopes[0, 0] - exact(x)[1]) ** 2 + slopes[0, 1] ** 2
    return u, COMM.allreduce(weights @ (a(x) * squares)) ** 0.5


@pytest.mark.parametrize(
    ("estimator", "low", "high"),
    [("hierarchical", 0.8, 1.5), pytest.param("residual", 1, 10, marks=pytest.mark.slow)],
)
def test_velocity_and_diffusion_may_jump_on_one_line(estimator, low, high):
    _, coarse = across_a_step(4)
    u, error = across_a_step(8)
    assert np.log2(coarse / error) == pytest.approx(2, abs=0.15)
    estimate = sdg.estimate(u, estimator=estimator, target="energy")
    assert low < estimate.error.energy * estimate.norm.energy / error < high


def test_a_leak_is_named_once_with_its_size():
    problem = sdg.ConvectionDiffusion(square(4), diffusion=1, velocity=stepped, bcs=INLET)
    with pytest.warns(UserWarning, match=r"by 1 in all.*66.7 %.*conservative=True") as caught:
        sdg.discretise(problem)
        sdg.discretise(problem)
    assert len(caught) == 1


def test_a_shear_layer_does_not_leak():
    def shear(x):
        return np.exp(x[0]) * (x[1] < 0.5), 0 * x[0]

    with warnings.catch_warnings(action="error"):
        sdg.discretise(sdg.ConvectionDiffusion(square(4), diffusion=1, velocity=shear, bcs=INLET))


def test_fingerprints_tell_the_two_forms_apart():
    def of(conservative):
        problem = sdg.ConvectionDiffusion(
            square(2), diffusion=1, velocity=(1, 0), bcs=INLET, conservative=conservative
        )
        return fingerprint(sdg.discretise(problem).space)

    assert of(True).keys() == of(False).keys()
    assert not agree(of(True)["velocity"], of(False)["velocity"])
    with pytest.raises(TypeError, match="conservative must be True or False"):
        of("yes")
