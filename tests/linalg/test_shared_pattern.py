"""Many matrices of one pattern, against dense ones."""

import numpy as np
import pytest

from sdg_dolfinx.linalg.kernels.lane_lu import LaneLU
from sdg_dolfinx.linalg.shared_pattern import SharedPattern


@pytest.mark.parametrize("count", [5, 16])
@pytest.mark.parametrize(("size", "in_lanes"), [(40, True), (301, False)])
def test_matrices_of_one_pattern_are_solved_as_dense_ones(size, in_lanes, count):
    rng = np.random.default_rng(2)
    joined = rng.random((size, size)) < 0.05
    rows, columns = np.nonzero(joined | joined.T | np.eye(size, dtype=bool))
    pattern = SharedPattern(rows, columns)
    assert isinstance(pattern._lu, LaneLU) == in_lanes
    rows, columns = pattern.numbers[rows], pattern.numbers[columns]
    dense = np.zeros((count, size, size))
    dense[:, rows, columns] = rng.standard_normal((count, len(rows))) + 20 * (rows == columns)
    values = np.zeros((pattern.size, count))
    values[pattern.places(rows, columns)] = dense[:, rows, columns].T
    x = rng.standard_normal((count, size))
    solve = pattern.factorised(values)
    loads = pattern.times(values, x)
    np.testing.assert_allclose(loads, np.einsum("sij,sj->si", dense, x), atol=1e-12)
    np.testing.assert_allclose(solve(loads), x, atol=1e-12)
