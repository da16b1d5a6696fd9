"""Foresees whether a step fits in memory, so that a run can end with its last solution."""

import resource
from collections import Counter
from contextlib import suppress
from math import log2
from pathlib import Path

from mpi4py import MPI

import psutil

from ..chaos.indices import IndexSet
from ..galerkin.system import SpatialSystem
from ..mesh.simplex import basis_size

VECTORS = 16  # Arrays of the solution's size that GMRES and the estimator hold, at degree p.
FINE_VECTORS = 6  # And at degree p + 1.
TERMS_PER_INDEX = 4  # About so many matrices for each index, if the data are not affine.
MEAN_COPIES = 8  # Of a mean matrix, on its way through PETSc to the direct solver.
FILL = {2: 4.0, 3: 12.0}  # Blocks in the factors for each cell, over log₂ cells or ∛cells.
KEPT = 0.5  # Of a step's needs: what is still held when it ends, and is freed for the next.
BYTES_PER_VALUE = 8.0
GB = 1e9
MEMBERSHIP = Path("/proc/self/cgroup")  # Lines of number:controllers:group.
CGROUPS = Path("/sys/fs/cgroup")
VERSIONS = {  # By controller, which is also the folder: the files of the limit and of the use.
    "": ("memory.max", "memory.current"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes"),
}


def needed(space: SpatialSystem, cells: int, indices: IndexSet, enriched: bool = True) -> float:
    """Return roughly the bytes of a step on all ranks, with or without a solve at degree p + 1."""
    dim = space.mesh.dim
    variables = len(indices.variables)
    n = basis_size(dim, space.degree)
    m = basis_size(dim, space.degree + 1) * enriched
    uses = Counter(variable for index in indices.sparse for variable in set(index))
    assembled = sum(2 * count >= m for count in uses.values())  # The others stay matrix-free.
    if space.problem.nonaffine:
        variables = assembled = max(variables, TERMS_PER_INDEX * len(indices))
    petsc = space.options.petsc.given or {}
    is_direct = "lu" in str(petsc.get("mean_pc_type", "lu")).split()
    fill = FILL[dim] * (log2(cells) if dim == 2 else cells ** (1 / 3))

    # Values for each cell.
    vectors = len(indices) * (VECTORS * n + FINE_VECTORS * m)
    blocks = dim + 2  # In a row of a matrix: the cell and its neighbours.
    matrices = blocks * (n**2 * (variables + MEAN_COPIES) + m**2 * (assembled + MEAN_COPIES))
    data = variables * (2 * dim + 1) * (2 * n + m)  # As projected, with the KL window.
    factors = fill * (n**2 + m**2) if is_direct else 0.0
    return BYTES_PER_VALUE * cells * (vectors + matrices + data + factors)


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
