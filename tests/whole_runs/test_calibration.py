"""The demo of a calibration finds the inputs of the closed form that it measures."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

pytestmark = [pytest.mark.slow, pytest.mark.parallel]


def channel(x, a, c):
    """-a u'' + u' + c u = 0, with u(0) = 1 and u'(1) = 0."""
    rates = (1 + np.array([1, -1]) * np.sqrt(1 + 4 * a * c)) / (2 * a)
    return np.exp(np.outer(x, rates)) @ np.linalg.solve([[1, 1], rates * np.exp(rates)], [1, 0])


def test_the_calibration_recovers_dispersion_and_decay(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    demo = runpy.run_path(str(Path(__file__).parents[2] / "demos" / "calibration.py"))
    assert demo["solution"].converged
    assert_allclose(demo["measured"], channel(demo["wells"], 0.2, 1.5), atol=5e-4)
    assert (np.abs(demo["fit"].x - [0.2, 1.5]) < demo["errors"]).all()
    assert_allclose(demo["fit"].x, [0.2, 1.5], rtol=0.01)
