"""The user's options for the linear solvers, and how they reach PETSc."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

PREFIX = "sdg_"
# A warning points at the first line outside these. The standard library wraps `solve_galerkin`.
_OUR_FRAMES = (str(Path(__file__).parents[1]), str(Path(contextlib.__file__).with_suffix("")))


@dataclass(frozen=True)
class PetscOptions:
    """The arguments `petsc_options` and `petsc_options_prefix` of `solve`."""

    given: Mapping[str, Any] | None = None
    prefix: str = PREFIX
    _unread: set[str] = field(default_factory=set, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        """Check the options."""
        if not isinstance(self.given, Mapping | None):
            raise TypeError(f"petsc_options must be a dict, not {self.given!r}")
        if not all(isinstance(key, str) for key in self.given or {}):
            raise TypeError(f"petsc_options must have strings for keys: {self.given!r}")
        if not isinstance(self.prefix, str):
            raise TypeError(f"petsc_options_prefix must be a string: {self.prefix!r}")
        self._unread.update(self.given or {})

    def chosen(self) -> dict[str, Any]:
        """Return all that the user has set, in the dict or in PETSc's database, by plain names."""
        settings = PETSc.Options(self.prefix).getAll() | dict(self.given or {})
        return {key.lstrip("-").lower(): value for key, value in settings.items()}

    @property
    def chooses_mean_pc(self) -> bool:
        """Whether the user has set anything about the preconditioner of the mean solver."""
        return any(key.startswith(("mean_pc_", "mean_mat_")) for key in self.chosen())

    @contextlib.contextmanager
    def in_petsc(self, defaults: Mapping[str, Any]) -> Iterator[PETSc.Options]:
        """Put the options into PETSc's database for the length of the block.

        The user's dict comes before what the database holds already, and that before `defaults`.
        """
        database = PETSc.Options(self.prefix)
        wanted = {key: value for key, value in defaults.items() if key not in database}
        wanted |= self.given or {}
        earlier = {key: database[key] for key in wanted if key in database}
        for key, value in wanted.items():
            database[key] = value
        try:
            yield database
        finally:
            for key in list(self._unread):
                if database.used(self.prefix + key.lstrip("-")):  # This call adds no prefix.
                    self._unread.remove(key)
            for key in wanted:
                del database[key]
            for key, value in earlier.items():
                database[key] = value

    def warn_of_unused(self, comm: MPI.Comm) -> None:
        """Name, once, the keys of the dict that no rank has read so far (collective)."""
        if not self.given:
            return
        unused = set.intersection(*comm.allgather(self._unread))
        self._unread.clear()
        if unused:
            warnings.warn(
                f"petsc_options: nothing reads {', '.join(map(repr, sorted(unused)))}. Check the "
                'spelling; the options of the mean solver begin with "mean_"',
                skip_file_prefixes=_OUR_FRAMES,
            )
