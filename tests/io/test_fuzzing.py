"""Damaged mesh files cause no hang, no crash and no bare traceback, under a cap on memory."""

from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("seed", "count"), [(0, 150), pytest.param(1, 2000, marks=pytest.mark.slow)]
)
def test_damaged_files_are_read_or_refused(mpirun, tmp_path, seed, count):
    run = mpirun(1, "-m", "tests.io.fuzzer", tmp_path, seed, count, cwd=Path(__file__).parents[2])
    assert run.returncode == 0, run.stderr
    read, refused = map(int, run.stdout.rpartition("outcomes:")[2].split())
    assert read + refused == count
    assert 0 < read < refused
