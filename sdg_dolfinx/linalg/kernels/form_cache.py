"""Fills FFCx's cache so that a run that is killed leaves nothing for the next to wait on.

FFCx's lock is a file, which outlives its owner. Here it compiles in a folder of its own, and only
finished files are moved into the cache, where FFCx then finds them.
"""

import fcntl
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import jit

from ..._internals import ffcx_module_name
from ...parallel import together

FFCX_OPTIONS = {"scalar_type": np.float64}


def precompile(comm: MPI.Comm, source: Any, jit_options: dict[str, Any] | None = None) -> None:
    """Put a form, or a pair of an expression and its points, into the cache (collective).

    DOLFINx finds it there if it is given `FFCX_OPTIONS` and the same `jit_options`.
    """
    for my_turn in (comm.rank == 0, comm.rank > 0):  # Other nodes may have caches of their own.
        with together(comm):
            if my_turn:
                _provide(source, jit.get_options(jit_options))


def _provide(source: Any, options: dict[str, Any]) -> None:
    cache = options["cache_dir"].absolute()
    name = ffcx_module_name(source, FFCX_OPTIONS, options)
    markers = [cache / f"{name}.c", cache / f"{name}.c.cached"]  # Of a begun and a finished one.
    if all(map(Path.exists, markers)):
        return
    cache.mkdir(parents=True, exist_ok=True)
    with _turn(cache / f"{name}.lock", options["timeout"]):
        if all(map(Path.exists, markers)):
            return
        with TemporaryDirectory(prefix="unfinished-", dir=cache) as private:
            _compile(source, options | {"cache_dir": private})
            for pattern in ("*.so", "*.c", "*.c.cached"):
                for file in Path(private).glob(pattern):
                    file.replace(cache / file.name)


def _compile(source: Any, options: dict[str, Any]) -> None:
    root = logging.getLogger()
    handlers = root.handlers
    try:
        jit.ffcx_jit(MPI.COMM_SELF, source, FFCX_OPTIONS, options)
    finally:
        root.handlers = handlers  # FFCx gives them back only if it succeeds.


@contextmanager
def _turn(path: Path, patience: float) -> Iterator[None]:
    """Hold a lock that dies with its process, or go on without it after `patience` seconds.

    It only spares the work of compiling twice, so a file system without locks will do as well.
    """
    deadline = time.monotonic() + patience
    with path.open("a") as file:
        with suppress(OSError):
            while time.monotonic() < deadline:
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    time.sleep(0.05)
        yield
