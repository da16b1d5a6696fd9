"""The memory that is left to a rank, under the limits of its node, control group and process."""

import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import psutil

BYTES_PER_VALUE = 8.0
GB = 1e9
MEMBERSHIP = Path("/proc/self/cgroup")  # Lines of number:controllers:group.
CGROUPS = Path("/sys/fs/cgroup")
VERSIONS = {  # By controller, which is also the folder: the files of the limit and of the use.
    "": ("memory.max", "memory.current"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes"),
}


def shortage(comm: MPI.Comm, extra: float) -> str | None:
    """Say what is lacking if all ranks together cannot take `extra` more bytes (collective)."""
    node = MPI.Get_processor_name()
    ranks_on_node = comm.allgather(node).count(node)
    free_here = min(_free_on_node() / ranks_on_node, _free_in_process())
    free = comm.allreduce(free_here, op=MPI.MIN)
    if extra / comm.size <= free:
        return None
    more = extra / comm.size / GB
    left = max(free, 0) / GB
    return f"about {more:.2g} GB more memory on each rank, where {left:.2g} GB are free"


def _free_on_node() -> float:
    free = psutil.virtual_memory().available
    for controller, (limit, used) in VERSIONS.items():
        group = _own_group(controller)
        for level in (group, *group.parents):  # Slurm and systemd set the limit further up.
            with suppress(OSError, ValueError):  # No such group, or "max" for no limit.
                free = min(free, _free_in_group(CGROUPS / controller / level, limit, used))
    return free


def _own_group(controller: str) -> Path:
    """Return this process's control group, relative to the controller's folder."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controller in controllers.split(","):
                return Path(group.lstrip("/"))
    return Path()


def _free_in_group(folder: Path, limit: str, used: str) -> int:
    """Return the bytes left under a group's limit; files in its cache can be dropped."""
    free = int((folder / limit).read_text()) - int((folder / used).read_text())
    with suppress(OSError):
        stat = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        for name in ("inactive_file", "active_file"):
            free += int(stat.get(f"total_{name}", stat.get(name, 0)))  # Version 1 has both.
    return free


def _free_in_process() -> float:
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return float("inf")
    return limit - psutil.Process().memory_info().vms
