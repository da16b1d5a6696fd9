"""The user's options for the linear solvers, and how they reach PETSc."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

PREFIX = "sdg_"


@dataclass(frozen=True)
class PetscOptions:
    """The arguments `petsc_options` and `petsc_options_prefix` of `solve`."""

    given: Mapping[str, Any] | None = None
    prefix: str = PREFIX

    def __post_init__(self) -> None:
        """Check the options."""
        if not isinstance(self.given, Mapping | None):
            raise TypeError(f"petsc_options must be a dict, not {self.given!r}")
        if not isinstance(self.prefix, str):
            raise TypeError(f"petsc_options_prefix must be a string: {self.prefix!r}")

    @contextmanager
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
            for key in wanted:
                del database[key]
            for key, value in earlier.items():
                database[key] = value
