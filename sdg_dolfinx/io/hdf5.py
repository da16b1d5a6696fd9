"""Checksummed HDF5 arrays, whole or spread over the ranks, with serial h5py."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from ..parallel import together
from ..policy.machine import CACHED_VALUES, HELD_VALUES
from .files import flush, replacing, writing

NAME = "sdg_dolfinx solution"
VERSION = 3  # Rises only when an earlier release could no longer read a new file correctly.
LIBRARY = ("v110", "v110")  # HDF5's own format: it checksums its structure, and is widely read.


class FormatError(ValueError):
    """A file is not what was asked for."""


def write_file(
    path: Path, comm: MPI.Comm, whole: Mapping[str, Any], spread: Mapping[str, np.ndarray]
) -> None:
    """Write a file atomically (collective).

    Args:
        path: The file.
        comm: The ranks, which write in turn.
        whole: Arrays, numbers and strings that all ranks hold. "group@name" is an attribute.
        spread: This rank's rows of arrays whose rows are numbered through the ranks.
    """
    counts = np.array(comm.allgather([len(rows) for rows in spread.values()]))  # (ranks, arrays)
    starts = counts[: comm.rank].sum(axis=0)
    totals = counts.sum(axis=0)
    with replacing(path, comm) as draft:
        for turn in range(comm.size):
            with writing(path, comm):
                if turn != comm.rank:
                    continue
                # Without a chunk cache, a full disk fails the write itself and not the clean-up.
                mode = "r+" if turn else "w-"
                with h5py.File(draft, mode, libver=LIBRARY, locking=False, rdcc_nbytes=0) as file:
                    if turn == 0:
                        _put(file, {"/@format": NAME, **whole})
                        for (name, rows), total in zip(spread.items(), totals, strict=True):
                            _create(file, name, (total, *rows.shape[1:]), rows.dtype)
                    for (name, rows), start in zip(spread.items(), starts, strict=True):
                        _write_rows(file[name], start, rows)
                flush(draft)


@contextmanager
def reading(path: Path, comm: MPI.Comm) -> Iterator[h5py.File]:
    """Open a file of a known version, and report any fault in it on all ranks (collective).

    The block must not communicate.
    """
    # Python raises the usual errors for a file that cannot be opened. And HDF5, given no name,
    # neither locks the file nor minds that this process has it open in another way.
    with together(comm), open(path, "rb") as raw:
        status = os.fstat(raw.fileno())
        try:
            if not h5py.is_hdf5(path):
                cause = "it is not an HDF5 file" if status.st_size else "it is empty"
                raise FormatError(f"{path} is not a saved solution: {cause}")
            with h5py.File(raw, "r") as file:
                _check_version(path, file)
                yield file
        except (FormatError, MemoryError):
            raise
        except Exception as error:  # h5py raises half a dozen kinds for a damaged file.
            cause = str(error.args[0] if isinstance(error, KeyError) else error).partition("\n")[0]
            raise FormatError(f"{path} is damaged or incomplete: {cause}") from error
    if len(set(comm.allgather((status.st_size, status.st_mtime_ns)))) > 1:
        raise OSError(f"{path} was replaced while it was being read; try again")


def get(group: h5py.Group, name: str, dtype: Any, *shape: int | None) -> np.ndarray:
    """Return a whole array; None in `shape` allows any length."""
    return _dataset(group, name, dtype, shape)[...].astype(dtype)


def get_share(
    group: h5py.Group, name: str, comm: MPI.Comm, dtype: Any, *shape: int | None
) -> np.ndarray:
    """Return this rank's equal share of the rows of an array."""
    dataset = _dataset(group, name, dtype, shape)
    start = len(dataset) * comm.rank // comm.size
    stop = len(dataset) * (comm.rank + 1) // comm.size
    return dataset[start:stop].astype(dtype, copy=False)


def require(condition: Any, fault: str) -> None:
    """Report a fault in the file that is being read unless `condition` holds throughout."""
    if not np.all(condition):
        raise ValueError(fault)


def _check_version(path: Path, file: h5py.File) -> None:
    if "format" not in file.attrs or str(file.attrs["format"]) != NAME:
        raise FormatError(f"{path} is not a saved solution: another program wrote it")
    version = int(file.attrs["format_version"])
    if version > VERSION:
        raise FormatError(
            f"{path} has format version {version}, and this release reads up to {VERSION}; "
            "upgrade sdg-dolfinx"
        )


def _dataset(group: h5py.Group, name: str, dtype: Any, shape: tuple[int | None, ...]) -> Any:
    dataset = group[name]
    fits = dataset.ndim == len(shape) and all(
        wanted in (None, found) for wanted, found in zip(shape, dataset.shape, strict=True)
    )
    require(fits, f"{dataset.name} has the wrong shape {dataset.shape}")
    require(np.can_cast(dataset.dtype, dtype, "same_kind"), f"{dataset.name} has the wrong type")
    return dataset


def _put(file: h5py.File, items: Mapping[str, Any]) -> None:
    for name, value in items.items():
        group, _, attribute = name.partition("@")
        if attribute:
            file.require_group(group).attrs[attribute] = value
        else:
            value = np.asarray(value)
            _create(file, name, value.shape, value.dtype)[...] = value


def _create(file: h5py.File, name: str, shape: tuple[int, ...], dtype: Any) -> h5py.Dataset:
    if not prod(shape):
        return file.create_dataset(name, shape, dtype)
    rows = int(np.clip(CACHED_VALUES // prod(shape[1:]), 1, shape[0]))
    return file.create_dataset(name, shape, dtype, chunks=(rows, *shape[1:]), fletcher32=True)


def _write_rows(dataset: h5py.Dataset, start: int, rows: np.ndarray) -> None:
    step = max(1, HELD_VALUES // prod(rows.shape[1:]))
    for low in range(0, len(rows), step):
        high = min(low + step, len(rows))
        dataset[start + low : start + high] = rows[low:high]
