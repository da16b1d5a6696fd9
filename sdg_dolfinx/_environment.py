"""Imports of the libraries that need care: DOLFINx, chaospy and h5py."""

import importlib
import logging
import os
import sys
from functools import cache
from types import ModuleType
from typing import Any

# DOLFINx changes its interface with every minor release.
DOLFINX_SERIES = "0.11"
OLDEST_PETSC = "3.23"  # The first whose petsc4py has `Options.used`.

_HOW_TO_GET_DOLFINX = f"""\
sdg_dolfinx needs DOLFINx {DOLFINX_SERIES} with petsc4py {OLDEST_PETSC} or newer, \
in real double precision. There are three ways to get it:
  conda   conda install -c conda-forge fenics-dolfinx={DOLFINX_SERIES} "petsc=*=real*" petsc4py
  wheels  a community build; in a clone of sdg_dolfinx and a new virtual environment:
          pip install ".[wheels]"
  Docker  in a clone of sdg_dolfinx: docker build -f docker/Dockerfile -t sdg-dolfinx .
See docs/install.md."""


class ScalarTypeError(ImportError, TypeError):
    """PETSc is installed, but not built for real double precision."""


def require_dolfinx() -> None:
    """Import MPI, DOLFINx and PETSc, in that order, and check that they will do.

    Raises:
        ImportError: One of them is missing, DOLFINx is of another release, or PETSc is too old.
        ScalarTypeError: PETSc is complex, or not of double precision.
    """
    # The DOLFINx wheel finds its MPI library only once mpi4py has loaded it.
    _require("mpi4py.MPI")
    dolfinx = _require("dolfinx")
    version = getattr(dolfinx, "__version__", "of unknown version")
    if version.split(".")[:2] != DOLFINX_SERIES.split("."):
        raise ImportError(f"Found DOLFINx {version}.\n{_HOW_TO_GET_DOLFINX}")
    petsc = _require("petsc4py.PETSc")
    if not dolfinx.has_petsc4py:
        raise ImportError(f"This DOLFINx was built without petsc4py.\n{_HOW_TO_GET_DOLFINX}")
    major, minor, _ = petsc.Sys.getVersion()
    if [major, minor] < [int(number) for number in OLDEST_PETSC.split(".")]:
        raise ImportError(f"Found PETSc {major}.{minor}.\n{_HOW_TO_GET_DOLFINX}")
    scalar = petsc.ScalarType.__name__
    if scalar != "float64":
        raise ScalarTypeError(f"This PETSc is built for {scalar} scalars.\n{_HOW_TO_GET_DOLFINX}")


def _require(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except (ImportError, RuntimeError) as error:  # mpi4py raises RuntimeError if it finds no MPI.
        raise ImportError(f"Cannot import {name}: {error}\n{_HOW_TO_GET_DOLFINX}") from error


@cache
def import_chaospy() -> ModuleType:
    """Import and return chaospy, leaving the root logger as it was.

    On import, chaospy and numpoly call `logging.basicConfig` with level DEBUG and the null device,
    after which the user's own call would do nothing.
    """
    root = logging.getLogger()
    placeholder = logging.NullHandler()  # basicConfig leaves alone a logger that has a handler.
    root.addHandler(placeholder)
    try:
        return importlib.import_module("chaospy")
    finally:
        root.removeHandler(placeholder)


class DeferredChaospy:
    """Stands for chaospy, which takes as long to import as DOLFINx, until a name of it is used."""

    def __getattr__(self, name: str) -> Any:
        return getattr(import_chaospy(), name)


def bind_h5py() -> None:
    """Import h5py so that it uses its own HDF5 library.

    `dolfinx.fem.petsc` makes the symbols of PETSc's HDF5 global. If that is of another version, a
    later plain import of h5py binds to it and fails. So it cannot wait until it is needed.
    """
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)
