"""Index sets beyond reason are refused, and large ones within it are made."""

import resource
from math import comb

import numpy as np
import psutil
import pytest

from sdg_dolfinx import IndexSet

CAP = 6 * 10**9


@pytest.fixture(autouse=True)
def capped():
    """Limit the address space; what earlier tests of this process have mapped does not count."""
    limits = resource.getrlimit(resource.RLIMIT_AS)
    if limits[0] == resource.RLIM_INFINITY:
        resource.setrlimit(
            resource.RLIMIT_AS, (psutil.Process().memory_info().vms + CAP, limits[1])
        )
    yield
    resource.setrlimit(resource.RLIMIT_AS, limits)


@pytest.mark.parametrize("sizes", [(200, 8), (30, 30), (10**5, 2), (1, 10**9), (10**12, 0)])
def test_a_total_degree_beyond_reason_is_refused(sizes):
    with pytest.raises(ValueError, match=r"limit|at most"):
        IndexSet.total_degree(*sizes)


@pytest.mark.parametrize(
    "rows",
    [
        [[10**7]],
        [[2**62, 2**62]],
        [[1] * 60],
        [[50] * 4],
        np.kron(np.eye(40, dtype=int), [9] * 4),  # No row is too large by itself.
    ],
)
def test_a_closure_beyond_reason_is_refused(rows):
    with pytest.raises(ValueError, match=r"degrees: .* limit"):
        IndexSet(rows)
    with pytest.raises(ValueError, match="limit"):
        IndexSet.from_closed("indices", rows)


def test_large_sets_within_reason_are_made():
    assert len(IndexSet.total_degree(500, 2)) == comb(502, 2)
    assert len(IndexSet([[200]])) == 201
    assert len(IndexSet([[3] * 7])) == 4**7
