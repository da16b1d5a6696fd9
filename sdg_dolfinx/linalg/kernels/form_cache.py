"""Fills FFCx's cache so that a run that is killed leaves nothing for the next to wait on.

FFCx's lock is a file, which outlives its owner. Here it compiles in a folder of its own, and only
finished files are moved into the cache, where FFCx then finds them.
"""

import fcntl
import logging
import os
import shutil
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import jit

from ..._internals import ffcx_commands, ffcx_module_name
from ...parallel import together
from .notice import announce_form

FFCX_OPTIONS = {"scalar_type": np.float64}

_begun: dict[Path, Future[None]] = {}  # The forms that are being compiled ahead, by their `_stem`.


def precompile(comm: MPI.Comm, source: Any, jit_options: dict[str, Any] | None = None) -> None:
    """Put a form, or a pair of an expression and its points, into the cache (collective).

    DOLFINx finds it there if it is given `FFCX_OPTIONS` and the same `jit_options`.
    """
    for my_turn in (comm.rank == 0, comm.rank > 0):  # Other nodes may have caches of their own.
        with together(comm):
            if my_turn:
                _provide(source, jit.get_options(jit_options))


@contextmanager
def compiling_ahead(
    comm: MPI.Comm, forms: Iterable[ufl.Form], jit_options: dict[str, Any]
) -> Iterator[None]:
    """Have rank 0 compile some forms side by side while the block runs (collective).

    The threads only wait for the C compiler, and none outlives the block. `precompile` waits for
    the form that it is given; if that has failed here, it tries again and raises the error.
    """
    with ExitStack() as folders, ExitStack() as threads:  # The threads end first.
        compilers = ThreadPoolExecutor(os.cpu_count())
        threads.callback(_begun.clear)
        threads.callback(compilers.shutdown, cancel_futures=True)
        with together(comm):
            options = jit.get_options(jit_options)
            for form in forms if comm.rank == 0 else ():
                stem = _stem(form, options)
                if stem in _begun or _is_cached(stem):
                    continue
                announce_form()
                private = folders.enter_context(_private_folder(stem))
                draft = Path(private, stem.name)
                commands = ffcx_commands(form, FFCX_OPTIONS, options, draft)
                build = partial(_run, commands, draft)
                _begun[stem] = compilers.submit(_deliver, build, private, stem, options["timeout"])
        yield


def _provide(source: Any, options: dict[str, Any]) -> None:
    stem = _stem(source, options)
    if _is_cached(stem):
        return
    announce_form()
    if stem in _begun:
        wait([_begun[stem]])
    with _private_folder(stem) as private:
        build = partial(_compile, source, options | {"cache_dir": private})
        _deliver(build, private, stem, options["timeout"])


def _stem(source: Any, options: dict[str, Any]) -> Path:
    """Return the path of its files in the cache, without their suffixes."""
    return options["cache_dir"].absolute() / ffcx_module_name(source, FFCX_OPTIONS, options)


def _is_cached(stem: Path) -> bool:
    markers = (".c", ".c.cached")  # Of a begun and a finished one.
    return all(stem.with_suffix(marker).exists() for marker in markers)


def _private_folder(stem: Path) -> TemporaryDirectory[str]:
    stem.parent.mkdir(parents=True, exist_ok=True)
    return TemporaryDirectory(prefix="unfinished-", dir=stem.parent)


def _deliver(build: Callable[[], None], private: str, stem: Path, patience: float) -> None:
    """Build in a private folder and move the files into the cache, unless another run is first."""
    with _turn(stem.with_suffix(".lock"), patience):
        if _is_cached(stem):
            return
        build()
        for pattern in ("*.so", "*.c", "*.c.cached"):
            for file in Path(private).glob(pattern):
                file.replace(stem.parent / file.name)


def _run(commands: list[list[str]], stem: Path) -> None:
    """Make a module of the C file at `stem`, and mark it as finished."""
    for name, *arguments in commands:
        # To search the path, `subprocess` would swap the warning filters, which all threads share.
        command = [shutil.which(name) or name, *arguments]
        subprocess.run(command, check=True, stdin=subprocess.DEVNULL, capture_output=True)
    stem.with_suffix(".c.cached").touch()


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
