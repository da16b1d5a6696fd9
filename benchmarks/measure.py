"""Timing, memory, fresh processes, and the rows of the table."""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from mpi4py import MPI

REPEATS = 3
LONG = 10.0  # Seconds.
OUTPUT = Path("out/benchmarks")
# What a launcher tells its ranks. A new mpiexec that inherits these tries to join the old job.
LAUNCHER = ("HYDI_", "HYDRA_", "MPI_LOCAL", "OMPI_", "ORTE_", "PMI_", "PMIX_", "PRTE_")
SETTINGS = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
SETTINGS |= dict.fromkeys(["OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"], "1")

# Two ranks that each make their own run show what the machine's cores can give.
COMMUNICATORS = {"together": MPI.COMM_WORLD, "apart": MPI.COMM_SELF}
WAYS_TO_RUN = [("together", 1), ("together", 2), ("apart", 2)]


@dataclass(frozen=True)
class Row:
    """A line of the table; `met` is None where there is no target."""

    what: str
    measured: str
    details: str = ""
    target: str = ""
    met: bool | None = None


def figure(value):
    """Return a number with three digits, or with all those before the point."""
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}".rstrip(".")


def at_least(what, value, target, details, unit="×"):
    return Row(what, figure(value) + unit, details, f"≥ {target:,}{unit}", bool(value >= target))


def at_most(what, value, target, details, unit="×"):
    return Row(what, figure(value) + unit, details, f"≤ {target:,}{unit}", bool(value <= target))


def gain_of_two_ranks(what, share, one, together, apart):
    """Return the row for the seconds on one rank, on two, and of two separate runs side by side."""
    gain, most = one / together, 2 * one / apart
    details = f"{figure(together)} s against {figure(one)} s, a gain of {figure(gain)}×"
    details += f"; two separate runs gain {figure(most)}×"
    return at_least(f"{what}: gain of 2 ranks over that of 2 runs", gain / most, share, details)


def timed(function, *arguments):
    """Return the seconds that a call takes on the slowest rank, and its result."""
    MPI.COMM_WORLD.Barrier()
    start = time.perf_counter()
    result = function(*arguments)
    MPI.COMM_WORLD.Barrier()
    return time.perf_counter() - start, result


def seconds(function, *arguments, repeats=REPEATS):
    """Return the median time of a call, after one that is not counted."""
    function(*arguments)
    return median(timed(function, *arguments)[0] for _ in range(repeats))


def typical(function):
    """Return the seconds of a call and its result: the median of several, unless it is long."""
    runs = [timed(function)]
    while len(runs) < REPEATS and runs[0][0] < LONG:
        runs.append(timed(function))
    return sorted(runs, key=lambda run: run[0])[len(runs) // 2]


def peak_memory():
    """Return the most memory that this process has held, in GB."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def isolated(function, *arguments, ranks=1):
    """Return what a function gives in a fresh process; arguments and result travel as JSON."""
    search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    program = (
        f"import json, sys; from mpi4py import MPI; import {function.__module__} as module\n"
        f"result = module.{function.__name__}(*json.loads(sys.argv[1]))\n"
        "if MPI.COMM_WORLD.rank == 0: print('\\n' + json.dumps(result))"
    )
    command = [shutil.which("mpiexec", path=search_path), "-n", str(ranks), sys.executable]
    command += ["-m", "mpi4py", "-c", program, json.dumps(arguments)]
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(LAUNCHER)}
    finished = subprocess.run(
        command,
        env=inherited | SETTINGS | {"PATH": search_path},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(finished.stdout.splitlines()[-1])


def medians(function, *arguments, ranks=1):
    """Return the median of each entry of a function's dict, over several fresh processes."""
    runs = [isolated(function, *arguments, ranks=ranks) for _ in range(REPEATS)]
    return {key: median(run[key] for run in runs) for key in runs[0]}
