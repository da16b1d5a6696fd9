"""The limits of control groups are found wherever a batch system has put them."""

from mpi4py import MPI

import pytest

from sdg_dolfinx.linalg import free_memory

MB = 10**6
# The line of /proc/self/cgroup, the folder, its files, and what stands for no limit.
VERSIONS = [
    ("0::", "", "memory.max", "memory.current", "max"),
    ("4:cpu,memory:", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", 2**63 - 4096),
]


@pytest.mark.parametrize(("line", "top", "limit", "used", "unlimited"), VERSIONS)
@pytest.mark.parametrize("limited", ["", "slurm/job_7", "slurm/job_7/step:0"])
def test_a_limit_on_any_enclosing_group_counts(
    line, top, limit, used, unlimited, limited, tmp_path, monkeypatch
):
    limits = dict.fromkeys(["", "slurm", "slurm/job_7", "slurm/job_7/step:0"], unlimited)
    for group, value in (limits | {limited: 50 * MB, "slurm/job_8": MB}).items():
        folder = tmp_path / top / group
        folder.mkdir(parents=True, exist_ok=True)
        (folder / limit).write_text(f"{value}\n")
        (folder / used).write_text(f"{30 * MB}\n")
        (folder / "memory.stat").write_text(f"anon {20 * MB}\ninactive_file {10 * MB}\n")
    (tmp_path / "cgroup").write_text(f"9:pids:/slurm/job_8\n{line}/slurm/job_7/step:0\n")
    monkeypatch.setattr(free_memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(free_memory, "MEMBERSHIP", tmp_path / "cgroup")
    assert free_memory.shortage(MPI.COMM_SELF, 29 * MB) is None
    assert "0.03 GB are free" in free_memory.shortage(MPI.COMM_SELF, 31 * MB)
