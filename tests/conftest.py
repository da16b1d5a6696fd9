"""Settings and fixtures for all tests, in serial, under xdist and under mpiexec.

MPI is imported late: the xdist controller must not start it, or its workers would inherit it.
"""

import contextlib
import faulthandler
import functools
import gc
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import psutil
import pytest

# Seconds to wait for a form that another process is compiling. FFCx's own 10 are too few.
JIT_TIMEOUT = 120
# Seconds for which a rank whose test failed waits for the others before it ends the run.
FAILURE_GRACE = 10
# What a launcher tells its ranks. A new mpiexec that inherits these tries to join the old job.
LAUNCHER_VARIABLES = ("HYDI_", "HYDRA_", "MPI_LOCAL", "OMPI_", "ORTE_", "PMI_", "PMIX_", "PRTE_")
# Let MPICH and Open MPI share cores among ranks, and run as root.
MPI_SETTINGS = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "50",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_btl": "self,sm",  # Else Open MPI warns on a host with no network.
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
STDERR = pytest.StashKey[int]()
ABORT_TIMER = pytest.StashKey[threading.Timer]()

os.environ["MPLBACKEND"] = "Agg"
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"


def pytest_configure(config):
    # A file is the one way to give JIT options to the programs that tests launch as well.
    home = Path(tempfile.mkdtemp(prefix="sdg-config-"))
    config.add_cleanup(lambda: shutil.rmtree(home, ignore_errors=True))
    (home / "dolfinx").mkdir()
    (home / "dolfinx/dolfinx_jit_options.json").write_text(json.dumps({"timeout": JIT_TIMEOUT}))
    os.environ["XDG_CONFIG_HOME"] = str(home)
    config.stash[STDERR] = os.dup(2)  # Stays the terminal while output is captured.


@functools.cache
def world():
    """A copy of COMM_WORLD, so that our barriers never pair with the collectives of a test."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.Dup()


def pytest_collectstart():
    world()  # The DOLFINx wheel needs MPI to be loaded before a test module imports it.


def pytest_timeout_set_timer(item, settings):
    """End a rank that hangs: no Python timer fires while PETSc or DOLFINx waits for a message."""
    if world().size == 1:
        return None
    faulthandler.dump_traceback_later(settings.timeout, exit=True, file=item.config.stash[STDERR])
    return True


def pytest_timeout_cancel_timer(item):
    if world().size > 1:
        faulthandler.cancel_dump_traceback_later()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Collect garbage and meet after each test; end the run if a failure strands other ranks."""
    report = yield
    comm = world()
    if comm.size == 1:
        return report

    def abort():
        message = f"\nFAILED {item.nodeid} on rank {comm.rank}\n{report.longreprtext}\n"
        os.write(item.config.stash[STDERR], message.encode())
        os._exit(1)

    if report.failed and ABORT_TIMER not in item.stash:
        item.stash[ABORT_TIMER] = threading.Timer(FAILURE_GRACE, abort)
        item.stash[ABORT_TIMER].start()
    if call.when == "teardown":
        gc.collect()
        gc.freeze()  # To search all that survives again would take longer than most tests.
        comm.Barrier()
        if ABORT_TIMER in item.stash:
            item.stash[ABORT_TIMER].cancel()
    return report


@pytest.fixture
def shared_path(tmp_path):
    """An empty temporary directory, the same on all ranks. Collective."""
    return world().bcast(tmp_path)


@pytest.fixture(scope="session")
def mpirun():
    """`mpirun(ranks, *python_args, timeout=240, cwd=None, env=None)`, for serial tests.

    Runs `mpiexec -n ranks python *python_args` and returns the CompletedProcess, with text output
    and its return code unchecked. `env` adds variables. At the time-out all processes are killed
    and the test fails.
    """
    search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    mpiexec = shutil.which("mpiexec", path=search_path)
    assert mpiexec, "mpiexec is neither beside this Python nor on PATH"

    def run(ranks, *python_args, timeout=240, cwd=None, env=None):
        command = [mpiexec, "-n", str(ranks), sys.executable, *map(str, python_args)]
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(LAUNCHER_VARIABLES)}
        with subprocess.Popen(
            command,
            cwd=cwd,
            env=inherited | MPI_SETTINGS | {"PATH": search_path} | (env or {}),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as process:
            try:
                stdout, stderr = process.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                kill_job(process.pid)
                output = "".join(process.communicate())
                pytest.fail(f"{command} did not end within {timeout} s:\n{output}", pytrace=False)
            finally:
                if process.poll() is None:
                    kill_job(process.pid)
        return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)

    return run


def kill_job(pid):
    """Kill a launcher's process group, and its ranks, which MPICH puts in groups of their own."""
    descendants = psutil.Process(pid).children(recursive=True)
    os.killpg(pid, signal.SIGKILL)
    for process in descendants:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
