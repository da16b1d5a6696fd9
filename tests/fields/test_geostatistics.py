"""Turned covariances and conditioned fields, against GSTools."""

import gstools
import numpy as np
import pytest

import sdg_dolfinx as sdg
from tests.problem.reading import MESH, POINTS, READER

X = POINTS.x[:2]
BOREHOLES = np.array([[0.2, 0.3], [0.8, 0.25], [0.5, 0.55], [0.15, 0.9], [1.0, 1.0]])
VALUES = np.array([1.0, 2.5, -0.3, 0.7, 1.4])


@pytest.mark.parametrize(
    ("length", "angle"), [((2, 0.5), 0.6), ((2, 1, 0.3), 2.0), ((2, 1, 0.3), (0.4, -0.7, 1.1))]
)
def test_angles_mean_what_they_do_in_gstools(length, angle):
    dim = len(length)
    model = gstools.Exponential(dim=dim, len_scale=list(length), angles=angle)
    x, y = np.random.default_rng(0).random((2, 3, 50))
    np.testing.assert_allclose(
        sdg.Exponential(length, angle=angle)(x, y), model.cov_spatial((x - y)[:dim])
    )


def terms_at(z, x, count):
    return np.sqrt(z.eigenvalues(count))[:, None] * z.spectrum.modes(x.T, np.arange(count))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("noise", "kind"),
    [
        (0.0, "turned"),
        pytest.param(0.3, "model", marks=pytest.mark.slow),
        pytest.param(0.0, "rough", marks=pytest.mark.slow),
    ],
)
def test_conditioning_is_kriging(noise, kind):
    shape = {"dim": 2, "var": 4, "len_scale": [0.5, 0.25], "angles": 0.5}
    model = (
        gstools.Exponential(**shape) if kind == "rough" else gstools.Gaussian(rescale=1, **shape)
    )
    covariance = sdg.Gaussian((0.5, 0.25), angle=0.5) if kind == "turned" else model
    z = sdg.karhunen_loeve(
        MESH, covariance, mean=lambda x: x[0], std=2, measurements=(BOREHOLES, VALUES), noise=noise
    )
    kriging = gstools.krige.Simple(
        model, BOREHOLES.T, VALUES, trend=lambda x, y: x, cond_err=noise**2
    )
    mean, variance = kriging(X)
    np.testing.assert_allclose(READER.scalar(z).mean(POINTS).ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(4 * z.spectrum.variance(X.T), variance, rtol=1e-6)
    # The terms themselves hold that variance, but for the scales that a rough field has below them.
    terms = 2 * terms_at(z, X, z.num_terms)
    held = (terms**2).sum(axis=0)
    if kind == "rough":
        assert (held <= 1.01 * variance).all()
        assert held.sum() / variance.sum() == pytest.approx(
            1 - z.trace_beyond(z.num_terms) / z.spectrum.trace, abs=0.01
        )
    else:
        np.testing.assert_allclose(held, variance, rtol=0.01)
    if not noise:
        assert np.abs(terms_at(z, BOREHOLES.T, z.num_terms)).max() < 1e-9
    weights = np.random.default_rng(0).normal(size=(9, 2))
    np.testing.assert_allclose(
        z.spectrum.combined(X.T, weights), weights.T @ z.spectrum.modes(X.T, range(9))
    )


def conductivity(**changes):
    given = {"median": 2, "log_std": 1, "measurements": (BOREHOLES, np.exp(VALUES))} | changes
    return sdg.lognormal_field(MESH, sdg.SeparableExponential(0.5), **given)


def test_every_realisation_of_a_lognormal_field_meets_its_measurements():
    twice = [*range(5), 0]
    datum = READER.read(conductivity(measurements=(BOREHOLES[twice], np.exp(VALUES[twice]))))
    (z,) = datum.inputs
    draws = {z: np.random.default_rng(0).normal(size=(7, 3))}
    values = datum.values(z.measurements.located(READER.root), 3, draws)
    np.testing.assert_allclose(values[:, 0, :, 0] / np.exp(VALUES[twice]), 1)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measurements": ([[0.5, 3.01]], [1])}, "measurements: the point .* outside the mesh"),
        (
            {"measurements": ([[0.5, 0.5], [0, 0], [0.5, 0.5]], [1, 1, 1.1])},
            "contradict each other",
        ),
        (
            {"measurements": (BOREHOLES.T, np.ones(5))},
            r"measurements must be points of shape \(n, 2\)",
        ),
        ({"measurements": (BOREHOLES, VALUES)}, "measurements must be positive"),
        ({"noise": -1}, "noise must be"),
        ({"measurements": None, "noise": 1}, "none were given"),
        ({"median": 0}, "median must be above 0"),
        ({"log_std": -1}, "log_std must be at least 0"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        conductivity(**changes)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_solve_with_a_conditioned_source_is_kriging():
    """With next to no diffusion, u is the source."""
    model = gstools.Gaussian(dim=2, len_scale=0.7)
    f = sdg.karhunen_loeve(MESH, model, mean=0, std=1, measurements=(BOREHOLES, VALUES))
    solution = sdg.solve(sdg.ConvectionDiffusion(MESH, diffusion=1e-12, reaction=1, source=f))
    mean, variance = gstools.krige.Simple(model, BOREHOLES.T, VALUES)(X)
    found = solution.at(X.T)
    assert np.linalg.norm(found.mean - mean) < 0.02 * np.linalg.norm(mean)
    assert np.linalg.norm(found.std - variance**0.5) < 0.02 * np.linalg.norm(variance**0.5)
