"""Tables of waves, and their sums from a grid, against the plain formula."""

import numpy as np
import pytest

from sdg_dolfinx.fields.closed_form.gridding import WaveSums
from sdg_dolfinx.fields.closed_form.waves import waves as tabulated


def waves(frequencies, t):
    phases = np.outer(t, frequencies)
    return np.where(np.arange(len(frequencies)) % 2, np.sin(phases), np.cos(phases))


def summed(frequencies, amplitudes, positions, places, factors):
    out = np.zeros((len(places), amplitudes.shape[2]), np.float32)
    WaveSums(frequencies, amplitudes, positions).add_to(out, places, factors)
    return out


@pytest.mark.parametrize("highest", [1e-3, 3.0, 1e5])
def test_a_table_is_right_to_the_round_off_of_its_phases(highest):
    generator = np.random.default_rng(0)
    frequencies = np.linspace(0, highest, 41)
    amplitudes = generator.uniform(0.5, 1, 41)
    t = np.r_[-1, 0, 1, generator.uniform(-1, 1, 1000)]
    found = tabulated(frequencies, np.arange(41) % 2 == 1, amplitudes, t)
    expected = amplitudes * waves(frequencies, t)
    np.testing.assert_allclose(found.T, expected, rtol=0, atol=1e-15 * (1 + highest))


@pytest.mark.parametrize("count", [2, 7, 40])
def test_each_wave_is_right_on_its_own(count):
    frequencies = 0.3 + 1.5 * np.arange(count)
    t = np.linspace(-1.1, 1.1, 501)
    alone = np.eye(count, dtype=np.float32)[:, None]
    found = summed(frequencies, alone, t, np.arange(len(t)), np.ones((1, len(t)), np.float32))
    np.testing.assert_allclose(found, waves(frequencies, t), atol=5e-5)


@pytest.mark.parametrize("positions", [0, 3, 400])
def test_groups_are_mixed_at_points_that_share_positions(positions):
    generator = np.random.default_rng(positions)
    frequencies = 0.3 + 1.5 * np.arange(1500)
    amplitudes = (generator.standard_normal((1500, 3, 11)) / frequencies[:, None, None]).astype("f")
    t = generator.uniform(-1, 1, positions)
    places = np.repeat(generator.permutation(positions), 2)
    factors = generator.random((3, len(places)), np.float32)
    sums = np.tensordot(waves(frequencies, t[places]), amplitudes, 1)
    expected = np.einsum("gi,igs->is", factors, sums)
    found = summed(frequencies, amplitudes, t, places, factors)
    np.testing.assert_allclose(found, expected, atol=1e-4)
