"""The options of a discretisation, and how they reach PETSc."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from .. import checks

PREFIX = "sdg_"
MAX_DEGREE = 3  # The estimator compiles one degree more, which in 3D is already slow.


@dataclass(frozen=True)
class Options:
    """The arguments of `solve` that the Galerkin system depends on."""

    degree: int = 2
    penalty: float | None = None
    petsc_options: Mapping[str, Any] | None = None
    petsc_options_prefix: str = PREFIX
    jit_options: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        """Check the options."""
        object.__setattr__(self, "degree", checks.integer("degree", self.degree, 1, MAX_DEGREE))
        if self.penalty is not None:
            checks.number("penalty", self.penalty, 0, strict=True)
        for name in ("petsc_options", "jit_options"):
            if not isinstance(getattr(self, name), Mapping | None):
                raise TypeError(f"{name} must be a dict, not {getattr(self, name)!r}")
        if not isinstance(self.petsc_options_prefix, str):
            raise TypeError(f"petsc_options_prefix must be a string: {self.petsc_options_prefix!r}")

    @contextmanager
    def in_petsc(self, defaults: Mapping[str, Any]) -> Iterator[PETSc.Options]:
        """Put the options into PETSc's database for the length of the block.

        The user's dict comes before what the database holds already, and that before `defaults`.
        """
        database = PETSc.Options(self.petsc_options_prefix)
        wanted = {key: value for key, value in defaults.items() if key not in database}
        wanted |= self.petsc_options or {}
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
