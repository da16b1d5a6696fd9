"""Vectors in few directions, against the singular values of all of them at once."""

from mpi4py import MPI

import numpy as np
import pytest

from sdg_dolfinx.sampling.pod.incremental_pod import IncrementalPOD, Role

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD
LIMIT = 24


@pytest.mark.parametrize(("decay", "accuracy"), [(0.75, 3e-4), (4.0, 1e-6)])
def test_the_strongest_directions_outlast_many_cuts(decay, accuracy):
    rng = np.random.default_rng(1)
    vectors = rng.normal(size=(512, 300)) * np.arange(1, 301) ** -decay
    vectors = vectors @ np.linalg.qr(rng.normal(size=(300, 300)))[0]
    own = vectors[:, COMM.rank :: COMM.size]
    compressed = IncrementalPOD(COMM, own.shape[1], accuracy, LIMIT)
    for batch in np.split(own, 16):
        compressed.add(batch, np.ones(len(batch)), Role.SAMPLE)
    modes, table = compressed.principal()

    assert compressed.is_cut
    assert modes.dtype == float
    singular = np.linalg.svd(vectors - vectors.mean(axis=0), compute_uv=False)
    lost = COMM.allreduce(np.sum((table @ modes - (own - own.mean(axis=0))) ** 2))
    assert lost < 1.2 * np.sum(singular[LIMIT:] ** 2)
    np.testing.assert_allclose(table.T @ table / len(table), np.eye(LIMIT), atol=1e-3)
