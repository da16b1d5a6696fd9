"""The options of a discretisation."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .. import checks
from ..linalg.petsc_options import PetscOptions

MAX_DEGREE = 5
MAX_DEGREE_3D = 3  # The estimator compiles one degree more, which in 3D is already slow.


@dataclass(frozen=True)
class Options:
    """The arguments of `solve` that the Galerkin system depends on."""

    degree: int = 2
    penalty: float | None = None
    petsc: PetscOptions = field(default_factory=PetscOptions)
    jit_options: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        """Check the options."""
        object.__setattr__(self, "degree", checks.integer("degree", self.degree, 1, MAX_DEGREE))
        if self.penalty is not None:
            checks.number("penalty", self.penalty, 0, strict=True)
        if not isinstance(self.jit_options, Mapping | None):
            raise TypeError(f"jit_options must be a dict, not {self.jit_options!r}")
