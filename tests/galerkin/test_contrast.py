"""The flux through layers in series, where that in the best conductors is below round-off."""

import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.laws import chaospy
from tests.fixed_mesh import side, solved, square

pytestmark = pytest.mark.parallel


def in_series(layers, inlet):
    def diffusion(x):
        return np.array(layers)[(3 * x[0]).astype(int).clip(0, 2)]

    bcs = [sdg.Dirichlet(inlet, side(0, 0)), sdg.Dirichlet(300, side(0, 1))]
    return sdg.Solution.of(solved(sdg.ConvectionDiffusion(square(6), diffusion=diffusion, bcs=bcs)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("layers", [(1e11, 1, 1e11), (1, 1e-15, 1e-2), (1e13, 1, 1), (1, 1e8, 1)])
def test_inflow_and_outflow_are_right(layers):
    solution = in_series(layers, 301 + sdg.parameter(chaospy.Uniform(-0.5, 0.5)))
    conductance = 3 / np.reciprocal(layers, dtype=float).sum()
    for at, sign in (0, -1), (1, 1):
        flux = solution.flux(side(0, at))
        assert sign * flux.mean / conductance == pytest.approx(1, rel=1e-4)
        assert flux.std / conductance == pytest.approx(12**-0.5, rel=1e-4)


@pytest.mark.parametrize("contrast", [1e12, 1e17])
def test_a_conductor_that_floats_in_round_off_says_so(contrast):
    with pytest.warns(UserWarning, match="lost in round-off"):
        in_series((1, contrast, 1), 301)
