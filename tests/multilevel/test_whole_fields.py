"""Whole fields have their covariance at every scale, and meet their measurements."""

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.mesh.root import gather_root
from sdg_dolfinx.multilevel.samples.whole_field import WholeField
from sdg_dolfinx.sampling.design import first_terms


def box(dim):
    if dim == 2:
        return dolfinx.mesh.create_rectangle(
            MPI.COMM_SELF, [[5e5, 4e6], [5e5 + 2, 4e6 + 1]], [8, 4]
        )
    return dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 3, 3, 3)


def drawn(mesh, covariance, offsets, cutoff, count=2000, **given):
    """Return samples at points that count from the mesh's corner, and their first variables."""
    root, _ = gather_root(mesh)
    source = sdg.karhunen_loeve(mesh, covariance, mean=0, std=1, **given)
    whole = WholeField(source, root)
    band = whole.embedding.band(cutoff)
    x = root.points[0] + offsets
    rng = np.random.default_rng(0)
    xi = rng.standard_normal((first_terms(source), count))
    values = []
    for part in np.array_split(xi, count // 50, axis=1):
        found = whole.synthesis(band, rng.standard_normal((whole.noise_size(band), 50)), part)
        kriged = found.measured @ whole.kriging_weights(x)
        values.append((band.interpolation(x) @ found.on_grid.T).T - kriged)
    return np.vstack(values), xi, band.missing, source


@pytest.mark.parametrize(
    ("dim", "covariance", "cutoff"),
    [
        (2, sdg.Exponential(0.2), 4),
        (2, sdg.Exponential((0.6, 0.1), angle=0.5), 4),
        (2, sdg.Exponential(1.5), 1),
        pytest.param(3, sdg.Matern(0.25, 1.5), 1.2, marks=pytest.mark.slow),
    ],
)
def test_the_covariance_is_that_of_the_model(dim, covariance, cutoff):
    x = np.random.default_rng(1).uniform(0, 1, (30, dim))
    values, xi, missing, source = drawn(box(dim), covariance, x, cutoff)
    pairs = [np.pad(p, ((0, 0), (0, 3 - dim))).T for p in (x.repeat(30, 0), np.tile(x, (30, 1)))]
    misfit = values.T @ values / len(values) - covariance(*pairs).reshape(30, 30)
    assert missing < 0.1
    assert np.diag(misfit).mean() == pytest.approx(-missing, abs=0.04)
    assert np.sqrt(np.mean(misfit[np.triu_indices(30, 1)] ** 2)) < 0.035
    # The first variable is that of the first KL term.
    mode = source.spectrum.modes(source.box[0] + x, np.arange(1))[0] * source.eigenvalues(1) ** 0.5
    np.testing.assert_allclose(xi[0] @ values / len(values), mode, atol=0.1)


@pytest.mark.parametrize("noise", [pytest.param(0.0, marks=pytest.mark.slow), 0.5])
def test_the_variance_is_that_of_kriging(noise):
    mesh = box(2)
    sites = np.array([[0.5, 0.5], [0.6, 0.5], [2.1, 0.3]])
    x = np.array([[0.5, 0.5], [0.55, 0.5], [0.9, 0.4], [2.0, 0.3]])
    measurements = sites + np.array([5e5, 4e6]), np.zeros(3)
    values, _, missing, _ = drawn(
        mesh, sdg.Exponential(0.5), x, 6, count=1000, measurements=measurements, noise=noise
    )

    def c(a, b):
        return np.exp(-np.linalg.norm(a[:, None] - b, axis=2) / 0.5)

    weights = np.linalg.solve(c(sites, sites) + noise**2 * np.eye(3), c(sites, x))
    right = 1 - (weights * c(sites, x)).sum(axis=0)
    np.testing.assert_allclose(values.var(axis=0), right, atol=2 * missing, rtol=0.1)
    assert missing < 0.02


def test_a_field_that_cannot_be_embedded_says_what_it_lacks():
    def warped(x, y):
        return np.exp(-10 * np.hypot(x[0] ** 2 - y[0] ** 2, x[1] - y[1]))

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    source = sdg.karhunen_loeve(mesh, warped, mean=1, std=1, distribution=chaospy.Normal())
    problem = sdg.ConvectionDiffusion(mesh, diffusion=1.0, source=source, bcs=[sdg.Dirichlet(0)])
    with pytest.warns(sdg.ConvergenceWarning, match="cannot be drawn as it is not stationary"):
        solution = sdg.solve(problem, target=sdg.Integral(), rtol=0.02)
    assert solution.goals[0].mean == pytest.approx(0.035144, rel=0.02)  # The square's torsion.
    assert "not stationary" in solution.uncounted[0]
