"""The MPI support of conftest.py: a hang or a failure on one rank must end the run."""

import shutil
import time
from pathlib import Path

from mpi4py import MPI

import psutil
import pytest


@pytest.mark.parallel
def test_shared_path_is_common_to_all_ranks(shared_path):
    comm = MPI.COMM_WORLD
    (shared_path / str(comm.rank)).touch()
    comm.Barrier()
    assert len(list(shared_path.iterdir())) == comm.size


def test_mpirun_starts_one_job_of_its_own(mpirun, monkeypatch):
    monkeypatch.setenv("PMI_FD", "99")
    code = "from mpi4py import MPI; c = MPI.COMM_WORLD; n = c.allreduce(1); c.rank or print(n)"
    result = mpirun(3, "-c", code)
    assert (result.returncode, result.stdout) == (0, "3\n"), result.stderr


def test_mpirun_kills_all_ranks_at_the_time_out(mpirun, tmp_path):
    def survivors():
        processes = psutil.process_iter(["cmdline"])
        return [p for p in processes if str(tmp_path) in (p.info["cmdline"] or ())]

    with pytest.raises(pytest.fail.Exception, match="did not end within"):
        mpirun(2, "-c", "import time; time.sleep(100)", tmp_path, timeout=1)
    deadline = time.monotonic() + 10
    while survivors() and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not survivors()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statement", "seconds", "message"),
    [
        ("ctypes.PyDLL(None).sleep(100)", 2, "Timeout"),  # Holds the GIL, as PETSc does.
        ("assert MPI.COMM_WORLD.rank == 0; MPI.COMM_WORLD.Barrier()", 100, "test_it on rank 1"),
    ],
    ids=["hang", "failure"],
)
def test_stranded_ranks_end_the_run(mpirun, tmp_path, statement, seconds, message):
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    test = f"import ctypes\nfrom mpi4py import MPI\ndef test_it():\n    {statement}\n"
    (tmp_path / "test_it.py").write_text(test)
    arguments = ["-m", "mpi4py", "-m", "pytest", f"--timeout={seconds}"]
    result = mpirun(2, *arguments, cwd=tmp_path, timeout=60)
    assert result.returncode != 0
    assert message in result.stderr
