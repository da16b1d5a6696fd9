"""Writing a file so that it is either whole or as it was before."""

import glob
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from ..parallel import together

PathLike = str | os.PathLike[str]

TOKEN_BYTES = 4  # Of the random part of a draft's name, so that two runs never write into one.


def as_path(path: PathLike, comm: MPI.Comm, name: str = "path") -> Path:
    """Return the first rank's path, absolute and with links followed (collective)."""
    with together(comm):
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"{name} must be a string or a Path, not {path!r}")
    return comm.bcast(Path(path).expanduser().resolve())


@contextmanager
def writing(path: Path, comm: MPI.Comm) -> Iterator[None]:
    """Raise a block's failure to write on all ranks, as one that names `path` (collective)."""
    with together(comm):
        try:
            yield
        except (OSError, RuntimeError) as error:  # h5py raises the latter when it cannot close.
            mentioned = re.search(r"errno = (\d+)", str(error))
            number = int(mentioned[1]) if mentioned else getattr(error, "errno", None)
            if number:
                raise OSError(number, f"cannot write {path}: {os.strerror(number)}") from error
            raise OSError(f"cannot write {path}: {str(error).splitlines()[0]}") from error


def require_writable(path: Path, comm: MPI.Comm, *, folder: bool = False) -> None:
    """Make the folder of a path, and check that a file or a `folder` can go there (collective)."""
    with writing(path, comm):
        if comm.rank == 0:
            if path.exists() and path.is_dir() != folder:
                raise OSError("it is not a folder" if folder else "it is a folder")
            if path.exists() and not (folder or path.is_file()):
                raise OSError("it is not a regular file")
            if path.exists() and not os.access(path, os.W_OK):  # A rename would not respect that.
                raise OSError("it is read-only")
            if not path.parent.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
            probe = _draft(path)
            probe.touch(exist_ok=False)
            probe.unlink()


@contextmanager
def replacing(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """Yield the path of a draft, which takes the place of `path` if the block ends well.

    Collective. Drafts that a killed process left behind are removed.
    """
    require_writable(path, comm)
    draft = comm.bcast(_draft(path))
    try:
        if comm.rank == 0:
            _remove_drafts(path)
        yield draft
        with writing(path, comm):
            if comm.rank == 0:
                with suppress(FileNotFoundError):
                    draft.chmod(path.stat().st_mode)
                draft.replace(path)
                with suppress(OSError):  # Not every file system can do this for a folder.
                    flush(path.parent)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def staging(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """Yield a folder whose entries replace those beside `path` if the block ends well (collective).

    It is for results of several files, of which `path` is the one that lists the others.
    """
    stage = comm.bcast(_draft(path))
    try:
        with writing(path, comm):
            stage.mkdir(exist_ok=True)
        yield stage
        with writing(path, comm):
            if comm.rank == 0:
                for entry in sorted(stage.iterdir(), key=lambda entry: entry.name == path.name):
                    if entry.is_dir():
                        shutil.rmtree(path.with_name(entry.name), ignore_errors=True)
                    entry.replace(path.with_name(entry.name))
    finally:
        if comm.rank == 0:
            shutil.rmtree(stage, ignore_errors=True)
        comm.Barrier()


def flush(path: Path) -> None:
    """Wait until a file or a folder is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _remove_drafts(path: Path) -> None:
    any_byte = "[0-9a-f][0-9a-f]"
    pattern = f".{glob.escape(path.name)}.{any_byte * TOKEN_BYTES}.partial"
    for draft in path.parent.glob(pattern):
        with suppress(OSError):
            draft.unlink()


def _draft(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(TOKEN_BYTES)}.partial")
