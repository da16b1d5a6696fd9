"""From a lognormal conductivity to the plume, against Monte Carlo over plain DOLFINx solves."""

import chaospy
import numpy as np
import pytest
import ufl
from scipy.special import erf

import sdg_dolfinx as sdg
from tests.fixed_mesh import side, square
from tests.flux.monte_carlo_chain import DISPERSIVITIES, POINTS, modes, spill

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

# From monte_carlo_chain.py, by the deviation of log K: the values at POINTS, then standard errors.
MONTE_CARLO = {
    0.5: {
        "mean": [
            [3.835, 4.4853, 4.8818, 5.3956, 4.2856, 4.5012],
            [0.002, 0.0013, 0.0022, 0.0012, 0.0019, 0.0012],
        ],
        "std": [
            [0.8394, 0.3536, 0.9843, 0.5616, 0.8154, 0.5523],
            [0.0027, 0.0014, 0.0033, 0.0016, 0.0029, 0.0017],
        ],
    },
    1.0: {
        "mean": [
            [4.5043, 5.0166, 5.3519, 5.6747, 4.5308, 4.5776],
            [0.0066, 0.0058, 0.0061, 0.0055, 0.0051, 0.005],
        ],
        "std": [
            [2.1265, 1.368, 2.1664, 1.6027, 1.773, 1.445],
            [0.009, 0.0071, 0.0078, 0.0056, 0.0068, 0.005],
        ],
    },
}
SPILT = np.pi / 4 * np.prod([erf(30**0.5 * c) + erf(30**0.5 * (1 - c)) for c in (0.3, 0.45)])


@pytest.mark.parametrize(
    ("deviation", "method", "rtol"), [(0.5, "galerkin", 0.01), (1.0, "auto", 0.03)]
)
def test_the_chain_agrees_with_monte_carlo(deviation, method, rtol):
    mesh = square(4)
    log_k = sdg.expansion(0, modes(ufl.SpatialCoordinate(mesh)), chaospy.Normal(0, 1), name="K")
    heads = [sdg.Dirichlet(1.0, side(0, 0)), sdg.Dirichlet(0.0, side(0, 1))]
    darcy = sdg.ConvectionDiffusion(mesh, diffusion=sdg.exp(deviation * log_k), bcs=heads)
    flow = sdg.solve(darcy, rtol=rtol, method=method)
    transport = sdg.ConvectionDiffusion(
        flow.mesh,
        diffusion=sdg.dispersion(flow.flux_field, **DISPERSIVITIES),
        velocity=flow.flux_field,
        source=spill(ufl.SpatialCoordinate(flow.mesh)),
        bcs=[sdg.Dirichlet(0.0, side(0, 0))],
    )
    plume = sdg.solve(transport, rtol=rtol, method=method)

    assert flow.converged and plume.converged
    found = plume.at(POINTS)
    for name, rows in MONTE_CARLO[deviation].items():
        expected, noise = np.array(rows)
        error = np.linalg.norm(getattr(found, name) - expected)
        assert error < rtol * np.linalg.norm(expected) + np.linalg.norm(noise), name
    assert plume.flux().sample(1000) == pytest.approx(SPILT, rel=1e-4)
